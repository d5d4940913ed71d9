"""The rates of the untagged runs: against time in one run, or run by run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from naipsd.plots import run_axis
from naipsd.plots.fit_panels import DATA_POINTS
from naipsd.plots.marks import bin_centres, draw_y_errors
from naipsd.plots.panels import Panels, set_titles
from naipsd.plots.style import GREY
from naipsd.search.efficiency import SCINTILLATION
from naipsd.search.tally import CRYSTAL_CUTS, PERIODS, RunTally

_TITLES = {"selected": "Scintillation", "rejected": "Rejected as noise"}
_SECONDS_PER_HOUR = 3600
_SECONDS_PER_DAY = 86400


class _Points(NamedTuple):
    """The points of one run."""

    position: np.ndarray  # from 0 at the run's start to 1 at its end
    live_s: np.ndarray
    events: dict[str, np.ndarray]  # by the keys of `_TITLES`


def _periods_merged(run_count: int) -> int:
    """How many of a run's periods make one point: as few as leave at most 2 × PERIODS points in all."""
    for merged in (1, 2, 4, 8, 12):  # divisors of PERIODS
        if run_count <= 2 * merged:
            return merged
    return PERIODS


def _points(tally: RunTally, merged: int) -> _Points:
    """A point for every `merged` periods, or one for a run without timestamps."""
    if not tally.has_clock:
        selected = tally.counts[f"events/{SCINTILLATION}"].sum(keepdims=True)
        rejected = tally.counts[f"events/{CRYSTAL_CUTS}"].sum(keepdims=True) - selected
        return _Points(
            np.array([0.5]), np.array([tally.live_s]), {"selected": selected, "rejected": rejected}
        )

    def by_point(quantity: str) -> np.ndarray:
        return np.asarray(tally.times[quantity].reshape(-1, merged).sum(axis=1))

    live_s = by_point("live_s")
    live_s = np.where(live_s > 1e-6 * live_s.sum(), live_s, np.nan)  # a dead period gets no point
    live_s = live_s * tally.live_s / np.nansum(live_s)  # the run sheet may give another total
    position = bin_centres(np.linspace(0, 1, len(live_s) + 1))
    return _Points(position, live_s, {quantity: by_point(quantity) for quantity in _TITLES})


def _time_unit(duration_s: float) -> tuple[str, int]:
    """The name and the length in seconds of the largest unit of which three fit into the duration."""
    if duration_s >= 3 * _SECONDS_PER_DAY:
        return "days", _SECONDS_PER_DAY
    if duration_s >= 3 * _SECONDS_PER_HOUR:
        return "hours", _SECONDS_PER_HOUR
    return "s", 1


def _draw_rates(panels: Panels, x: np.ndarray, runs: Sequence[_Points]) -> None:
    live_s = np.concatenate([run.live_s for run in runs])
    is_live = live_s > 0
    for axes, (quantity, title) in zip(panels.axes, _TITLES.items(), strict=True):
        events = np.concatenate([run.events[quantity] for run in runs])
        error = np.sqrt(np.maximum(events, 1))
        draw_y_errors(axes, x, (events - error) / live_s, (events + error) / live_s, "black")
        axes.plot(x, events / live_s, **DATA_POINTS)
        if is_live.any():
            axes.axhline(events[is_live].sum() / live_s[is_live].sum(), color=GREY, linewidth=0.8)
        _, top = axes.get_ylim()
        axes.set_ylim(0, 1.1 * top)
        set_titles(axes, title)


def _panels(xlabel: str, tick_room_in: float = 0.0) -> Panels:
    return Panels(
        "Rate in the energy bins",
        len(_TITLES),
        xlabel=xlabel,
        ylabel="Events per live second",
        height_in=2.2,
        tick_room_in=tick_room_in,
    )


def _within_run(tally: RunTally) -> Figure:
    duration_s = tally.times["edges_s"][-1]
    unit, unit_s = _time_unit(duration_s)
    panels = _panels(f"Time in run {tally.run} ({unit})")
    points = _points(tally, merged=1)
    _draw_rates(panels, points.position * duration_s / unit_s, [points])
    return panels.figure


def _run_by_run(tallies: Sequence[RunTally]) -> Figure:
    """Each run has a place of the same width, across which its time runs."""
    axis = run_axis.RunAxis([tally.run for tally in tallies])
    panels = _panels(run_axis.LABEL, axis.tick_room_in)
    runs = [_points(tally, _periods_merged(len(tallies))) for tally in tallies]
    _draw_rates(panels, np.concatenate([place + run.position for place, run in enumerate(runs)]), runs)
    for axes in panels.axes:
        axis.draw(axes)
    return panels.figure


def rate_against_time(tallies: Sequence[RunTally]) -> Figure | str:
    """The rates of scintillation and of noise, or why there is no figure."""
    if not any(tally.live_time_from for tally in tallies):
        return "The files have no timestamps."
    if len(tallies) == 1 and tallies[0].has_clock:
        return _within_run(tallies[0])
    return _run_by_run(tallies)
