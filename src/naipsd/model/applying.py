"""Scoring every event of a run, with a model that may have been trained on another detector."""

import math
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
from naipsd.model.fitting import Templates
from naipsd.model.scoring import Model, passes_crystal_cuts
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse
from naipsd.search.decay_time import CORRECTED_FROM_SIGMA, MEAN_TIME, RunState
from naipsd.search.joint_fit import JointFit
from naipsd.search.tally import main_method
from naipsd.selection.clusters import arrival_timestamp
from naipsd.selection.stream import END_OF_RUN, Backlog
from naipsd.selection.traces import CrystalEvents
from naipsd.settings.views import plain

if TYPE_CHECKING:
    from naipsd.settings.config import Config

# Events come in the order of their triggers, and are written in that of their arrivals. A choice: no arrival
# is this long before its trigger, since traces are far shorter.
_MAX_REORDER_NS = 1_000_000
_EVENTS_PER_PIECE = 50_000  # a choice that bounds the memory


def _check_anchor(model: Model, config: "Config") -> None:
    if config.calibration.anchor_kev != model.anchor_kev:
        raise InputError(
            f"calibration.anchor_kev: is {config.calibration.anchor_kev:g}, but the energies and bins of "
            f"{model.name} are anchored at {model.anchor_kev:g} keV; set it to that"
        )


def _check_integration(model: Model, config: "Config") -> None:
    for key, value in plain(config.integration).items():
        trained_value = getattr(model.integration, key)
        if value != trained_value:
            raise InputError(
                f"integration.{key}: is {value}, and {model.name} was trained with "
                f"{trained_value}; the energy scale needs the same"
            )


def _with_finder_of(model: Model, response: CrystalResponse) -> CrystalResponse:
    """Templates hold only for the kind of search for photoelectrons that they were learned with.

    So a model that was trained without the restoring filter never gets one, and keeps its scores.
    """
    is_distorted = any(pmt.distortion for pmt in response.pmts)
    was_distorted = any(pmt.distortion for pmt in model.response.pmts)
    if is_distorted != was_distorted and model.corrects_scores:  # earlier models did not look
        where = (
            "these runs, but not in its training" if is_distorted else "its training, but not in these runs"
        )
        warn(
            f"{model.name}: an echo, an undershoot or coloured noise was found in {where}. The photon scores "
            "will be shifted; train a model with the present electronics"
        )
    if was_distorted:
        return response
    return replace(response, pmts=tuple(replace(pmt, distortion=None) for pmt in response.pmts))


def for_detector(
    model: Model,
    config: "Config",
    calibration: tuple[CrystalResponse, float] | None,
    sample: Callable[[], Traces],
    *,
    simulated: bool = False,
) -> Model:
    """The model, adapted to the detector whose events are to be scored. One that does not fit is refused.

    `calibration` is that detector's response and keV per photoelectron; without it, the model's are used.
    `sample` gives some of its traces, and is called only once the settings are known to fit.
    """
    _check_anchor(model, config)
    if calibration:
        _check_integration(model, config)
        response, kev_per_pe = calibration
        response = _with_finder_of(model, response)
    else:
        response = model.response
        kev_per_pe = model.kev_per_pe

    # The sampling is checked first, because the traces cannot be measured with the wrong one.
    model.check_fits(replace(response, sample_ns=config.digitiser.sample_ns), model.kev_per_pe)
    response = transfer_response(response, sample(), config.channels.crystal, config.digitiser)
    model.check_fits(response, kev_per_pe)
    if model.provenance["simulated"] and not simulated:
        warn(f"{model.name}: was trained on simulated data")

    hardware_pileup = config.cuts.hardware_pileup
    if hardware_pileup == "auto":
        hardware_pileup = model.hardware_pileup
    return replace(model, response=response, kev_per_pe=kev_per_pe, hardware_pileup=hardware_pileup)


def _score(model: Model, methods: list[str], conditions: RunConditions, events: CrystalEvents) -> Table:
    """The columns of the applied tree, in which the digitiser's flags join those found in the traces."""
    traces = conditions.attached(events.traces, events.timestamp_ns)
    columns = model.score_traces(traces, methods)
    columns["saturated"] |= events.saturated
    columns["pileup"] |= events.pileup
    if model.hardware_pileup:
        columns["pileup"] |= events.hardware_pileup
    timestamp_ns = arrival_timestamp(events.timestamp_ns, columns.pop("arrival_ns"))
    return {"timestamp_ns": timestamp_ns, **columns, "selected": model.selected(columns)}


def _in_time_order(tables: Iterator[Table]) -> Iterator[Table]:
    """Holds events back until no later table can have an earlier one."""
    first = next(tables)
    no_rows = take(first, slice(0))
    waiting = Backlog(no_rows, ["energy_kev"])
    for table in chain([first], tables):
        waiting.add(table)
        if len(waiting.table["timestamp_ns"]) > _EVENTS_PER_PIECE:
            yield waiting.release(int(np.min(table["timestamp_ns"])) - _MAX_REORDER_NS)
    yield waiting.release(END_OF_RUN)


def _methods_to_score(model: Model, wanted: Collection[str]) -> list[str]:
    methods = [name for name in model.methods if name in wanted]
    if model.methods and not methods:
        raise InputError(f"methods: {model.name} has none of these; it has {', '.join(model.methods)}")
    return methods


def _is_mostly_electron_recoils(fit: JointFit) -> bool:
    """Nuclear recoils cannot give the decay time: their template may be impure, or of another nucleus."""
    fits = fit.fits()
    return sum(each.mixture.nuclear for each in fits) < sum(each.counts.sum() for each in fits) / 2


def for_run(
    model: Model,
    trained_kev_per_pe: float,
    sample: Iterable[tuple[np.ndarray, Traces]],
    conditions: RunConditions,
    wanted: Collection[str],
) -> Model:
    """The model with a run's state, set to correct for its decay time (docs/nuclear-fit.md, equation 14).

    `model` has the run's energy scale already. `sample` has timestamps and traces from all through the run.
    """
    state = RunState(log_light=math.log(trained_kev_per_pe / model.kev_per_pe))
    methods = _methods_to_score(model, wanted)
    if not methods or not model.corrects_scores:
        return replace(model, run_state=state)
    state = state._replace(extra_afterglow_hz=conditions.measured_afterglow_hz - model.afterglow_hz)

    method = main_method(methods)
    measuring = [name for name in methods if name in (method, MEAN_TIME)]
    templates = Templates(model, measuring)
    histograms = dict.fromkeys(templates.cells, np.zeros((), np.int64))
    for timestamp_ns, traces in sample:
        events = model.score_traces(conditions.attached(traces, timestamp_ns), measuring)
        usable = passes_crystal_cuts(events, model.max_asymmetry)
        for name, cells in templates.cells.items():
            histograms[name] = histograms[name] + cells.count(events, usable)
    fit = templates.fit(method, histograms, state)
    change = fit.change
    if abs(change.value) > CORRECTED_FROM_SIGMA * change.error and _is_mostly_electron_recoils(fit):
        state = state._replace(mean_time_correction=change.value)
    return replace(model, run_state=state)


def scored_events(
    model: Model,
    chunks: Iterable[CrystalEvents],
    conditions: RunConditions,
    wanted: Collection[str],
    threads: int = 1,
) -> Iterator[Table]:
    """Scores a run by those `wanted` methods that the model has, in time order and in bounded pieces."""
    score_chunk = partial(_score, model, _methods_to_score(model, wanted), conditions)
    return _in_time_order(map_in_order(score_chunk, chunks, threads))
