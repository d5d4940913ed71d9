"""Rule evaluate."""

from naipsd.evaluation.all_bins import FIRST_COLUMNS, evaluate_bins
from naipsd.storage.atomic import write_text
from naipsd.storage.graphs import write_roc
from naipsd.storage.matched import read_matched
from naipsd.storage.plainfiles import read_json, write_csv
from naipsd.storage.rootfiles import write_events
from naipsd.workflow.inputs.bin_results import bin_results, held_out_scores
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    evaluated = evaluate_bins(
        held_out_scores(job),
        bin_results(job),
        read_matched(job.path("matched")),
        job.config.methods,
        job.config.evaluation,
        job.params["neutron_runs"],
    )
    note = job.provenance.note
    write_roc(job.output("roc"), evaluated.roc, job.provenance)
    title = f"Selected events and their held-out scores{note}"
    write_events(job.output("scores"), evaluated.events, title, job.provenance.record("scores"))
    for name, rows in evaluated.tables.items():
        write_csv(job.output(name), FIRST_COLUMNS[name], rows, job.provenance)
    counted = read_json(job.path("calibration"), "calibration").get("counted", True)
    write_text(job.output("summary"), evaluated.summary(note, counted))
