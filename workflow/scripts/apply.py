"""Rule apply."""

from dataclasses import replace

from naipsd.model.applying import for_detector, for_run, scored_events
from naipsd.storage.applied import write_applied
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.modelfile import load_model
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    hits = crystal_run(job, job.wildcards["run"])
    scale_of_this_detector = None
    if job.inputs["calibration"]:
        scale_of_this_detector = read_response(job.path("response")), read_kev_per_pe(job.path("calibration"))
    trained = load_model(job.path("model"))
    model = for_detector(
        trained, job.config, scale_of_this_detector, hits.first_traces, simulated=job.simulated
    )
    conditions = read_conditions(job.path("conditions"))
    model = replace(model, kev_per_pe=model.kev_per_pe / conditions.applied_light)
    model = for_run(model, trained.kev_per_pe, hits.spread_events(), conditions, job.config.methods)
    tables = scored_events(model, hits.events(), conditions, job.config.methods, job.threads)
    write_applied(job.output("scores"), tables, model, hits, job.path("conditions"), job.provenance)
