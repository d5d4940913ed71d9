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

_LEAST_EVENTS = 10  # of each class; with fewer, no energy bin is analysed either
_SLICING_SAMPLES = 8_000_000
_MOST_BLANK_EVENTS = 50_000  # of each run


def _blank(
    runs: Mapping[str, Iterable[CrystalEvents]],
    slicing: Slicing,
    crystal: Preparation,
    span_kev: tuple[float, float],
) -> Blank:
    """The first events of each noise run, at the tagged events' energies."""
    profiles, energies_kev = [], []
    for run, chunks in runs.items():
        found = 0
        for events in chunks:
            measured = measure(events.traces, crystal.response, crystal.integration)
            energy_kev = measured.charge_pe.sum(axis=1) * crystal.kev_per_pe
            rows = np.flatnonzero((energy_kev >= span_kev[0]) & (energy_kev <= span_kev[1]))
            rows = rows[: _MOST_BLANK_EVENTS - found]
            profiles.append(slicing.profiles(events.traces, measured, crystal.response)[rows])
            energies_kev.append(energy_kev[rows])
            found += len(rows)
            if found == _MOST_BLANK_EVENTS:
                break
        if isinstance(chunks, Generator):  # or it would keep its files and its last block
            chunks.close()
        if not found:
            warn(f"run {run}: has no event at {span_kev[0]:.3g}-{span_kev[1]:.3g} keV to learn from")
    return (Profiles.concatenate(profiles), np.concatenate(energies_kev)) if profiles else None


def train_filter(
    tagged: Table,
    traces_of: Callable[[np.ndarray], Iterable[Traces]],
    noise_runs: Mapping[str, Iterable[CrystalEvents]],
    crystal: Preparation,
    folds: Folds,
    acceptance: float,
) -> tuple[NoiseFilter | None, np.ndarray]:
    """The filter, if there are enough events, and each one's held-out score.

    `traces_of` gives the traces of some rows of `tagged`, in chunks.
    """
    if np.bincount(tagged["label"], minlength=2).min() < _LEAST_EVENTS:
        return None, np.zeros(0)
    response, integration, rows = crystal.response, crystal.integration, np.arange(len(tagged["label"]))
    sample = Traces.concatenate(list(traces_of(rows[:: 1 + tagged["length"].sum() // _SLICING_SAMPLES])))
    measured = measure(sample, response, integration)
    slicing = Slicing.fit(sample, measured, response, window_ns(response, crystal.waveforms))
    profiles = Profiles.concatenate(
        [slicing.profiles(own, measure(own, response, integration), response) for own in traces_of(rows)]
    )
    blank = _blank(noise_runs, slicing, crystal, (tagged["energy_kev"].min(), tagged["energy_kev"].max()))
    tagged = tagged | {"fold": fold_of(tagged["run"], tagged["timestamp_ns"], folds)}
    noise_filter, held_out = NoiseFilter.cross_fit(slicing, profiles, tagged, acceptance, blank)
    if blank and np.mean(replace(noise_filter, blank_gate=None).score(*blank) < NOISE_CUT) > 0.5:
        warn(
            f"run {', '.join(noise_runs)}: most events look like scintillation; a run of kind noise must "
            "have none, or the filter learns to reject it"
        )
    return noise_filter, held_out
