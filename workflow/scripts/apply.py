"""Rule apply."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.transfer import transfer_response
from naipsd.core.errors import DataWarning, InputError
from naipsd.model import Model
from naipsd.pulses.response import CrystalResponse
from naipsd.selection.clusters import arrival_timestamp
from naipsd.selection.stream import END_OF_RUN, Backlog
from naipsd.selection.table import Table, take
from naipsd.selection.traces import CrystalEvents
from naipsd.settings.views import plain
from naipsd.stages.crystal_runs import LAYOUT_EVENTS, sample_traces, stream_events
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.hitfile import HitFile, raw_spans
from naipsd.storage.modelfile import load_model
from naipsd.storage.rootfiles import TreeWriter, create, write_record
from naipsd.workflow.job import Job

# Events come in the order of their triggers. No arrival is this much before its own trigger.
_REORDER_NS = 1_000_000
_BASKET_EVENTS = 50_000


def _for_this_detector(job: Job, model: Model) -> Model:
    """With this analysis's photoelectron and energy scale, if it has its own; else with the model's."""
    config, run = job.config, job.wildcards["run"]
    response, kev_per_pe = model.response, model.kev_per_pe
    if config.calibration.anchor_kev != model.anchor_kev:
        raise InputError(
            f"calibration.anchor_kev: is {config.calibration.anchor_kev:g}, but the energies and bins of "
            f"{model.name} are anchored at {model.anchor_kev:g} keV; set it to that"
        )
    if job.inputs["calibration"]:
        response, kev_per_pe = read_response(job.path("response")), read_kev_per_pe(job.path("calibration"))
        for key, value in plain(config.integration).items():
            if value != getattr(model.integration, key):
                raise InputError(
                    f"integration.{key}: is {value}, and {model.name} was trained with "
                    f"{getattr(model.integration, key)}; the energy scale needs the same"
                )
    model.check_fits(replace(response, sample_ns=config.digitiser.sample_ns), model.kev_per_pe)
    traces = sample_traces(job, {run: job.paths("hits")}, LAYOUT_EVENTS)
    response = transfer_response(response, traces, config.channels.crystal, config.digitiser)
    model.check_fits(response, kev_per_pe)
    if model.provenance["simulated"] and not job.simulated:
        warnings.warn(f"{model.name}: was trained on simulated data", DataWarning, stacklevel=1)
    trusted = model.hardware_pileup if config.cuts.hardware_pileup == "auto" else config.cuts.hardware_pileup
    return replace(model, response=response, kev_per_pe=kev_per_pe, hardware_pileup=trusted)


def _score(model: Model, methods: list[str], conditions: RunConditions, events: CrystalEvents) -> Table:
    columns = model.score_traces(conditions.attached(events.traces, events.timestamp_ns), methods)
    columns["saturated"] |= events.saturated
    columns["pileup"] |= events.pileup | (events.hardware_pileup & model.hardware_pileup)
    timestamp_ns = arrival_timestamp(events.timestamp_ns, columns.pop("arrival_ns"))
    return {"timestamp_ns": timestamp_ns, **columns, "selected": model.selected(columns)}


def _in_threads(
    work: Callable[[CrystalEvents], Table], chunks: Iterable[CrystalEvents], threads: int
) -> Iterator[Table]:
    """This thread reads, and the others score, with only a few chunks in memory."""
    if threads == 1:
        yield from map(work, chunks)
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        running: deque[Future[Table]] = deque()
        for chunk in chunks:
            running.append(pool.submit(work, chunk))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def _in_time_order(tables: Iterator[Table]) -> Iterator[Table]:
    first = next(tables)
    waiting = Backlog(take(first, slice(0)), ["energy_kev"])
    for table in chain([first], tables):
        waiting.add(table)
        if len(waiting.table["timestamp_ns"]) > _BASKET_EVENTS:
            yield waiting.release(int(np.min(table["timestamp_ns"])) - _REORDER_NS)
    yield waiting.release(END_OF_RUN)


def _times(job: Job, response: CrystalResponse) -> dict[str, Any]:
    """What the live time follows from. No file has a span if the timestamps were made up."""
    channels = [(pmt.board, pmt.channel) for pmt in job.config.channels.crystal.values()]
    with ExitStack() as stack:
        parts = [stack.enter_context(HitFile(path)) for path in job.paths("hits")]
        made_up = any(part.made_up_times for part in parts)
        spans = [span for span in raw_spans(parts) if (span.board, span.channel) in channels and not made_up]
    files: dict[str, tuple[int, int]] = {}
    for span in spans:
        first_ns, last_ns = files.get(span.path, (span.first_ns, span.last_ns))
        files[span.path] = min(first_ns, span.first_ns), max(last_ns, span.last_ns)
    trace_ns = response.recorded_ns + max(pmt.readout.pretrigger_ns for pmt in response.pmts)
    return {"file_spans_ns": list(files.values()), "trace_ns": trace_ns}


def _detector(job: Job, model: Model) -> dict[str, Any]:
    """All that it takes to find an event's traces again, and to draw them."""
    config, templates = job.config, model.noise_filter and model.noise_filter.templates
    return {
        "hits": job.inputs["hits"],
        "conditions": str(job.path("conditions")),
        "pmts": plain(config.channels.crystal),
        "digitiser": plain(config.digitiser),
        "pmt_window_ns": config.coincidence.pmt_window_ns,
        "response": asdict(model.response),
        "integration": plain(model.integration),
        "waveforms": plain(model.waveforms),
        "templates": templates
        and {"templates": templates.shares.tolist()}
        | {key: own.tolist() for key, own in vars(templates.slicing).items()},
    }


def run(job: Job) -> None:
    model = _for_this_detector(job, load_model(job.path("model")))
    methods = [name for name in model.methods if name in job.config.methods]
    if model.methods and not methods:
        raise InputError(f"methods: {model.name} has none of these; it has {', '.join(model.methods)}")
    score = partial(_score, model, methods, read_conditions(job.path("conditions")))
    chunks = stream_events(job, job.wildcards["run"], job.paths("hits"))
    with create(job.output("scores")) as file:
        title = (
            f"Every crystal event, in time order; anchored at {model.anchor_kev:g} keV{job.provenance.note}"
        )
        writer = TreeWriter(file, "events", title)
        for table in _in_time_order(_in_threads(score, chunks, job.threads)):
            writer.extend(table)
        details = {
            "anchor_kev": model.anchor_kev,
            "detector": _detector(job, model),
            **_times(job, model.response),
        }
        write_record(file, job.provenance.record("applied", model=model.provenance, **details))
