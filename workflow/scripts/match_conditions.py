"""Rule match_conditions."""

from naipsd.core.table import take
from naipsd.evaluation.conditions import Difference, conditions_check, unlike
from naipsd.evaluation.matched import Matched, matched_bins
from naipsd.storage.matched import write_matched
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.inputs.selected_pulses import preparation_of, selected_of
from naipsd.workflow.job import Job

_MOST_SAMPLES = 40_000_000  # of each class; bounds the memory


def run(job: Job) -> None:
    stored = read_json(job.path("differences"), "run_conditions")
    differences = [Difference(**fields) for fields in stored["differences"]]
    sigma = job.config.evaluation.check_sigma
    preparation = preparation_of(job)
    bins = {}
    if failed := unlike(differences, sigma):
        selected = selected_of(job)
        rows = selected.even_sample(_MOST_SAMPLES)
        events = take(selected.table, rows)
        bins = matched_bins(failed, events, selected.traces(rows), preparation, job.config)
    matched = Matched(conditions_check(differences, preparation.response, sigma), bins)
    write_matched(job.output("scores"), matched, job.provenance)
