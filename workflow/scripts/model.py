"""Rule model."""

from pathlib import Path

from naipsd.core.table import Table, join
from naipsd.model.building import with_bins, with_efficiency
from naipsd.model.scoring import Model
from naipsd.search.efficiency import lost_to_crystal_cuts
from naipsd.stages.bin_results import bin_results
from naipsd.stages.selected_pulses import preparation_of
from naipsd.storage.crystal import read_trusts_pileup
from naipsd.storage.filterfile import read_filter
from naipsd.storage.matched import read_matched
from naipsd.storage.modelfile import write_model
from naipsd.storage.plainfiles import read_csv, read_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job


def _lost(path: Path, nuclear_runs: list[str]) -> Table:
    usable = not read_json(path.with_suffix(".json"), "cut")["details"].get("problem")
    return join([lost_to_crystal_cuts(piece, usable, nuclear_runs) for piece in iterate_tree(path, "events")])


def run(job: Job) -> None:
    config, (noise_filter, noise_scores) = job.config, read_filter(job.path("filter"))
    model = Model(
        job.outputs["model"],
        **vars(preparation_of(job)),
        max_asymmetry=config.cuts.max_asymmetry,
        bins=[],
        provenance=job.provenance.record("model"),
        noise_filter=noise_filter,
        anchor_kev=config.calibration.anchor_kev,
        hardware_pileup=read_trusts_pileup(job.paths("summaries")),
    )
    points, purity = read_csv(job.path("working_points")), read_csv(job.path("purity"))
    model = with_bins(
        model, bin_results(job), points, purity, read_matched(job.path("matched")), noise_scores
    )
    lost = join([_lost(path, job.params["nuclear_runs"]) for path in job.paths("cuts")])
    write_model(job.output("model"), with_efficiency(model, lost, config.search.acceptance))
