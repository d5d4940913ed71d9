"""AUC and leakage against energy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.report.results import Results, Row
from naipsd.report.style import GREY, PALE, Panels, as_points, error_bars, key, log_y, method_look, title

_ENERGY = "Energy (keV)"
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


def _method_keys(methods: Sequence[str]) -> list[Any]:
    return [key(**as_points(method_look(method))) for method in methods]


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
    legend = _method_keys(results.methods)
    if paper:
        legend.append(key(label="Spinks et al. (hollow)", color=GREY, marker="o", **hollow))
    panels = Panels("AUC against energy", 2, labels=(_ENERGY, "AUC"), legend=legend, height=3.3)
    held_out, in_sample = panels.axes
    for axes, evaluation in ((held_out, "held_out"), (in_sample, "in_sample")):
        _energy_axis(axes, results)
        axes.axhline(0.5, color=GREY, linewidth=0.6, linestyle=":")
        for method in results.methods:
            rows = [results.auc(bin_, method, evaluation) for bin_ in results.analysed]
            auc, error = _column(rows, "auc"), _column(rows, "total_error")
            _series(axes, results, method, rows, auc, auc - error, np.minimum(auc + error, 1))
    for row in paper:
        look, x = method_look(row["method"]), [_place_kev(results, row["method"], row)]
        error_bars(
            in_sample, x, [row["auc"] - row["auc_error"]], [row["auc"] + row["auc_error"]], look["color"]
        )
        in_sample.plot(x, [row["auc"]], **look | hollow)
    lowest = min(axes.get_ylim()[0] for axes in panels.axes)
    for axes, name in (
        (held_out, "(a) Held out: to be quoted"),
        (in_sample, "(b) In sample, as in the paper"),
    ):
        axes.set_ylim(lowest, 1.01)
        title(axes, name)
    return panels.figure


def lead_over_mean_time(results: Results) -> Figure:
    others = [method for method in results.methods if method != "lnmt"]
    legend = _method_keys(others)
    panels = Panels("Lead over lnMT, held out", labels=(_ENERGY, "AUC − AUC of lnMT"), legend=legend)
    (axes,) = panels.axes
    _energy_axis(axes, results)
    axes.axhline(0, color=method_look("lnmt")["color"])
    for method in others:
        rows = [results.lead(bin_, method) for bin_ in results.analysed]
        lead, error = _column(rows, "difference"), _column(rows, "error")
        _series(axes, results, method, rows, lead, lead - error, lead + error)
    return panels.figure


def leakage(results: Results) -> Figure:
    legend = _method_keys(results.methods)
    if any(point["leakage"] == 0 for point in results.working_points):
        legend.append(
            key(label="Bar alone: none leaked", color=GREY, marker="|", markersize=10, linestyle="")
        )
    labels = _ENERGY, "Electron recoils accepted (%)"
    panels = Panels(
        "Leakage, held out", len(results.acceptances), labels=labels, legend=legend, most_columns=3
    )
    floor = 70 * min(point["leakage_low"] or point["leakage_high"] / 2 for point in results.working_points)
    for axes, acceptance in zip(panels.axes, results.acceptances, strict=True):
        for method in results.methods:
            rows = [results.working_point(bin_, method, acceptance) for bin_ in results.analysed]
            value, low, high = (
                100 * _column(rows, name) for name in ("leakage", "leakage_low", "leakage_high")
            )
            _series(axes, results, method, rows, np.where(value > 0, value, np.nan), low.clip(floor), high)
        _energy_axis(axes, results)
        log_y(axes, floor, 110)
        title(axes, f"{100 * acceptance:g}% of nuclear recoils kept")
    return panels.figure
