"""Rule survey."""

from naipsd.calibration.conditions import measure_conditions
from naipsd.calibration.following.survey import Survey, line_spectrum
from naipsd.calibration.transfer import corrections, transfer_response
from naipsd.settings.pulses import Integration
from naipsd.storage.crystal import read_kev_per_pe, read_model_calibration, read_response_for
from naipsd.storage.surveys import write_survey
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def _energy_scale(job: Job) -> tuple[Integration, float]:
    """How the charge is integrated, and the keV per photoelectron, as the rule apply has them."""
    if job.inputs["calibration"]:
        return job.config.integration, read_kev_per_pe(job.path("calibration"))
    model = read_model_calibration(job.path("model"))
    return model.integration, model.kev_per_pe


def run(job: Job) -> None:
    hits = crystal_run(job, job.wildcards["run"])
    if job.inputs["response"]:
        response = read_response_for(job.path("response"), job.paths("model"))
        model_version = None
    else:
        model = read_model_calibration(job.path("model"))
        response = model.response
        model_version = model.format_version
    response = transfer_response(response, hits.first_traces(), hits.pmts, hits.digitiser)
    conditions = measure_conditions(hits.spread_events(), response)

    spectrum = None
    if line_kev := job.config.search.line_kev:
        applied = corrections(conditions, response, job.config.calibration.follow_gain, model_version)
        chunks = (applied.attached(events.traces, events.timestamp_ns) for events in hits.events())
        integration, kev_per_pe = _energy_scale(job)
        spectrum = line_spectrum(chunks, response, integration, kev_per_pe, line_kev)
    survey = Survey(hits.name, response, model_version, conditions, spectrum)
    write_survey(job.output("survey"), survey, job.provenance)
