"""Rule calibrate."""

from pathlib import Path
from typing import Any

import numpy as np

from naipsd.calibration.efficiency import measure_efficiency
from naipsd.calibration.scale import calibrate
from naipsd.calibration.spectrum import spectrum_of_charges
from naipsd.pulses.response import CrystalResponse
from naipsd.stages.crystal_runs import sample_traces
from naipsd.storage.crystal import read_response
from naipsd.storage.plainfiles import write_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job


def _charges_pe(path: Path) -> np.ndarray:
    pieces = iterate_tree(path, "events", ["charge_pe", "saturated", "pileup"])
    return np.concatenate([piece["charge_pe"][~piece["saturated"] & ~piece["pileup"]] for piece in pieces])


def _from_sources(job: Job, response: CrystalResponse) -> dict[str, Any]:
    sources = dict(job.facts["runs"])
    spectra = [
        spectrum_of_charges(source, _charges_pe(path), f"run {run}")
        for (run, source), path in zip(sources.items(), job.paths("events"), strict=True)
    ]
    traces = sample_traces(job, {run: job.paths(f"hits/{run}") for run in sources})
    efficiency = measure_efficiency(traces, response, job.config.integration)
    return calibrate(spectra, job.config.calibration, efficiency).to_dict()


def _as_given(job: Job, response: CrystalResponse) -> dict[str, Any]:
    given = job.config.calibration
    if given.kev_per_adc:
        kev_per_pe = given.kev_per_adc * float(np.mean([pmt.charge_adc for pmt in response.pmts]))
    else:
        kev_per_pe = 1 / (given.light_yield_pe_per_kev or np.nan)
    return {"kev_per_unit": kev_per_pe, "kev_per_unit_error": None, "peaks": []}


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    scale = _from_sources(job, response) if job.facts["runs"] else _as_given(job, response)
    kev_per_pe, error = scale["kev_per_unit"], scale["kev_per_unit_error"]
    light_yield = {
        "unit": "photoelectrons",
        "light_yield_pe_per_kev": 1 / kev_per_pe,
        "light_yield_error_pe_per_kev": error and error / kev_per_pe**2,
    }
    write_json(job.output("calibration"), light_yield | scale | job.provenance.record("calibration"))
