"""Rule tally."""

import warnings
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.evaluation.working_points import side_sign
from naipsd.model import Model, sound
from naipsd.search.live_time import LiveTime, recorded_spans
from naipsd.search.tally import PERIODS, Tally, is_misfit, main_method
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import grouped, write_arrays
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record
from naipsd.workflow.job import Job

# A wait for the next event that is so many mean waits, and this share of the live time, is a pause.
_PAUSE_WAITS, _PAUSE_SHARE = 50.0, 0.01


def _warn(job: Job, message: str) -> None:
    warnings.warn(f"run {job.wildcards['run']}: {message}", DataWarning, stacklevel=2)


def _check_clock(job: Job, clock: LiveTime | None, events: int) -> None:
    if clock is None:
        if job.config.search.hold_off_ms:
            _warn(job, "its files have no timestamps, so search.hold_off_ms cannot be applied")
    elif clock.longest_wait_ns > clock.live_ns.sum() * max(_PAUSE_WAITS / max(events, 1), _PAUSE_SHARE):
        _warn(
            job,
            f"has no event for {clock.longest_wait_ns / 1e9:.3g} s inside one file, which counts as live "
            "time; if the acquisition was paused, the rates are too low, so split the file there",
        )


def _check_filter(job: Job, model: Model, counts: np.ndarray) -> None:
    tagged = [bin_.held_out["noise_score"] for bin_ in model.bins]
    bins = [
        f"{low:g}-{high:g}"
        for (low, high), *own in zip(model.energy_bins_kev, counts, tagged, strict=True)
        if is_misfit(*own)
    ]
    if bins or is_misfit(counts.sum(axis=0), np.concatenate(tagged)):
        where = f"at {', '.join(bins)} keV" if bins else "over all bins"
        _warn(
            job,
            f"{where}, the events that the noise filter keeps lie nearer its cut than the "
            "tagged ones. Much noise gets through, or the detector has changed; either way the rates are "
            "off. Against noise, lower search.acceptance or add a run of kind noise",
        )


def _count(
    job: Job, model: Model, record: dict[str, Any], columns: list[str], methods: list[str]
) -> dict[str, Any]:
    search, method, files = job.config.search, main_method(methods), record["file_spans_ns"]
    clock = LiveTime(recorded_spans(files, record["entries"]), PERIODS) if files else None
    cells = [
        {name: model.score_cells(bin_, name) for name in methods} for bin_ in model.bins if bin_.held_out
    ]
    points = [name.removeprefix("pass_") for name in columns if name.startswith("pass_")]
    tally = Tally(model.energy_bins_kev, points, cells, clock)
    for events in iterate_tree(job.path("applied"), "events"):
        large = events["saturated"] | (events["energy_kev"] >= search.hold_off_above_kev)
        events["time_ns"] = (events["timestamp_ns"] - min(files, default=[0])[0]).astype(float)
        events["dead_ns"] = np.maximum(record["trace_ns"], large * search.hold_off_ms * 1e6)
        events["sound"] = sound(events, model.max_asymmetry)
        events["nuclear_like"] = side_sign(method, model.nuclear_side.get(method)) * events[method]
        tally.add(events)
    if cells:
        _check_filter(job, model, tally.counts["noise_score"])
    _check_clock(job, clock, tally.live_events)
    return (
        grouped("counts", tally.counts)
        | grouped("extremes", tally.extremes)
        | grouped("times", tally.times())
    )


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    with open_root(job.path("applied")) as file:
        record, columns = read_record(file, "applied"), file["events"].keys()
        record["entries"] = file["events"].num_entries
    methods = [name for name in model.methods if name in columns]
    arrays = _count(job, model, record, columns, methods) if methods else {}
    write_arrays(
        job.output("tally"), arrays, job.provenance.record("tally", run=job.wildcards["run"], methods=methods)
    )
