"""AUC against the number of photoelectrons, and what that suggests for a brighter crystal."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.marks import draw_y_errors
from naipsd.plots.panels import Panels, set_titles
from naipsd.plots.style import ENERGY_LABEL, GREY, GUIDE_LINE, as_points, legend_line, method_style
from naipsd.settings.methods import METHODS

Rows = list[dict[str, str]]


class _PanelContent(NamedTuple):
    """Which rows and columns of brighter.csv a panel shows."""

    points_origin: str
    line_origin: str
    low_column: str  # the edges of a bin on the x axis
    high_column: str


class _Series(NamedTuple):
    x: np.ndarray
    auc: np.ndarray
    error: np.ndarray


_BY_PHOTOELECTRONS = _PanelContent("analysed", "simulated_alike", "pe_low", "pe_high")
_BY_ENERGY = _PanelContent("projected", "simulated_brighter", "e_low_kev", "e_high_kev")


def _series(rows: Rows, content: _PanelContent, method: str, origin: str) -> _Series:
    chosen = [row for row in rows if row["method"] == method and row["origin"] == origin]

    def column(name: str) -> np.ndarray:
        return np.array([float(row[name]) for row in chosen])

    centres = (column(content.low_column) + column(content.high_column)) / 2
    return _Series(centres, column("auc"), column("total_error"))


def _draw_aucs(axes: Axes, rows: Rows, content: _PanelContent, methods: list[str]) -> None:
    """Draw this analysis as points, and the simulated crystal as a line with its error band."""
    for method in methods:
        style = method_style(method)
        colour = style["color"]
        x, auc, error = _series(rows, content, method, content.points_origin)
        draw_y_errors(axes, x, auc - error, auc + error, colour)
        axes.plot(x, auc, markersize=4, **as_points(style))
        x, auc, error = _series(rows, content, method, content.line_origin)
        axes.plot(x, auc, color=colour, linewidth=0.8)
        axes.fill_between(x, auc - error, auc + error, color=colour, alpha=0.15, linewidth=0)
    axes.axhline(0.5, linestyle=":", **GUIDE_LINE)
    bottom, _ = axes.get_ylim()
    axes.set(ylim=(min(0.45, bottom), 1.01), xlim=(0, None), ylabel="AUC, held out")


def projection(rows: Rows) -> Figure:
    """Draw the rows of brighter.csv. Methods that are built on others would hide those, and are left out."""
    methods = list(dict.fromkeys(row["method"] for row in rows if not METHODS[row["method"]].needs))
    pe_per_kev = {row["origin"]: float(row["light_yield_pe_per_kev"]) for row in rows}
    legend = [legend_line(**as_points(method_style(method))) for method in methods]
    legend.append(legend_line(label="Lines: a simulated crystal of that light yield", color=GREY))
    heading = "A brighter crystal, if only the number of photoelectrons matters"
    panels = Panels(heading, 2, legend=legend, height_in=3.3)
    left, right = panels.axes

    _draw_aucs(left, rows, _BY_PHOTOELECTRONS, methods)
    left.set_xlabel("Photoelectrons")
    set_titles(left, f"(a) As analysed, at {pe_per_kev['analysed']:.2g} per keV")

    _draw_aucs(right, rows, _BY_ENERGY, methods)
    right.set_xlabel(ENERGY_LABEL)
    set_titles(right, f"(b) Projected to {pe_per_kev['projected']:g} per keV")
    return panels.figure
