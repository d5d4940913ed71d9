"""Rule train_filter."""

from naipsd.search.training import train_filter
from naipsd.storage.filterfile import write_filter
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.inputs.selected_pulses import preparation_of, selected_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config = job.config
    selected = selected_of(job)
    noise = {name: crystal_run(job, name).events() for name in job.params["noise_runs"]}
    noise_filter, held_out = train_filter(
        selected.table, selected.traces, noise, preparation_of(job), config.folds, config.search.acceptance
    )
    write_filter(job.output("filter"), noise_filter, held_out, job.provenance)
