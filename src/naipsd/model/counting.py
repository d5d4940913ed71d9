"""Counting the scored events of an untagged run, and checking that the counts mean what they should."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.evaluation.working_points import side_sign
from naipsd.model.scoring import Model, sound
from naipsd.search.live_time import LiveTime, recorded_spans
from naipsd.search.tally import PERIODS, RunTally, Tally, is_misfit, main_method
from naipsd.settings.search import Search

# A wait for the next event that is so many mean waits, and this share of the live time, is a pause.
_PAUSE_WAITS, _PAUSE_SHARE = 50.0, 0.01


@dataclass(frozen=True)
class ScoredRun:
    pieces: Iterable[Table]  # as `scored_events` gives them
    columns: list[str]
    events: int
    file_spans_ns: list[tuple[int, int]]  # none if the timestamps were made up
    trace_ns: float


def _check_clock(run: str, clock: LiveTime | None, events: int, settings: Search) -> None:
    if clock is None:
        if settings.hold_off_ms:
            warn(f"run {run}: its files have no timestamps, so search.hold_off_ms cannot be applied")
    elif clock.longest_wait_ns > clock.live_ns.sum() * max(_PAUSE_WAITS / max(events, 1), _PAUSE_SHARE):
        warn(
            f"run {run}: has no event for {clock.longest_wait_ns / 1e9:.3g} s inside one file, which counts "
            "as live time; if the acquisition was paused, the rates are too low, so split the file there"
        )


def _check_filter(run: str, model: Model, counts: np.ndarray) -> None:
    tagged = [bin_.held_out["noise_score"] for bin_ in model.bins]
    bins = [
        f"{low:g}-{high:g}"
        for (low, high), *own in zip(model.energy_bins_kev, counts, tagged, strict=True)
        if is_misfit(*own)
    ]
    if bins or is_misfit(counts.sum(axis=0), np.concatenate(tagged)):
        where = f"at {', '.join(bins)} keV" if bins else "over all bins"
        warn(
            f"run {run}: {where}, the events that the noise filter keeps lie nearer its cut than the "
            "tagged ones. Much noise gets through, or the detector has changed; either way the rates are "
            "off. Against noise, lower search.acceptance or add a run of kind noise"
        )


def tally_run(run: str, scored: ScoredRun, model: Model, settings: Search) -> RunTally:
    """Nothing is counted if no method scored it."""
    methods = [name for name in model.methods if name in scored.columns]
    if not methods:
        return RunTally(run, methods, {}, {}, {})
    method, files = main_method(methods), scored.file_spans_ns
    clock = LiveTime(recorded_spans(files, scored.events), PERIODS) if files else None
    cells = [
        {name: model.score_cells(bin_, name) for name in methods} for bin_ in model.bins if bin_.held_out
    ]
    points = [name.removeprefix("pass_") for name in scored.columns if name.startswith("pass_")]
    tally = Tally(model.energy_bins_kev, points, cells, clock)
    for events in scored.pieces:
        large = events["saturated"] | (events["energy_kev"] >= settings.hold_off_above_kev)
        added = {
            "time_ns": (events["timestamp_ns"] - min(files, default=[0])[0]).astype(float),
            "dead_ns": np.maximum(scored.trace_ns, large * settings.hold_off_ms * 1e6),
            "sound": sound(events, model.max_asymmetry),
            "nuclear_like": side_sign(method, model.nuclear_side.get(method)) * events[method],
        }
        tally.add(events | added)
    if cells:
        _check_filter(run, model, tally.counts["noise_score"])
    _check_clock(run, clock, tally.live_events, settings)
    return RunTally(run, methods, dict(tally.counts), tally.times(), dict(tally.extremes))
