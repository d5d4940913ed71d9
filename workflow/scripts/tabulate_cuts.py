"""Rule tabulate_cuts."""

from naipsd.selection.cuts_as_yaml import as_configuration
from naipsd.storage.atomic import write_text
from naipsd.storage.plainfiles import read_json, write_csv
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    summaries = [read_json(path, "cut") for path in job.paths("summaries")]
    write_text(job.output("settings"), as_configuration(summaries))
    flow = [{"pair": summary["pair"], **step} for summary in summaries for step in summary["flow"]]
    write_csv(job.output("flow"), ["pair", "cut", "events", "nuclear", "electron"], flow, job.provenance)
