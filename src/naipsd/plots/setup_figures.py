"""Where the taggers stand, and how the beam's phase drifted."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.core.table import Table
from naipsd.plots.marks import draw_y_errors
from naipsd.plots.numbers import number
from naipsd.plots.panels import Panels, set_titles, size_in
from naipsd.plots.style import BLUE, GREEN, GREY, GUIDE_LINE, PALE_GREY, Style, legend_line
from naipsd.selection.sync import wrapped
from naipsd.settings.setup import Beam, Tagger

_TARGET: Style = {"label": "Target", "color": GREY, "marker": "D", "markersize": 7, "linestyle": ""}
_CRYSTAL: Style = {"label": "Crystal", "color": "black", "marker": "s", "markersize": 9, "linestyle": ""}
_TAGGER: Style = {"label": "Tagger", "color": GREEN, "marker": "o", "markersize": 9, "linestyle": ""}
_BEAM: Style = {"label": "Beam", "color": BLUE}
# These five are choices that keep the figures legible.
_MAX_NAMED_TAGGERS = 16
_ROOM_FOR_NAMES_IN = 0.65  # at each side of the layout
_MAX_DRIFT_POINTS = 2000
_MAX_NAMED_RUNS = 4
_MAX_SHADED_RUNS = 100


def _position_mm(tagger: Tagger) -> tuple[float, float]:
    """A tagger's place along and across the beam, measured from the crystal."""
    angle = math.radians(tagger.angle_deg)
    return tagger.distance_mm * math.cos(angle), tagger.distance_mm * math.sin(angle)


def _name_tagger(axes: Axes, name: str, tagger: Tagger) -> None:
    """Write a tagger's name and angle on its far side from the crystal."""
    angle = math.radians(tagger.angle_deg)
    axes.annotate(
        f"{name}\n{number(tagger.angle_deg, 'g')}°",
        xy=_position_mm(tagger),
        xytext=(25 * math.cos(angle), 20 * math.sin(angle)),
        textcoords="offset points",
        ha="center",
        va="center",
        size=10,
        linespacing=0.95,
    )


def _set_equal_scales(axes: Axes) -> None:
    """Set limits that give x and y the same scale, and leave room for the names round what is drawn."""
    corners_mm = axes.dataLim.get_points()
    centre_mm = corners_mm.mean(axis=0)
    extent_mm = np.ptp(corners_mm, axis=0)
    panel_in = size_in(axes)
    mm_per_inch = np.max(extent_mm / (panel_in - 2 * _ROOM_FOR_NAMES_IN))
    left_mm, bottom_mm = centre_mm - mm_per_inch * panel_in / 2
    right_mm, top_mm = centre_mm + mm_per_inch * panel_in / 2
    axes.set(xlim=(left_mm, right_mm), ylim=(bottom_mm, top_mm))


def layout(taggers: dict[str, Tagger], beam: Beam) -> Figure:
    """The target, the crystal and the taggers, seen from above."""
    panels = Panels(
        "Layout, seen from above",
        xlabel="Along the beam (mm)",
        ylabel="Across the beam (mm)",
        legend=[legend_line(**style) for style in (_TARGET, _CRYSTAL, _TAGGER, _BEAM)],
        height_in=3.8,
    )
    (axes,) = panels.axes
    taggers_x_mm = []
    taggers_y_mm = []
    for name, tagger in taggers.items():
        x_mm, y_mm = _position_mm(tagger)
        taggers_x_mm.append(x_mm)
        taggers_y_mm.append(y_mm)
        axes.plot([0, x_mm], [0, y_mm], linestyle=":", **GUIDE_LINE)
        if len(taggers) <= _MAX_NAMED_TAGGERS:
            _name_tagger(axes, name, tagger)
    axes.plot([-beam.target_distance_mm, 0], [0, 0], **_BEAM)
    axes.plot(-beam.target_distance_mm, 0, **_TARGET)
    axes.plot(0, 0, **_CRYSTAL)
    axes.plot(taggers_x_mm, taggers_y_mm, **_TAGGER)
    _set_equal_scales(axes)
    return panels.figure


class _PlacedDrift(NamedTuple):
    """One run's drift, on a time axis that has the runs end to end."""

    run: str
    start_s: float
    length_s: float
    time_s: np.ndarray
    offset_ns: np.ndarray
    error_ns: np.ndarray


def _end_to_end(drifts: dict[str, Table], period_ns: float) -> list[_PlacedDrift]:
    """Lay the runs end to end, each moved by whole beam periods to start near the phase of the first."""
    first_drift = next(iter(drifts.values()))
    reference_ns = first_drift["offset_ns"][0] % period_ns
    placed = []
    start_s = 0.0
    for run, drift in drifts.items():
        elapsed_s = 1e-9 * (drift["timestamp_ns"] - drift["timestamp_ns"][0])
        first_offset_ns = drift["offset_ns"][0]
        moved_first_offset_ns = reference_ns + wrapped(first_offset_ns - reference_ns, period_ns)
        offset_ns = drift["offset_ns"] - first_offset_ns + moved_first_offset_ns
        length_s = elapsed_s[-1]
        placed.append(_PlacedDrift(run, start_s, length_s, start_s + elapsed_s, offset_ns, drift["error_ns"]))
        start_s += length_s
    return placed


def _joined_with_gaps(series: list[np.ndarray], stride: int) -> np.ndarray:
    """Every `stride`-th value of each series, with a NaN after each series to break the line."""
    return np.concatenate([np.append(values[::stride], np.nan) for values in series])


def _mark_runs(axes: Axes, runs: list[_PlacedDrift]) -> None:
    """Shade every other run and name them all, as far as their number allows."""
    x_in_data = axes.get_xaxis_transform()  # y runs from 0 to 1 over the panel's height
    title = f"{len(runs):,} runs"
    if len(runs) <= _MAX_SHADED_RUNS:
        spans_s = [(run.start_s, run.length_s) for run in runs[1::2]]
        axes.broken_barh(spans_s, (0, 1), transform=x_in_data, color=PALE_GREY, linewidth=0, zorder=0)
        title += ", every other one shaded"
    if len(runs) > _MAX_NAMED_RUNS:
        set_titles(axes, title)
        return
    for run in runs:
        axes.text(run.start_s + run.length_s / 2, 1.02, run.run, transform=x_in_data, ha="center", size=11)


def phase_drift(drifts: dict[str, Table], period_ns: float) -> Figure | str:
    """The time of the gamma flash through the runs, or why there is no figure. `drifts` are by run."""
    measured = {run: drift for run, drift in drifts.items() if len(drift.get("offset_ns", ()))}
    if not measured:
        return "The drift was not measured: there is no phase monitor, or it saw no gamma flash."
    panels = Panels(
        "Drift of the beam's phase",
        xlabel="Time, with the runs end to end (s)",
        ylabel="Gamma flash after the sync (ns)",
    )
    (axes,) = panels.axes
    runs = _end_to_end(measured, period_ns)
    stride = math.ceil(sum(len(run.time_s) for run in runs) / _MAX_DRIFT_POINTS)
    time_s = _joined_with_gaps([run.time_s for run in runs], stride)
    offset_ns = _joined_with_gaps([run.offset_ns for run in runs], stride)
    error_ns = _joined_with_gaps([run.error_ns for run in runs], stride)
    draw_y_errors(axes, time_s, offset_ns - error_ns, offset_ns + error_ns, GREY)
    axes.plot(time_s, offset_ns, "o-", color="black", markersize=2, linewidth=0.7)
    _mark_runs(axes, runs)
    return panels.figure
