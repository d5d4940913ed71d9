"""A figure with a heading, a legend and a grid of panels.

The panels are placed by arithmetic in inches. A layout engine would measure every text once more for each
file that is written, and would give the panels of different figures different sizes.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.textpath import TextToPath
from matplotlib.ticker import FuncFormatter, MaxNLocator

from naipsd.plots.style import FONT_PT, GREY
from naipsd.plots.ticks import WholeValueFormatter, short_label

_POINTS_PER_INCH = 72

# These lengths are choices, in inches, that leave room for text of 12 points.
_PANEL_WIDTH_IN = {1: 5.0, 2: 4.1, 3: 2.6, 4: 1.95}  # by the number of columns
_LEFT_MARGIN_IN = 0.85
RIGHT_MARGIN_IN = 0.18
TOP_MARGIN_IN = 0.08
_BOTTOM_MARGIN_IN = 0.1
_TEXT_LINE_IN = 0.24  # the heading, or a row of the legend
_TITLE_IN = 0.27
_TITLE_GAP_IN = 0.08  # between a panel's left and right title
_X_TICKS_IN = 0.27
_X_TICKS_AND_LABEL_IN = 0.55
_Y_TICK_LABEL_IN = 0.45
_Y_TICKS_IN = 0.6
_Y_TICKS_AND_LABEL_IN = 0.82
_X_LABEL_OFFSET_IN = 0.29  # from the frame
_Y_LABEL_OFFSET_IN = 0.56
_STRIP_IN = 0.6  # a strip of residuals with the gap above it
_STRIP_GAP_IN = 0.07
_COLOUR_BAR_IN = 0.8  # the bar with its gap, ticks and label
_COLOUR_BAR_GAP_IN = 0.1
_COLOUR_BAR_WIDTH_IN = 0.12
_TICKS_PER_INCH = 2.0  # ticks take a third of the time of drawing

_NOTE_PT = 10.5
_STRIP_LABEL_PT = 11


def text_width_in(text: str, size_pt: float) -> float:
    """The width of one line of text in the current font, in inches."""
    font = FontProperties(size=size_pt)
    width_pt, _, _ = TextToPath().get_text_width_height_descent(text, font, ismath=False)
    return width_pt / _POINTS_PER_INCH


def _legend_columns(entries: Sequence[Artist], room_in: float) -> int:
    """The most columns in which a legend fits into this width, and at least one."""
    handle_font_sizes = rcParams["legend.handlelength"] + rcParams["legend.handletextpad"]
    spacing_in = (handle_font_sizes + rcParams["legend.columnspacing"]) * FONT_PT / _POINTS_PER_INCH
    widths_in = [spacing_in + text_width_in(str(entry.get_label()), FONT_PT) for entry in entries]
    for count in range(len(entries), 1, -1):
        columns = np.array_split(widths_in, count)
        if sum(column.max() for column in columns) <= room_in:
            return count
    return 1


@dataclass(frozen=True)
class _Grid:
    """The numbers and sizes of the panels."""

    rows: int
    columns: int
    panel_width_in: float
    panel_height_in: float
    strip_in: float  # zero without strips
    column_gap_in: float
    row_gap_in: float

    @property
    def column_step_in(self) -> float:
        return self.panel_width_in + self.column_gap_in

    @property
    def row_step_in(self) -> float:
        return self.panel_height_in + self.strip_in + self.row_gap_in

    @property
    def width_in(self) -> float:
        return self.columns * self.column_step_in - self.column_gap_in

    @property
    def height_in(self) -> float:
        return self.rows * self.row_step_in - self.row_gap_in


def _grid(count: int, max_columns: int, height_in: float | None, strips: bool, common_labels: bool) -> _Grid:
    rows = math.ceil(count / max_columns)
    columns = math.ceil(count / rows)  # so that the rows are about equally full
    width_in = _PANEL_WIDTH_IN[columns]
    return _Grid(
        rows=rows,
        columns=columns,
        panel_width_in=width_in,
        panel_height_in=height_in or min(0.9 * width_in, 3.0),
        strip_in=_STRIP_IN if strips else 0.0,
        column_gap_in=_Y_TICKS_IN if common_labels else _Y_TICKS_AND_LABEL_IN,
        row_gap_in=_TITLE_IN + (_X_TICKS_IN if common_labels else _X_TICKS_AND_LABEL_IN),
    )


def _tick_locator(length_in: float) -> MaxNLocator:
    intervals = int(np.clip(round(_TICKS_PER_INCH * length_in), 2, 8))
    return MaxNLocator(intervals, steps=[1, 2, 5, 10])


class Panels:
    """A `figure` with `count` ordinary matplotlib `axes` in rows, below a heading and a legend.

    `xlabel` and `ylabel` are written once, along the bottom row and the left column. Without them there is
    room to label each panel. With `strips`, each panel has a low one below it, such as for residuals.
    With `colour_bar` there is room for `add_colour_bar`. `height_in` is that of one panel.
    `tick_room_in` is further room below the last row, for tall tick labels.
    """

    def __init__(
        self,
        heading: str,
        count: int = 1,
        *,
        xlabel: str = "",
        ylabel: str = "",
        legend: Sequence[Artist] = (),
        max_columns: int = 4,
        height_in: float | None = None,
        strips: bool = False,
        colour_bar: bool = False,
        tick_room_in: float = 0.0,
    ) -> None:
        grid = _grid(count, max_columns, height_in, strips, common_labels=bool(xlabel))
        width_in = _LEFT_MARGIN_IN + grid.width_in + RIGHT_MARGIN_IN
        if colour_bar:
            width_in += _COLOUR_BAR_IN
        legend_columns = _legend_columns(legend, width_in - _LEFT_MARGIN_IN)
        legend_rows = math.ceil(len(legend) / legend_columns)
        header_in = TOP_MARGIN_IN + (1 + legend_rows) * _TEXT_LINE_IN + _TITLE_IN
        grid_top_in = _BOTTOM_MARGIN_IN + _X_TICKS_AND_LABEL_IN + tick_room_in + grid.height_in

        self.figure = Figure(figsize=(width_in, grid_top_in + header_in))
        self.axes: list[Axes] = []
        self.strips: list[Axes] = []
        self._grid = grid
        self._add_header(heading, legend, legend_columns)
        for index in range(count):
            row, column = divmod(index, grid.columns)
            left_in = _LEFT_MARGIN_IN + column * grid.column_step_in
            bottom_in = grid_top_in - row * grid.row_step_in - grid.panel_height_in
            labelled = column == 0 or not ylabel
            self.axes.append(self._add_panel(left_in, bottom_in, grid.panel_height_in, labelled))
            if column == 0:
                self.axes[-1].set_ylabel(ylabel)
            if strips:
                self.axes[-1].set_xticks([])
                strip = self._add_panel(left_in, bottom_in - _STRIP_IN, _STRIP_IN - _STRIP_GAP_IN, labelled)
                self.strips.append(strip)
        for lowest in (self.strips or self.axes)[-grid.columns :]:
            lowest.set_xlabel(xlabel)
            if tick_room_in:
                _, panel_height_in = size_in(lowest)
                lowest.xaxis.set_label_coords(0.5, -(_X_LABEL_OFFSET_IN + tick_room_in) / panel_height_in)

    def _add_header(self, heading: str, legend: Sequence[Artist], legend_columns: int) -> None:
        inches = self.figure.dpi_scale_trans
        top_in = self.figure.get_figheight() - TOP_MARGIN_IN
        self.figure.text(_LEFT_MARGIN_IN, top_in, heading, transform=inches, va="top", size=13)
        if legend:
            self.figure.legend(
                handles=legend,
                ncols=legend_columns,
                loc="upper left",
                bbox_to_anchor=(_LEFT_MARGIN_IN, top_in - _TEXT_LINE_IN),
                bbox_transform=inches,
            )

    def _add_axes(self, left_in: float, bottom_in: float, width_in: float, height_in: float) -> Axes:
        figure_width_in, figure_height_in = self.figure.get_size_inches()
        left = left_in / figure_width_in
        bottom = bottom_in / figure_height_in
        return self.figure.add_axes((left, bottom, width_in / figure_width_in, height_in / figure_height_in))

    def _add_panel(self, left_in: float, bottom_in: float, height_in: float, has_ylabel: bool) -> Axes:
        width_in = self._grid.panel_width_in
        axes = self._add_axes(left_in, bottom_in, width_in, height_in)
        axes.xaxis.set_major_locator(_tick_locator(0.9 * width_in))  # labels are wider than they are high
        axes.yaxis.set_major_locator(_tick_locator(height_in))
        axes.xaxis.set_major_formatter(WholeValueFormatter())
        axes.yaxis.set_major_formatter(WholeValueFormatter())

        # A label in a fixed place lines up with those above it, and spares measuring the tick labels.
        axes.xaxis.set_label_coords(0.5, -_X_LABEL_OFFSET_IN / height_in)
        stacked = self._grid.rows > 1 or self._grid.strip_in > 0
        if stacked or not has_ylabel:
            axes.yaxis.set_label_coords(-_Y_LABEL_OFFSET_IN / width_in, 0.5)
        return axes

    def add_colour_bar(self, image: AxesImage, label: str, ticks: Sequence[float]) -> None:
        """Draw the colour scale of `image` beside the last panel."""
        panel_in = self.axes[-1].bbox.transformed(self.figure.dpi_scale_trans.inverted())
        left_in = panel_in.x1 + _COLOUR_BAR_GAP_IN
        axes = self._add_axes(left_in, panel_in.y0, _COLOUR_BAR_WIDTH_IN, panel_in.height)
        bar = self.figure.colorbar(
            image, cax=axes, label=label, ticks=ticks, format=FuncFormatter(short_label)
        )
        bar.minorticks_off()


def size_in(axes: Axes) -> np.ndarray:
    """A panel's width and height in inches."""
    return np.array(axes.bbox.size) / axes.figure.dpi


def set_titles(axes: Axes, left: str, right: str = "") -> None:
    """Write a title above a panel, and a note on its right, where they cover no data. Long ones shrink."""
    width_in, _ = size_in(axes)
    room_in = width_in - _TITLE_GAP_IN
    needed_in = text_width_in(left, FONT_PT) + text_width_in(right, _NOTE_PT)
    scale = room_in / max(room_in, needed_in)
    axes.set_title(left, size=scale * FONT_PT)
    if right:
        axes.set_title(right, loc="right", size=scale * _NOTE_PT, color=GREY)


def set_strip_label(axes: Axes, strip: Axes, label: str) -> None:
    """Label the y axis of a strip, if the panel above it has a label too."""
    if axes.get_ylabel():
        strip.set_ylabel(label, size=_STRIP_LABEL_PT)


def explain_empty(axes: Axes, reason: str) -> None:
    """Write in a panel why it has no data."""
    letters_per_inch = 14
    width_in, _ = size_in(axes)
    text = textwrap.fill(reason, int(letters_per_inch * width_in), max_lines=9)
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=_NOTE_PT, color=GREY)
    axes.set(xticks=[], yticks=[])


def set_y_tick_labels(axes: Axes, positions: Sequence[float], labels: Sequence[str]) -> None:
    """Put texts at the ticks of the y axis. They shrink if they would reach the next panel."""
    size_pt = rcParams["ytick.labelsize"]
    widest_in = max(text_width_in(label, size_pt) for label in labels)
    scale = min(1.0, _Y_TICK_LABEL_IN / widest_in)
    axes.set_yticks(positions, labels, size=scale * size_pt)
