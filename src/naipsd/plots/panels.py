"""A grid of panels that needs no layout engine, and what is drawn in many of them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from naipsd.plots.lettering import inches
from naipsd.plots.plain_axes import PlainAxes, short
from naipsd.plots.style import GREY

# In inches.
_PANEL_WIDTH = {1: 5.0, 2: 4.1, 3: 2.6, 4: 1.95}
_LEFT, _RIGHT, _BELOW, _TITLE, _LINE, _TICKS = 0.78, 0.18, 0.55, 0.27, 0.24, 0.27
_GAP_WITH_LABEL, _GAP, _RESIDUALS, _FOOT = 0.82, 0.55, 0.6, 0.1
_HANDLE, _LEGEND_GAPS, _TITLE_GAP = 0.33, 0.31, 0.08


def _legend_places(legend: Sequence[Line2D], room: float) -> list[tuple[float, int]]:
    """How far to the right each entry starts, and its row; in as many columns as fit."""
    widths = [_HANDLE + _LEGEND_GAPS + inches(str(entry.get_label()), 12) for entry in legend]
    for count in range(len(legend), 0, -1):
        columns = np.array_split(widths, count)
        starts = np.cumsum([0, *(column.max() for column in columns)])
        if starts[-1] <= room or count == 1:
            return [
                (start, row) for start, own in zip(starts, columns, strict=False) for row in range(len(own))
            ]
    return []


class Panels:
    """A figure with a heading, a legend above the data, and panels in rows.

    With `labels`, those of x and y, the panels share them; otherwise there is room for each panel's own.
    With `residuals` each panel has a strip below it, in `strips`.
    """

    def __init__(
        self,
        heading: str,
        count: int = 1,
        *,
        labels: tuple[str, str] | None = None,
        legend: Sequence[Line2D] = (),
        most_columns: int = 4,
        height: float | None = None,
        residuals: bool = False,
        spare_right: float = 0.0,
    ) -> None:
        rows = -(-count // most_columns)
        columns = -(-count // rows)
        width, height = _PANEL_WIDTH[columns], height or min(0.9 * _PANEL_WIDTH[columns], 3.0)
        strip = _RESIDUALS if residuals else 0.0
        step_x = width + (_GAP if labels else _GAP_WITH_LABEL)
        step_y = height + strip + _TITLE + (_TICKS if labels else _BELOW)
        whole_x = _LEFT + (columns - 1) * step_x + width + _RIGHT + spare_right
        places = _legend_places(legend, whole_x - _LEFT)
        top = 0.08 + _LINE * max((2 + row for _, row in places), default=1) + _TITLE
        whole_y = top + (rows - 1) * step_y + height + strip + _BELOW + _FOOT

        self.figure = Figure(figsize=(whole_x, whole_y))
        self.figure.text(_LEFT / whole_x, 1 - 0.08 / whole_y, heading, va="top", size=13)
        in_inches = self.figure.dpi_scale_trans
        for entry, (start, row) in zip(legend, places, strict=True):  # `Figure.legend` is slow
            x, y = _LEFT + start + _HANDLE * np.array([0, 0.5, 1]), whole_y - 0.17 - _LINE * (1 + row)
            entry.set(data=(x, [y] * 3), markevery=[1], transform=in_inches)
            self.figure.add_artist(entry)
            self.figure.text(x[-1] + 0.09, y - 0.055, str(entry.get_label()), transform=in_inches)
        self.axes: list[PlainAxes] = []
        self.strips: list[PlainAxes] = []
        for place in range(count):
            left = _LEFT + place % columns * step_x
            bottom = whole_y - top - place // columns * step_y - height
            lowest = upper = self._add(left, bottom, width, height)
            self.axes.append(upper)
            if residuals:
                lowest = self._add(left, bottom - strip, width, strip - 0.07)
                self.strips.append(lowest)
                upper.set_xticks([])
            if labels and place + columns >= count:
                lowest.set_xlabel(labels[0])
            if labels and place % columns == 0:
                upper.set_ylabel(labels[1])

    def _add(self, left: float, bottom: float, width: float, height: float) -> PlainAxes:
        box = np.array([left, bottom, width, height]) / np.tile(self.figure.get_size_inches(), 2)
        axes = PlainAxes(self.figure, tuple(box), frameon=False)
        self.figure.add_axes(axes)
        for axis, length in ((axes.xaxis, 0.9 * width), (axes.yaxis, height)):
            axis.set_major_locator(MaxNLocator(max(2, min(8, round(2.6 * length))), steps=[1, 2, 5, 10]))
        return axes

    def colour_bar(self, image: AxesImage, label: str, ticks: Sequence[float]) -> None:
        """Of a logarithmic scale. It stands beside the last panel, in the room of `spare_right`."""
        box = self.axes[-1].get_position().transformed(self.figure.transFigure - self.figure.dpi_scale_trans)
        bar = self._add(box.x1 + 0.1, box.y0, 0.12, box.height)
        low, high = np.log10(image.get_clim())
        colours = image.cmap(np.linspace(0, 1, 128)[:, None], bytes=True)
        bar.imshow(colours, aspect="auto", interpolation="none", origin="lower", extent=(0, 1, low, high))
        bar.yaxis.set_label_position("right")
        bar.set(xticks=[], ylabel=label)
        bar.set_yticks(np.log10(ticks), map(short, ticks))


def title(axes: Axes, left: str, right: str = "") -> None:
    """Figures go above the panel, where they cover no data. Long texts shrink to fit."""
    room = axes.bbox.width / axes.figure.dpi - _TITLE_GAP
    shrink = room / max(room, inches(left, 12) + inches(right, 10.5))
    axes.set_title(left, size=12 * shrink)
    if right:
        axes.set_title(right, loc="right", size=10.5 * shrink, color=GREY)


def log_y(axes: Axes, low: float, high: float) -> None:
    axes.set_yscale("log")
    axes.set_ylim(low, high)
    steps = (1.0,) if high > 200 * low else (1.0, 2.0, 5.0)
    axes.yaxis.set_major_locator(LogLocator(subs=steps, numticks=8))
    axes.yaxis.set_major_formatter(short)
    axes.yaxis.set_minor_locator(NullLocator())


def explain(axes: Axes, reason: str) -> None:
    """In place of data."""
    letters = int(14 * axes.bbox.width / axes.figure.dpi)
    text = textwrap.fill(reason, letters, max_lines=9)
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=10.5, color=GREY)
    axes.set(xticks=[], yticks=[])


def steps(axes: Axes, edges: np.ndarray, values: np.ndarray, **look: Any) -> None:
    """A histogram's outline; several times quicker than `stairs`."""
    axes.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", **look)


def error_bars(axes: Axes, x: Any, low: Any, high: Any, colour: str, *, across: bool = False) -> None:
    """From `low` to `high` at each `x`, or sideways at each height `x`, as one line with gaps."""
    gaps = np.full(len(x), np.nan)
    places, spans = np.stack([x, x, gaps], axis=1).ravel(), np.stack([low, high, gaps], axis=1).ravel()
    axes.plot(*((spans, places) if across else (places, spans)), color=colour, linewidth=0.8)


def span_of(values: np.ndarray, tail: float = 0.005) -> tuple[float, float]:
    """Limits that a few outliers cannot stretch. They are never equal."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [tail, 1 - tail]) if len(finite) else (0.0, 1.0)
    margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(0.5, 0.1 * abs(high))
    return float(low - margin), float(high + margin)


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2
