"""Counting the scored events of an untagged run, and checking that the counts mean what they should."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.model.scoring import Model, passes_crystal_cuts
from naipsd.search.live_time import LiveTime, recorded_spans
from naipsd.search.tally import PERIODS, RunTally, Tally, crowds_the_cut, main_method
from naipsd.settings.search import Search

# Choices: a wait for the next event looks like a pause if it is both so many mean waits and this fraction of
# the live time.
_PAUSE_MEAN_WAITS = 50.0
_PAUSE_LIVE_FRACTION = 0.01


@dataclass(frozen=True)
class ScoredRun:
    """An untagged run with its scores."""

    pieces: Iterable[Table]  # as `scored_events` gives them
    columns: list[str]
    events: int
    file_spans_ns: list[tuple[int, int]]  # each file's first and last time; empty if they have no timestamps
    trace_ns: float


def _check_clock(run: str, clock: LiveTime | None, live_events: int, settings: Search) -> None:
    if clock is None:
        if settings.hold_off_ms:
            warn(f"run {run}: its files have no timestamps, so search.hold_off_ms cannot be applied")
        return
    live_ns = clock.live_ns.sum()
    mean_wait_ns = live_ns / max(live_events, 1)
    if clock.longest_wait_ns > max(_PAUSE_MEAN_WAITS * mean_wait_ns, _PAUSE_LIVE_FRACTION * live_ns):
        warn(
            f"run {run}: has no event for {clock.longest_wait_ns / 1e9:.3g} s inside one file, which counts "
            "as live time; if the acquisition was paused, the rates are too low, so split the file there"
        )


def _check_filter(run: str, model: Model, noise_score_counts: np.ndarray) -> None:
    """Warns if the noise scores, which are counted by bin, are unlike those of the tagged events."""
    crowded_bins = []
    for bin_, counts in zip(model.bins, noise_score_counts, strict=True):
        if crowds_the_cut(counts, bin_.held_out["noise_score"]):
            crowded_bins.append(f"{bin_.low_kev:g}-{bin_.high_kev:g}")
    all_tagged = np.concatenate([bin_.held_out["noise_score"] for bin_ in model.bins])
    if crowded_bins:
        where = f"at {', '.join(crowded_bins)} keV"
    elif crowds_the_cut(noise_score_counts.sum(axis=0), all_tagged):
        where = "over all bins"
    else:
        return
    warn(
        f"run {run}: {where}, the events that the noise filter keeps lie nearer its cut than the "
        "tagged ones. Much noise gets through, or the detector has changed; either way the rates are "
        "off. Against noise, lower search.acceptance or add a run of kind noise"
    )


def _dead_ns(events: Table, trace_ns: float, settings: Search) -> np.ndarray:
    """The dead time after each event: its trace, or the hold-off if it is saturated or large."""
    large = events["saturated"] | (events["energy_kev"] >= settings.hold_off_above_kev)
    hold_off_ns = np.where(large, settings.hold_off_ms * 1e6, 0.0)
    return np.maximum(trace_ns, hold_off_ns)


def tally_run(run: str, scored: ScoredRun, model: Model, settings: Search) -> RunTally:
    """Counts a run's events and its live time. Nothing is counted if no method scored it."""
    methods = [name for name in model.methods if name in scored.columns]
    if not methods:
        return RunTally(run, methods, counts={}, times={}, extremes={})

    clock = None
    first_hit_ns = 0
    if scored.file_spans_ns:
        clock = LiveTime(recorded_spans(scored.file_spans_ns, scored.events), PERIODS)
        first_hit_ns = min(first_ns for first_ns, _ in scored.file_spans_ns)
    cells = []
    for bin_ in model.bins:
        if bin_.held_out:  # a model of format version 1 has none
            cells.append({name: model.score_cells(bin_, name) for name in methods})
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

    if cells:
        _check_filter(run, model, tally.counts["noise_score"])
    _check_clock(run, clock, tally.live_events, settings)
    return tally.finished(run, methods)
