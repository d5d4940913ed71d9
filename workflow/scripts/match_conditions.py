"""Rule match_conditions."""

import json
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.conditions import Difference, conditions_check, equalised, shared_window_ns, unlike
from naipsd.evaluation.folds import fold_of
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Pulses
from naipsd.pulses.prepare import measure, prepare, window_ns
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.methods import use_cells
from naipsd.stages.selected_pulses import even_sample
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.plainfiles import grouped, read_json, write_arrays
from naipsd.storage.selected import Selected
from naipsd.workflow.job import Job

_MOST_SAMPLES = 40_000_000  # of each class; bounds the memory


def _matched_scores(job: Job, failed: list[Difference], response: CrystalResponse) -> dict[str, np.ndarray]:
    """Under each bin's lower edge: its labels, and each method's held-out scores and their jitter."""
    config, selected = job.config, Selected(job.paths("tables"), job.paths("traces"))
    rows, kev_per_pe = even_sample(selected, _MOST_SAMPLES), read_kev_per_pe(job.path("calibration"))
    labels = selected.table["label"][rows]
    window = shared_window_ns(window_ns(response, config.waveforms), failed)
    waveforms = config.waveforms.model_copy(update={"window_ns": window})
    rng, pieces = np.random.default_rng(config.folds.seed), list[Pulses]()
    for traces in selected.traces(rows):
        first = sum(map(len, pieces))
        traces = equalised(traces, labels[first : first + len(traces)], failed, response, rng)
        pieces.append(
            prepare(
                traces,
                measure(traces, response, config.integration),
                response,
                waveforms,
                kev_per_pe,
                with_cells=use_cells(config.methods),
            )
        )
    pulses = Pulses.concatenate(pieces)
    bins = {
        low_kev: own
        for low_kev, high_kev in pairwise(config.energy_bins_kev)
        if len(own := np.flatnonzero((pulses.energy_kev >= low_kev) & (pulses.energy_kev < high_kev)))
        and np.bincount(labels[own], minlength=2).min() >= config.min_events_per_class
    }
    folds = fold_of(selected.table["run"][rows], selected.table["timestamp_ns"][rows], config.folds)
    settings = {name: getattr(config, name, None) for name in config.methods}
    arrays: dict[str, np.ndarray] = {}
    for (low_kev, own), scores in zip(
        bins.items(), scores_by_bin(pulses, labels, folds, list(bins.values()), settings), strict=True
    ):
        of_methods = {
            f"{name}/{part}": getattr(found, part)
            for name, found in scores.items()
            for part in ("held_out", "jitter")
        }
        weights = EnergyMatching.fit(pulses.energy_kev[own], labels[own], pulses.log_gain[own]).weights
        arrays |= grouped(json.dumps(low_kev), {"label": labels[own], "weight": weights, **of_methods})
    return arrays


def run(job: Job) -> None:
    response, sigma = read_response(job.path("response")), job.config.evaluation.check_sigma
    differences = [
        Difference(**own) for own in read_json(job.path("differences"), "run_conditions")["differences"]
    ]
    failed = unlike(differences, sigma)
    record = job.provenance.record("matched", check=asdict(conditions_check(differences, response, sigma)))
    write_arrays(job.output("scores"), _matched_scores(job, failed, response) if failed else {}, record)
