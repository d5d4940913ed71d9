"""For the scripts that turn selected events into pulses to train on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from naipsd.evaluation.folds import fold_of, shuffled_labels
from naipsd.pulses.containers import Pulses
from naipsd.pulses.prepare import measure, prepare
from naipsd.selection.table import Table, take
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.selected import Selected
from naipsd.workflow.job import Job


def labelled_events(job: Job, selected: Selected) -> Table:
    """With their folds and shuffled labels, which are the same in every job."""
    events = {name: selected.table[name] for name in ("run", "tagger", "timestamp_ns", "label")}
    identity = events["run"], events["timestamp_ns"]
    events["fold"] = fold_of(*identity, job.config.folds)
    events["shuffled_label"] = shuffled_labels(events["label"], *identity, job.config.folds.seed)
    return events


def pulses_of(job: Job, selected: Selected, rows: np.ndarray, **parts: bool) -> Iterator[Pulses]:
    """Of these rows, in pieces of bounded size. `parts` are the switches of `prepare`."""
    config, done = job.config, 0
    response, kev_per_pe = read_response(job.path("response")), read_kev_per_pe(job.path("calibration"))
    for traces in selected.traces(rows):
        measured = measure(traces, response, config.integration)
        pulses = prepare(traces, measured, response, config.waveforms, kev_per_pe, **parts)
        pulses = pulses.compact() if pulses.waveforms.shape[1] else pulses
        # The energies that the cuts saw, to the last digit, so that no event strays over an edge.
        yield replace(pulses, energy_kev=selected.table["energy_kev"][rows[done : done + len(traces)]])
        done += len(traces)


def load_selected(job: Job, edges_kev: tuple[float, float], *, with_waveforms: bool) -> tuple[Table, Pulses]:
    """The events within the edges."""
    selected = Selected(job.paths("tables"), job.paths("traces"))
    energy_kev = selected.table["energy_kev"]
    rows = np.flatnonzero((energy_kev >= edges_kev[0]) & (energy_kev < edges_kev[1]))
    pulses = Pulses.concatenate(list(pulses_of(job, selected, rows, with_waveforms=with_waveforms)))
    return take(labelled_events(job, selected), rows) | {"row": rows}, pulses


def even_sample(selected: Selected, most_samples: int) -> np.ndarray:
    """Rows from all through each class, with at most about so many samples in its traces."""
    labels, samples = selected.table["label"], selected.table["length"].sum(axis=1)
    classes = [np.flatnonzero(labels == label) for label in (0, 1)]
    return np.sort(np.concatenate([rows[:: 1 + samples[rows].sum() // most_samples] for rows in classes]))
