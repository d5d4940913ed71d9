"""AUC and leakage against energy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.numbers import method_label
from naipsd.plots.panels import Panels, error_bars, log_y, title
from naipsd.plots.results import Results, Row
from naipsd.plots.style import ENERGY, GREY, PALE, as_points, key, method_look

_SPREAD = 0.75  # of a bin's width, over which the methods' points are set apart
_MANY_BINS = 24


def _place_kev(results: Results, method: str, row: Row) -> float:
    shift = _SPREAD * ((results.methods.index(method) + 0.5) / len(results.methods) - 0.5)
    return row["e_low_kev"] + (0.5 + shift) * (row["e_high_kev"] - row["e_low_kev"])


def _series(
    axes: Axes, results: Results, method: str, rows: Sequence[Row], values: Any, low: Any, high: Any
) -> None:
    """The points are not joined: on a slope, lines through shifted points would seem to differ in height."""
    x = [_place_kev(results, method, row) for row in rows]
    look, many = method_look(method), len(rows) > _MANY_BINS
    error_bars(axes, x, low, high, look["color"])
    axes.plot(x, values, markersize=2 if many else 4, **as_points(look))


def _energy_axis(axes: Axes, results: Results) -> None:
    axes.set_xlim(results.bins[0]["e_low_kev"], results.bins[-1]["e_high_kev"])
    if len(results.bins) <= _MANY_BINS:
        for bin_ in results.bins[1:]:
            axes.axvline(bin_["e_low_kev"], color=PALE, linewidth=0.6, zorder=0)


def _distinct(results: Results, method: str) -> list[Row]:
    """The bins in which a method does not repeat another."""
    return [bin_ for bin_ in results.analysed if not results.same_as(bin_, method)]


def _method_keys(results: Results, methods: Sequence[str]) -> list[Any]:
    keys = []
    for method in methods:
        label = method_label(method, [results.same_as(bin_, method) for bin_ in results.analysed])
        keys.append(key(**as_points(method_look(method)) | {"label": label}))
    return keys


def _auc_series(axes: Axes, results: Results, evaluation: str) -> None:
    _energy_axis(axes, results)
    axes.axhline(0.5, color=GREY, linewidth=0.6, linestyle=":")
    for method in results.methods:
        bins = results.analysed if evaluation == "in_sample" else _distinct(results, method)
        rows = [results.auc(bin_, method, evaluation) for bin_ in bins]
        rows = [row for row in rows if np.isfinite(row["auc"])]
        auc, error = _column(rows, "auc"), _column(rows, "total_error")
        _series(axes, results, method, rows, auc, auc - error, np.minimum(auc + error, 1))


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], float)


def auc_against_energy(results: Results, paper: Sequence[Row]) -> Figure:
    """Of the `paper`'s points, which are in sample, those of these methods and energies are drawn."""
    low_kev, high_kev = results.bins[0]["e_low_kev"], results.bins[-1]["e_high_kev"]
    paper = [
        row
        for row in paper
        if row["method"] in results.methods
        and low_kev < (row["e_low_kev"] + row["e_high_kev"]) / 2 < high_kev
    ]
    hollow: dict[str, Any] = {"linestyle": "", "markerfacecolor": "none", "markersize": 8}
    legend = _method_keys(results, results.methods)
    if paper:
        legend.append(key(label="Spinks et al. (hollow)", color=GREY, marker="o", **hollow))
    panels = Panels("AUC against energy", 2, labels=(ENERGY, "AUC"), legend=legend, height=3.3)
    held_out, in_sample = panels.axes
    _auc_series(held_out, results, "held_out")
    _auc_series(in_sample, results, "in_sample")
    for row in paper:
        look, x = method_look(row["method"]), [_place_kev(results, row["method"], row)]
        error_bars(
            in_sample, x, [row["auc"] - row["auc_error"]], [row["auc"] + row["auc_error"]], look["color"]
        )
        in_sample.plot(x, [row["auc"]], **look | hollow)
    corrected = results.evaluations & {"conditions_matched", "purity_corrected"}
    lowest = min(axes.get_ylim()[0] for axes in panels.axes)
    for axes, name in (
        (held_out, "(a) Held out: " + ("uncorrected" if corrected else "to be quoted")),
        (in_sample, "(b) In sample, as in the paper"),
    ):
        axes.set_ylim(lowest, 1.01)
        title(axes, name)
    return panels.figure


def lead_over_mean_time(results: Results) -> Figure:
    others = [method for method in results.methods if method != "lnmt"]
    legend = _method_keys(results, others)
    lead_label = "AUC − (1 − AUC of lnMT)" if results.turned else "AUC − AUC of lnMT"
    labels = ENERGY, lead_label
    panels = Panels("Lead over lnMT, held out", labels=labels, legend=legend)
    (axes,) = panels.axes
    _energy_axis(axes, results)
    axes.axhline(0, color=method_look("lnmt")["color"])
    for method in others:
        rows = [results.lead(bin_, method) for bin_ in _distinct(results, method)]
        lead, error = _column(rows, "difference"), _column(rows, "error")
        _series(axes, results, method, rows, lead, lead - error, lead + error)
    return panels.figure


def leakage(results: Results) -> Figure:
    legend = _method_keys(results, results.methods)
    if any(point["leakage"] == 0 for point in results.working_points):
        legend.append(
            key(label="Bar alone: none leaked", color=GREY, marker="|", markersize=10, linestyle="")
        )
    labels = ENERGY, "Electron recoils accepted (%)"
    panels = Panels(
        "Leakage, held out", len(results.acceptances), labels=labels, legend=legend, most_columns=3
    )
    floor = 70 * min(point["leakage_low"] or point["leakage_high"] / 2 for point in results.working_points)
    for axes, acceptance in zip(panels.axes, results.acceptances, strict=True):
        for method in results.methods:
            rows = [results.working_point(bin_, method, acceptance) for bin_ in _distinct(results, method)]
            value, low, high = (
                100 * _column(rows, name) for name in ("leakage", "leakage_low", "leakage_high")
            )
            _series(axes, results, method, rows, np.where(value > 0, value, np.nan), low.clip(floor), high)
        _energy_axis(axes, results)
        log_y(axes, floor, 110)
        title(axes, f"{100 * acceptance:g}% of nuclear recoils kept")
    return panels.figure


def purity(results: Results) -> Figure:
    corrected = "purity_corrected" in results.evaluations
    used: dict[str, Any] = {"label": "Share as used", "color": "black", "marker": "_", "markersize": 12}
    alone: dict[str, Any] = {"label": "From the bin alone", "color": GREY, "marker": "x", "markersize": 5}
    legend = [key(**as_points(used)), key(**as_points(alone))]
    legend += _method_keys(results, results.methods) if corrected else []
    panels = Panels("Gamma rays in the neutron runs", 1 + corrected, legend=legend)
    shares, rows = panels.axes[0], [results.purity(bin_) for bin_ in results.analysed]
    low_kev, high_kev = _column(rows, "e_low_kev"), _column(rows, "e_high_kev")
    for look, names, place in (
        (used, ("nuclear_share", "error"), 0.4),
        (alone, ("bin_share", "bin_error"), 0.7),
    ):
        x, (share, error) = low_kev + place * (high_kev - low_kev), (_column(rows, name) for name in names)
        error_bars(shares, x, share - error, np.minimum(share + error, 1), look["color"])
        shares.plot(x, share, **as_points(look))
    _energy_axis(shares, results)
    shares.set(xlabel=ENERGY, ylabel="Nuclear share of the nr runs", ylim=(0, 1.04))
    if corrected:
        aucs = panels.axes[1]
        _auc_series(aucs, results, "purity_corrected")
        aucs.set(xlabel=ENERGY, ylabel="AUC")
        title(shares, "(a) The share")
        title(aucs, "(b) Held out, for true nuclear recoils")
    return panels.figure
