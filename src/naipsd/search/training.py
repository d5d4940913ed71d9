"""Training the noise filter on the traces of the tagged events, and on any runs of noise."""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import replace

import numpy as np

from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.evaluation.folds import fold_of
from naipsd.pulses.containers import Traces
from naipsd.pulses.preparation import Preparation
from naipsd.pulses.prepare import measure, window_ns
from naipsd.search.noise_filter import NOISE_CUT, Blank, NoiseFilter
from naipsd.search.profile import Profiles, Slicing
from naipsd.selection.traces import CrystalEvents
from naipsd.settings.evaluation import Folds

_MIN_EVENTS_PER_CLASS = 10  # with fewer, no energy bin is analysed either
# Choices that bound the memory.
_MAX_SLICING_SAMPLES = 8_000_000
_MAX_BLANK_EVENTS_PER_RUN = 50_000

TracesOf = Callable[[np.ndarray], Iterable[Traces]]  # gives the traces of some rows, in chunks


def _fit_slicing(tagged: Table, traces_of: TracesOf, crystal: Preparation) -> Slicing:
    """Fits the slices to an even sample of the tagged events."""
    stride = 1 + tagged["length"].sum() // _MAX_SLICING_SAMPLES
    rows = np.arange(0, len(tagged["label"]), stride)
    traces = Traces.concatenate(list(traces_of(rows)))
    measured = measure(traces, crystal.response, crystal.integration)
    return Slicing.fit(traces, measured, crystal.response, window_ns(crystal.response, crystal.waveforms))


def _profiles(chunks: Iterable[Traces], slicing: Slicing, crystal: Preparation) -> Profiles:
    pieces = []
    for traces in chunks:
        measured = measure(traces, crystal.response, crystal.integration)
        pieces.append(slicing.profiles(traces, measured, crystal.response))
    return Profiles.concatenate(pieces)


def _read_blank(
    runs: Mapping[str, Iterable[CrystalEvents]],
    slicing: Slicing,
    crystal: Preparation,
    low_kev: float,
    high_kev: float,
) -> Blank | None:
    """The first events of each noise run that lie between these energies."""
    profiles = []
    energies_kev = []
    for run, chunks in runs.items():
        found = 0
        for events in chunks:
            measured = measure(events.traces, crystal.response, crystal.integration)
            energy_kev = measured.charge_pe.sum(axis=1) * crystal.kev_per_pe
            rows = np.flatnonzero((energy_kev >= low_kev) & (energy_kev <= high_kev))
            rows = rows[: _MAX_BLANK_EVENTS_PER_RUN - found]
            profiles.append(slicing.profiles(events.traces, measured, crystal.response)[rows])
            energies_kev.append(energy_kev[rows])
            found += len(rows)
            if found == _MAX_BLANK_EVENTS_PER_RUN:
                break
        if isinstance(chunks, Generator):  # unless closed, it would keep its files and its last block
            chunks.close()
        if not found:
            warn(f"run {run}: has no event at {low_kev:.3g}-{high_kev:.3g} keV to learn from")
    if not profiles:
        return None
    return Blank(Profiles.concatenate(profiles), np.concatenate(energies_kev))


def _check_blank(noise_filter: NoiseFilter, blank: Blank, runs: Iterable[str]) -> None:
    first_gate_only = replace(noise_filter, blank_gate=None)
    passed = first_gate_only.score(blank.profiles, blank.energy_kev) < NOISE_CUT
    if passed.sum() > len(passed) / 2:
        warn(
            f"run {', '.join(runs)}: most events look like scintillation; a run of kind noise must "
            "have none, or the filter learns to reject it"
        )


def train_filter(
    tagged: Table,
    traces_of: TracesOf,
    noise_runs: Mapping[str, Iterable[CrystalEvents]],
    crystal: Preparation,
    folds: Folds,
    acceptance: float,
) -> tuple[NoiseFilter | None, np.ndarray]:
    """The filter and each tagged event's held-out score. There are neither if the events are too few."""
    if np.bincount(tagged["label"], minlength=2).min() < _MIN_EVENTS_PER_CLASS:
        return None, np.zeros(0)
    slicing = _fit_slicing(tagged, traces_of, crystal)
    profiles = _profiles(traces_of(np.arange(len(tagged["label"]))), slicing, crystal)
    blank = _read_blank(noise_runs, slicing, crystal, tagged["energy_kev"].min(), tagged["energy_kev"].max())
    tagged = tagged | {"fold": fold_of(tagged["run"], tagged["timestamp_ns"], folds)}
    noise_filter, held_out = NoiseFilter.cross_fit(slicing, profiles, tagged, acceptance, blank)
    if blank is not None:
        _check_blank(noise_filter, blank, noise_runs)
    return noise_filter, held_out
