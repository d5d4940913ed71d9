"""Rule model."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.protocol import State
from naipsd.model import Model, ModelBin
from naipsd.search.efficiency import doubts, lost_to_crystal_cuts
from naipsd.search.noise_filter import NOISE_CUT, NoiseFilter
from naipsd.selection.table import Table, join
from naipsd.settings.methods import METHODS
from naipsd.stages.bin_results import bin_results
from naipsd.storage.bins import EnergyBin, Trained
from naipsd.storage.crystal import read_kev_per_pe, read_response, read_trusts_pileup
from naipsd.storage.modelfile import write_model
from naipsd.storage.plainfiles import open_arrays, read_csv, read_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job


def _held_out(bin_: EnergyBin, trained: dict[str, Trained], noise_scores: np.ndarray) -> Table:
    labels, pulses, noise_score = bin_.events["label"], bin_.pulses, noise_scores[bin_.events["row"]]
    return {
        "label": labels.astype(np.int8),
        "energy_kev": pulses.energy_kev,
        "weight": EnergyMatching.fit(pulses.energy_kev, labels, pulses.log_gain).weights,
        "noise_score": noise_score,
        "scintillation": noise_score < NOISE_CUT,
        **{name: method.scores["label"].held_out for name, method in trained.items()},
    }


def _conditions_matched(path: Path, low_kev: float, methods: list[str]) -> Table:
    """Nothing if the runs are alike; and no rows if they are not, but the bin could not be matched."""
    with open_arrays(path, "matched") as stored:
        if stored.record["check"]["passed"]:
            return {}
        own = stored.group(json.dumps(low_kev))
    keys = {"label": "label", "weight": "weight"} | {name: f"{name}/held_out" for name in methods}
    return {name: own.get(key, np.zeros(0)) for name, key in keys.items()}


def _lost(path: Path, nuclear_runs: list[str]) -> Table:
    usable = not read_json(path.with_suffix(".json"), "cut")["details"].get("problem")
    return join([lost_to_crystal_cuts(piece, usable, nuclear_runs) for piece in iterate_tree(path, "events")])


def run(job: Job) -> None:
    config, points = job.config, read_csv(job.path("working_points"))
    with open_arrays(job.path("filter"), "filter") as stored:
        state = stored.group("state")
        noise_scores = stored["noise_score"] if state else np.zeros(0)
    shares = {
        float(row["e_low_kev"]): (float(row["labelled_share"]), float(row["labelled_error"]))
        for row in read_csv(job.path("purity"))
    }
    pooled: dict[str, State] = {}
    bins = []
    for bin_, trained in bin_results(job):
        waveforms = config.waveforms.model_copy(update={"window_ns": bin_.pulses.window_ns})
        if trained:
            states = {
                name: pooled.setdefault(name, method.state) if METHODS[name].pooled else method.state
                for name, method in trained.items()
            }
            thresholds: dict[str, dict[float, float]] = {name: {} for name in states}
            for row in points:
                if float(row["e_low_kev"]) == bin_.low_kev:
                    thresholds[row["method"]][float(row["target_acceptance"])] = float(row["threshold"])
            held_out = _held_out(bin_, trained, noise_scores)
            matched = _conditions_matched(job.path("matched"), bin_.low_kev, list(trained))
            edges = bin_.low_kev, bin_.high_kev
            bins.append(ModelBin(*edges, states, thresholds, held_out, *shares[bin_.low_kev], matched))
    model = Model(
        job.outputs["model"],
        read_response(job.path("response")),
        read_kev_per_pe(job.path("calibration")),
        config.integration,
        waveforms,
        config.cuts.max_asymmetry,
        bins,
        job.provenance.record("model"),
        NoiseFilter.load(state) if bins else None,
        nuclear_side={row["method"]: row["nuclear_side"] for row in points},
        anchor_kev=config.calibration.anchor_kev,
        hardware_pileup=read_trusts_pileup(job.paths("summaries")),
    )
    lost = join([_lost(path, job.params["nuclear_runs"]) for path in job.paths("cuts")])
    model = replace(model, efficiency=model.measure_efficiency(lost))
    for doubt in doubts(model.efficiency, config.search.acceptance):
        warnings.warn(doubt, DataWarning, stacklevel=1)
    write_model(job.output("model"), model)
