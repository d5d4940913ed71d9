"""Rule collect."""

from naipsd.core.table import take
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_response
from naipsd.storage.fetching import fetch_traces
from naipsd.storage.plainfiles import open_arrays
from naipsd.storage.selected import write_selected
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    conditions = read_conditions(job.path("conditions"))
    with open_arrays(job.path("selected"), "listed") as stored:
        events = take(stored.group("events"), stored["events/run"] == job.wildcards["run"])
    chunks = fetch_traces(job.paths("hits"), events.pop("part"), events.pop("entry"), response, conditions)
    n_pmts = len(response.pmts)
    write_selected(job.output("table"), job.output("traces"), events, chunks, n_pmts, job.provenance)
