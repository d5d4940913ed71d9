"""Counting the scored events of an untagged run, and checking that the counts mean what they should."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.model.fitting import Templates
from naipsd.model.scoring import Model, passes_crystal_cuts
from naipsd.search.decay_time import RunState
from naipsd.search.live_time import LiveTime, count_outside_bursts, recorded_spans
from naipsd.search.tally import PERIODS, RunTally, Tally, main_method
from naipsd.search.waits import p_value_too_long, p_value_too_short
from naipsd.settings.search import Search

_WRONG_LIVE_TIME_PROBABILITY = 1e-6  # a choice: small, since each of thousands of runs is judged alone


@dataclass(frozen=True)
class ScoredRun:
    """An untagged run with its scores."""

    pieces: Iterable[Table]  # as `scored_events` gives them
    timestamps_ns: Iterable[np.ndarray]  # that column alone
    columns: list[str]
    events: int
    file_spans_ns: list[tuple[int, int]]  # each file's first and last time; empty if they have no timestamps
    trace_ns: float
    state: RunState = field(default_factory=RunState)


def _check_sheet_live_time(tally: RunTally, live_time_s: float) -> None:
    """Warns of a live time that the timestamps rule out, as one in another unit or of another run."""
    span_s = float(tally.times["span_s"])
    if p_value_too_long(tally.waits, span_s, live_time_s) < _WRONG_LIVE_TIME_PROBABILITY:
        finding = f"its hits span only {span_s:.6g} s"
    elif p_value_too_short(tally.waits, live_time_s) < _WRONG_LIVE_TIME_PROBABILITY:
        finding = f"its hits span {span_s:.6g} s, and come at a pace that needs over twice that live time"
    else:
        return
    warn(
        f"run {tally.run}: live_time_s is {live_time_s:g}, but {finding}. The rates use live_time_s; check "
        "that it is in seconds, and that the run has all its files and no others"
    )


def _with_sheet_live_time(tally: RunTally, live_time_s: float, held_off_s: float) -> RunTally:
    """The tally with the run sheet's live time, less the hold-off, of which the digitiser knew nothing."""
    if held_off_s >= live_time_s:
        raise InputError(
            f"run {tally.run}: live_time_s is {live_time_s:g}, but search.hold_off_ms alone takes "
            f"{held_off_s:.6g} s of it; give the live time in seconds, and before the hold-off"
        )
    if tally.has_clock:
        _check_sheet_live_time(tally, live_time_s)
    return replace(tally, times=tally.times | {"sheet_live_s": np.array(live_time_s - held_off_s)})


def _dead_ns(events: Table, trace_ns: float, settings: Search) -> np.ndarray:
    """The dead time after each event: its trace, or the hold-off if it is saturated or large."""
    large = events["saturated"] | (events["energy_kev"] >= settings.hold_off_above_kev)
    hold_off_ns = np.where(large, settings.hold_off_ms * 1e6, 0.0)
    return np.maximum(trace_ns, hold_off_ns)


def tally_run(
    run: str, scored: ScoredRun, model: Model, settings: Search, live_time_s: float | None = None
) -> RunTally:
    """Counts a run's events and its live time. Nothing is counted if no method scored it.

    `live_time_s` is that of the run sheet, if it gives one.
    """
    methods = [name for name in model.methods if name in scored.columns]
    if not methods:
        return RunTally(run, methods, counts={}, times={}, extremes={})

    clock = None
    clock_without_hold_off = None
    of_files = {}
    first_hit_ns = 0
    if scored.file_spans_ns:
        outside_bursts = count_outside_bursts(scored.timestamps_ns, scored.file_spans_ns, scored.events)
        spans = recorded_spans(scored.file_spans_ns, outside_bursts)
        clock = LiveTime(spans.spans_ns, PERIODS)
        if live_time_s and settings.hold_off_ms:
            clock_without_hold_off = LiveTime(spans.spans_ns, PERIODS)
        first_hit_ns = min(first_ns for first_ns, _ in scored.file_spans_ns)
        last_hit_ns = max(last_ns for _, last_ns in scored.file_spans_ns)
        of_files["span_s"] = np.array((last_hit_ns - first_hit_ns) / 1e9)
        of_files["file_gaps_s"] = spans.file_gaps_ns / 1e9
    elif settings.hold_off_ms:
        warn(f"run {run}: its files have no timestamps, so search.hold_off_ms cannot be applied")
    cells = Templates(model, methods).cells
    points = [name.removeprefix("pass_") for name in scored.columns if name.startswith("pass_")]
    tally = Tally(model.energy_bins_kev, points, cells, clock)

    drawn_method = main_method(methods)
    for events in scored.pieces:
        added_columns = {
            "time_ns": (events["timestamp_ns"] - first_hit_ns).astype(float),
            "dead_ns": _dead_ns(events, scored.trace_ns, settings),
            "crystal_cuts": passes_crystal_cuts(events, model.max_asymmetry),
            "nuclear_like": model.nuclear_sign(drawn_method) * events[drawn_method],
        }
        tally.add(events | added_columns)
        if clock_without_hold_off:
            clock_without_hold_off.add(added_columns["time_ns"], np.array(scored.trace_ns))

    counted = tally.finished(run, methods, scored.state)
    counted = replace(counted, times=counted.times | of_files)
    if live_time_s is None:
        return counted
    held_off_s = 0.0
    if clock and clock_without_hold_off:
        held_off_s = (clock_without_hold_off.live_ns - clock.live_ns).sum() / 1e9
    return _with_sheet_live_time(counted, live_time_s, held_off_s)
