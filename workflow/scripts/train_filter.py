"""Rule train_filter."""

import warnings
from dataclasses import replace

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.evaluation.folds import fold_of
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure, window_ns
from naipsd.pulses.response import CrystalResponse
from naipsd.search.noise_filter import NOISE_CUT, Blank, NoiseFilter
from naipsd.search.profile import Profiles, Slicing
from naipsd.stages.crystal_runs import stream_events
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.plainfiles import grouped, write_arrays
from naipsd.storage.selected import Selected
from naipsd.workflow.job import Job

_LEAST_EVENTS = 10  # of each class; with fewer, no energy bin is analysed either
_SLICING_SAMPLES = 8_000_000
_MOST_BLANK_EVENTS = 50_000  # of each run


def _blank(job: Job, slicing: Slicing, response: CrystalResponse, span_kev: tuple[float, float]) -> Blank:
    """The first events of each noise run, at the tagged events' energies."""
    kev_per_pe, profiles, energies_kev = read_kev_per_pe(job.path("calibration")), [], []
    for run in job.params["noise_runs"]:
        found = 0
        for events in stream_events(
            job, run, [path for path in job.paths("hits") if path.parent.name == run]
        ):
            measured = measure(events.traces, response, job.config.integration)
            energy_kev = measured.charge_pe.sum(axis=1) * kev_per_pe
            rows = np.flatnonzero((energy_kev >= span_kev[0]) & (energy_kev <= span_kev[1]))
            rows = rows[: _MOST_BLANK_EVENTS - found]
            profiles.append(slicing.profiles(events.traces, measured, response)[rows])
            energies_kev.append(energy_kev[rows])
            found += len(rows)
            if found == _MOST_BLANK_EVENTS:
                break
        if not found:
            message = f"run {run}: has no event at {span_kev[0]:.3g}-{span_kev[1]:.3g} keV to learn from"
            warnings.warn(message, DataWarning, stacklevel=1)
    return (Profiles.concatenate(profiles), np.concatenate(energies_kev)) if profiles else None


def _train(job: Job, selected: Selected) -> dict[str, np.ndarray]:
    config, tagged, response = job.config, selected.table, read_response(job.path("response"))
    rows = np.arange(len(tagged["label"]))
    sample = Traces.concatenate(
        list(selected.traces(rows[:: 1 + tagged["length"].sum() // _SLICING_SAMPLES]))
    )
    measured = measure(sample, response, config.integration)
    slicing = Slicing.fit(sample, measured, response, window_ns(response, config.waveforms))
    profiles = Profiles.concatenate(
        [
            slicing.profiles(traces, measure(traces, response, config.integration), response)
            for traces in selected.traces(rows)
        ]
    )
    blank = _blank(job, slicing, response, (tagged["energy_kev"].min(), tagged["energy_kev"].max()))
    tagged = tagged | {"fold": fold_of(tagged["run"], tagged["timestamp_ns"], config.folds)}
    noise_filter, held_out = NoiseFilter.cross_fit(slicing, profiles, tagged, config.search.acceptance, blank)
    if blank and np.mean(replace(noise_filter, blank_gate=None).score(*blank) < NOISE_CUT) > 0.5:
        warnings.warn(
            f"run {', '.join(job.params['noise_runs'])}: most events look like scintillation; a run of kind "
            "noise must have none, or the filter learns to reject it",
            DataWarning,
            stacklevel=1,
        )
    return grouped("state", noise_filter.save()) | {"noise_score": held_out}


def run(job: Job) -> None:
    selected = Selected(job.paths("tables"), job.paths("traces"))
    enough = np.bincount(selected.table["label"], minlength=2).min() >= _LEAST_EVENTS
    write_arrays(
        job.output("filter"), _train(job, selected) if enough else {}, job.provenance.record("filter")
    )
