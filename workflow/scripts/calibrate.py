"""Rule calibrate."""

from naipsd.calibration.energy_scale.efficiency import measure_efficiency
from naipsd.calibration.energy_scale.light_yield import (
    SOURCE_COLUMNS,
    afterpulse_factor,
    calibrate_crystal,
    source_spectrum,
)
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_response
from naipsd.storage.crystal_runs import sample_traces
from naipsd.storage.plainfiles import write_json
from naipsd.storage.rootfiles import read_events
from naipsd.workflow.inputs.crystal_runs import crystal_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    spectra = []
    for (name, source), path in zip(job.params["runs"], job.paths("events"), strict=True):
        events = read_events(path, SOURCE_COLUMNS)
        spectra.append(source_spectrum(name, source, events, crystal_run(job, name).has_times()))
    traces = sample_traces([crystal_run(job, name) for name in job.params["sampled"]])
    efficiency = measure_efficiency(traces, response, job.config.integration)
    afterpulses = afterpulse_factor(map(read_conditions, job.paths("conditions")))
    scale = calibrate_crystal(spectra, job.config.calibration, response, efficiency, afterpulses)
    record = job.provenance.record("calibration", counted=response.counted)
    write_json(job.output("calibration"), scale | record)
