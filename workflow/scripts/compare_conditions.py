"""Rule compare_conditions."""

from dataclasses import asdict

from naipsd.evaluation.conditions import compare_conditions
from naipsd.pulses.containers import Traces
from naipsd.storage.crystal import read_response
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.inputs.selected_pulses import selected_of
from naipsd.workflow.job import Job

_MOST_SAMPLES = 20_000_000  # of each class; bounds the memory


def run(job: Job) -> None:
    selected = selected_of(job)
    response = read_response(job.path("response"))
    rows = selected.even_sample(_MOST_SAMPLES)
    traces = Traces.concatenate(list(selected.traces(rows)))
    differences = compare_conditions(traces, selected.table["label"][rows], response, job.config.integration)
    record = job.provenance.record("run_conditions", differences=list(map(asdict, differences)))
    write_json(job.output("differences"), record)
