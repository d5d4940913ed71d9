"""Scoring every event of a run, with a model that may have been trained on another detector."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.transfer import transfer_response
from naipsd.core.errors import InputError
from naipsd.core.table import Table, take
from naipsd.core.threads import map_in_order
from naipsd.core.warn import warn
from naipsd.model.scoring import Model
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse
from naipsd.selection.clusters import arrival_timestamp
from naipsd.selection.stream import END_OF_RUN, Backlog
from naipsd.selection.traces import CrystalEvents
from naipsd.settings.views import plain

if TYPE_CHECKING:
    from naipsd.settings.config import Config

# Events come in the order of their triggers. No arrival is this much before its own trigger.
_REORDER_NS = 1_000_000
_BASKET_EVENTS = 50_000


def for_detector(
    model: Model,
    config: "Config",
    own_scale: tuple[CrystalResponse, float] | None,
    sample: Callable[[], Traces],
    *,
    simulated: bool = False,
) -> Model:
    """With the detector's response and keV per photoelectron, if it has its own; else with the model's.

    `sample` gives some of the traces that are to be scored, once the settings are known to fit.
    """
    if config.calibration.anchor_kev != model.anchor_kev:
        raise InputError(
            f"calibration.anchor_kev: is {config.calibration.anchor_kev:g}, but the energies and bins of "
            f"{model.name} are anchored at {model.anchor_kev:g} keV; set it to that"
        )
    for key, value in plain(config.integration).items():
        if own_scale and value != getattr(model.integration, key):
            raise InputError(
                f"integration.{key}: is {value}, and {model.name} was trained with "
                f"{getattr(model.integration, key)}; the energy scale needs the same"
            )
    response, kev_per_pe = own_scale or (model.response, model.kev_per_pe)
    model.check_fits(replace(response, sample_ns=config.digitiser.sample_ns), model.kev_per_pe)
    response = transfer_response(response, sample(), config.channels.crystal, config.digitiser)
    model.check_fits(response, kev_per_pe)
    if model.provenance["simulated"] and not simulated:
        warn(f"{model.name}: was trained on simulated data")
    trusted = model.hardware_pileup if config.cuts.hardware_pileup == "auto" else config.cuts.hardware_pileup
    return replace(model, response=response, kev_per_pe=kev_per_pe, hardware_pileup=trusted)


def _score(model: Model, methods: list[str], conditions: RunConditions, events: CrystalEvents) -> Table:
    columns = model.score_traces(conditions.attached(events.traces, events.timestamp_ns), methods)
    columns["saturated"] |= events.saturated
    columns["pileup"] |= events.pileup | (events.hardware_pileup & model.hardware_pileup)
    timestamp_ns = arrival_timestamp(events.timestamp_ns, columns.pop("arrival_ns"))
    return {"timestamp_ns": timestamp_ns, **columns, "selected": model.selected(columns)}


def _in_time_order(tables: Iterator[Table]) -> Iterator[Table]:
    first = next(tables)
    waiting = Backlog(take(first, slice(0)), ["energy_kev"])
    for table in chain([first], tables):
        waiting.add(table)
        if len(waiting.table["timestamp_ns"]) > _BASKET_EVENTS:
            yield waiting.release(int(np.min(table["timestamp_ns"])) - _REORDER_NS)
    yield waiting.release(END_OF_RUN)


def scored_events(
    model: Model,
    chunks: Iterable[CrystalEvents],
    conditions: RunConditions,
    wanted: Collection[str],
    threads: int = 1,
) -> Iterator[Table]:
    """In time order and in pieces of bounded size, by those `wanted` methods that the model has."""
    methods = [name for name in model.methods if name in wanted]
    if model.methods and not methods:
        raise InputError(f"methods: {model.name} has none of these; it has {', '.join(model.methods)}")
    return _in_time_order(map_in_order(partial(_score, model, methods, conditions), chunks, threads))
