"""AUC, leakage and purity against energy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from naipsd.plots.marks import draw_y_errors
from naipsd.plots.numbers import method_label
from naipsd.plots.panels import Panels, set_titles
from naipsd.plots.results import Results, Row
from naipsd.plots.style import (
    ENERGY_LABEL,
    GREY,
    GUIDE_LINE,
    PALE_GREY,
    Style,
    as_points,
    legend_line,
    method_style,
)
from naipsd.plots.ticks import set_log_y

# These two are choices that keep the figures legible.
_METHOD_SPREAD = 0.75  # the fraction of a bin's width over which the methods' points are set side by side
_MANY_BINS = 24  # with more, the markers are smaller and the bins' edges are not drawn

_HOLLOW: Style = {"linestyle": "", "markerfacecolor": "none", "markersize": 8}
_FRACTION_USED: Style = {"label": "Fraction as used", "color": "black", "marker": "_", "markersize": 12}
_FRACTION_OF_BIN: Style = {"label": "From the bin alone", "color": GREY, "marker": "x", "markersize": 5}


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], float)


def _within_bins_kev(rows: Sequence[Row], fraction: float) -> np.ndarray:
    """The energy at this fraction of the width of each row's bin."""
    low_kev = _column(rows, "e_low_kev")
    high_kev = _column(rows, "e_high_kev")
    return low_kev + fraction * (high_kev - low_kev)


def _method_positions_kev(results: Results, method: str, rows: Sequence[Row]) -> np.ndarray:
    """Where a method's point is drawn in each row's bin. The methods stand side by side about its centre."""
    rank = (results.methods.index(method) + 0.5) / len(results.methods)  # from 0 to 1
    return _within_bins_kev(rows, 0.5 + _METHOD_SPREAD * (rank - 0.5))


def _draw_method(
    axes: Axes,
    results: Results,
    method: str,
    rows: Sequence[Row],
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Draw a method's value in each row's bin, with a bar from `low` to `high`.

    The points are not joined: on a slope, lines through shifted points would seem to differ in height.
    """
    energy_kev = _method_positions_kev(results, method, rows)
    style = method_style(method)
    draw_y_errors(axes, energy_kev, low, high, style["color"])
    axes.plot(energy_kev, values, markersize=2 if len(rows) > _MANY_BINS else 4, **as_points(style))


def _set_energy_axis(axes: Axes, results: Results) -> None:
    axes.set_xlim(results.bins[0]["e_low_kev"], results.bins[-1]["e_high_kev"])
    if len(results.bins) <= _MANY_BINS:
        for bin_ in results.bins[1:]:
            axes.axvline(bin_["e_low_kev"], color=PALE_GREY, linewidth=0.6, zorder=0)


def _distinct_bins(results: Results, method: str) -> list[Row]:
    """The analysed bins in which a method does not repeat the scores of another."""
    return [bin_ for bin_ in results.analysed if not results.same_as(bin_, method)]


def _method_legend(results: Results, methods: Sequence[str]) -> list[Line2D]:
    legend = []
    for method in methods:
        same_as = [results.same_as(bin_, method) for bin_ in results.analysed]
        style = as_points(method_style(method)) | {"label": method_label(method, same_as)}
        legend.append(legend_line(**style))
    return legend


def _draw_aucs(axes: Axes, results: Results, evaluation: str) -> None:
    _set_energy_axis(axes, results)
    axes.axhline(0.5, linestyle=":", **GUIDE_LINE)
    for method in results.methods:
        bins = results.analysed if evaluation == "in_sample" else _distinct_bins(results, method)
        rows = [results.auc(bin_, method, evaluation) for bin_ in bins]
        rows = [row for row in rows if np.isfinite(row["auc"])]
        auc = _column(rows, "auc")
        error = _column(rows, "total_error")
        _draw_method(axes, results, method, rows, auc, auc - error, np.minimum(auc + error, 1))


def _comparable_points(results: Results, paper: Sequence[Row]) -> list[Row]:
    """Those of the paper's points that are of a method and in the energy range of this analysis."""
    low_kev = results.bins[0]["e_low_kev"]
    high_kev = results.bins[-1]["e_high_kev"]
    points = []
    for row in paper:
        centre_kev = (row["e_low_kev"] + row["e_high_kev"]) / 2
        if row["method"] in results.methods and low_kev < centre_kev < high_kev:
            points.append(row)
    return points


def _draw_paper_point(axes: Axes, results: Results, row: Row) -> None:
    style = method_style(row["method"])
    energy_kev = _method_positions_kev(results, row["method"], [row])
    auc = np.array([row["auc"]])
    draw_y_errors(axes, energy_kev, auc - row["auc_error"], auc + row["auc_error"], style["color"])
    axes.plot(energy_kev, auc, **style | _HOLLOW)


def auc_against_energy(results: Results, paper: Sequence[Row]) -> Figure:
    """Every method's AUC, held out and in sample. The `paper`'s points are in sample."""
    paper = _comparable_points(results, paper)
    legend = _method_legend(results, results.methods)
    if paper:
        legend.append(legend_line(label="Spinks et al. (hollow)", color=GREY, marker="o", **_HOLLOW))
    panels = Panels("AUC against energy", 2, xlabel=ENERGY_LABEL, ylabel="AUC", legend=legend, height_in=3.3)
    held_out, in_sample = panels.axes

    _draw_aucs(held_out, results, "held_out")
    has_corrected_aucs = bool(results.evaluations & {"conditions_matched", "purity_corrected"})
    set_titles(held_out, "(a) Held out: uncorrected" if has_corrected_aucs else "(a) Held out: to be quoted")

    _draw_aucs(in_sample, results, "in_sample")
    for row in paper:
        _draw_paper_point(in_sample, results, row)
    set_titles(in_sample, "(b) In sample, as in the paper")

    bottom = min(min(axes.get_ylim()) for axes in panels.axes)
    for axes in panels.axes:
        axes.set_ylim(bottom, 1.01)
    return panels.figure


def lead_over_mean_time(results: Results) -> Figure:
    """Each other method's held-out AUC minus that of lnMT, with the paired error of the difference."""
    other_methods = [method for method in results.methods if method != "lnmt"]
    panels = Panels(
        "Lead over lnMT, held out",
        xlabel=ENERGY_LABEL,
        ylabel="AUC − (1 − AUC of lnMT)" if results.reversed_methods else "AUC − AUC of lnMT",
        legend=_method_legend(results, other_methods),
    )
    (axes,) = panels.axes
    _set_energy_axis(axes, results)
    axes.axhline(0, color=method_style("lnmt")["color"])
    for method in other_methods:
        rows = [results.lead(bin_, method) for bin_ in _distinct_bins(results, method)]
        lead = _column(rows, "difference")
        error = _column(rows, "error")
        _draw_method(axes, results, method, rows, lead, lead - error, lead + error)
    return panels.figure


def _leakage_bottom_percent(results: Results) -> float:
    """The foot of the logarithmic axis: a little below every interval that does not reach down to zero."""
    lower_ends = []
    for point in results.working_points:
        if point["leakage_low"] > 0:
            lower_ends.append(point["leakage_low"])
        else:
            lower_ends.append(point["leakage_high"] / 2)
    return 0.7 * 100 * min(lower_ends)


def leakage(results: Results) -> Figure:
    """The percentage of electron recoils that pass, in a panel for each acceptance of nuclear recoils."""
    legend = _method_legend(results, results.methods)
    if any(point["leakage"] == 0 for point in results.working_points):
        label = "Bar alone: none leaked"
        legend.append(legend_line(label=label, color=GREY, marker="|", markersize=10, linestyle=""))
    panels = Panels(
        "Leakage, held out",
        len(results.acceptances),
        xlabel=ENERGY_LABEL,
        ylabel="Electron recoils accepted (%)",
        legend=legend,
        max_columns=3,
    )
    bottom_percent = _leakage_bottom_percent(results)
    for axes, acceptance in zip(panels.axes, results.acceptances, strict=True):
        for method in results.methods:
            rows = [
                results.working_point(bin_, method, acceptance) for bin_ in _distinct_bins(results, method)
            ]
            percent = 100 * _column(rows, "leakage")
            percent[percent == 0] = np.nan  # zero has no place on a logarithmic axis
            low_percent = np.maximum(100 * _column(rows, "leakage_low"), bottom_percent)
            high_percent = 100 * _column(rows, "leakage_high")
            _draw_method(axes, results, method, rows, percent, low_percent, high_percent)
        _set_energy_axis(axes, results)
        set_log_y(axes, bottom_percent, 110)
        set_titles(axes, f"{100 * acceptance:g}% of nuclear recoils kept")
    return panels.figure


def _draw_fractions(
    axes: Axes, energy_kev: np.ndarray, fraction: np.ndarray, error: np.ndarray, style: Style
) -> None:
    draw_y_errors(axes, energy_kev, fraction - error, np.minimum(fraction + error, 1), style["color"])
    axes.plot(energy_kev, fraction, **as_points(style))


def purity(results: Results) -> Figure:
    """The fraction of true nuclear recoils in the neutron runs, and the AUCs if they are corrected for it."""
    corrected = "purity_corrected" in results.evaluations
    legend = [legend_line(**as_points(_FRACTION_USED)), legend_line(**as_points(_FRACTION_OF_BIN))]
    if corrected:
        legend += _method_legend(results, results.methods)
    panels = Panels("Gamma rays in the neutron runs", 2 if corrected else 1, legend=legend)

    axes = panels.axes[0]
    rows = [results.purity(bin_) for bin_ in results.analysed]
    used = _column(rows, "nuclear_share")
    _draw_fractions(axes, _within_bins_kev(rows, 0.4), used, _column(rows, "error"), _FRACTION_USED)
    of_bin = _column(rows, "bin_share")
    _draw_fractions(axes, _within_bins_kev(rows, 0.7), of_bin, _column(rows, "bin_error"), _FRACTION_OF_BIN)
    _set_energy_axis(axes, results)
    axes.set(xlabel=ENERGY_LABEL, ylabel="Nuclear fraction of the nr runs", ylim=(0, 1.04))

    if corrected:
        set_titles(axes, "(a) The fraction")
        auc_axes = panels.axes[1]
        _draw_aucs(auc_axes, results, "purity_corrected")
        auc_axes.set(xlabel=ENERGY_LABEL, ylabel="AUC")
        set_titles(auc_axes, "(b) Held out, for true nuclear recoils")
    return panels.figure
