"""Rule model."""

from functools import partial

import numpy as np

from naipsd.core.labels import ELECTRON
from naipsd.core.table import Table, join
from naipsd.model.building import with_bins, with_control_bins, with_efficiency
from naipsd.model.scoring import Model
from naipsd.search.efficiency import lost_to_crystal_cuts
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_trusts_pileup
from naipsd.storage.filterfile import read_filter
from naipsd.storage.matched import read_matched
from naipsd.storage.modelfile import write_model
from naipsd.storage.plainfiles import read_csv, read_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.inputs.bin_results import bin_results
from naipsd.workflow.inputs.selected_pulses import preparation_of, selected_of
from naipsd.workflow.job import Job


def _lost_to_cuts(job: Job) -> Table:
    """The tagged events that the cuts on the crystal removed, of all pairs."""
    nuclear_runs = job.params["nuclear_runs"]
    tables = []
    for cuts, summary in zip(job.paths("cuts"), job.paths("summaries"), strict=True):
        usable = not read_json(summary, "cut")["details"].get("problem")
        tables += [
            lost_to_crystal_cuts(piece, usable, nuclear_runs) for piece in iterate_tree(cuts, "events")
        ]
    return join(tables)


def _afterglow_hz(job: Job, tagged: Table) -> float:
    """The mean over the tagged electron recoils."""
    by_run = np.array([read_conditions(path).measured_afterglow_hz for path in job.paths("conditions")])
    run_of_event = tagged["source"][tagged["label"] == ELECTRON]
    return float(by_run[run_of_event].sum() / max(len(run_of_event), 1))


def run(job: Job) -> None:
    config = job.config
    preparation = preparation_of(job)
    selected = selected_of(job)
    noise_filter, noise_scores = read_filter(job.path("filter"))
    model = Model(
        job.outputs["model"],
        **vars(preparation),
        max_asymmetry=config.cuts.max_asymmetry,
        bins=[],
        provenance=job.provenance.record("model"),
        noise_filter=noise_filter,
        anchor_kev=config.calibration.anchor_kev,
        hardware_pileup=read_trusts_pileup(job.paths("summaries")),
        afterglow_hz=_afterglow_hz(job, selected.table),
    )
    working_points = read_csv(job.path("working_points"))
    purity = read_csv(job.path("purity"))
    matched = read_matched(job.path("matched"))
    model = with_bins(model, config.methods, bin_results(job), working_points, purity, matched, noise_scores)
    pulses_of = partial(selected.pulses, preparation=preparation, with_photons=False)
    model = with_control_bins(model, selected.table, noise_scores, pulses_of)
    model = with_efficiency(model, _lost_to_cuts(job), config.search.acceptance)
    write_model(job.output("model"), model)
