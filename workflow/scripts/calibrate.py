"""Rule calibrate."""

from pathlib import Path
from typing import Any

import numpy as np

from naipsd.calibration.efficiency import Efficiency, measure_efficiency
from naipsd.calibration.scale import calibrate
from naipsd.calibration.spectrum import Spectrum, running_time_s, spectrum_of_charges
from naipsd.core.errors import InputError
from naipsd.pulses.response import CrystalResponse
from naipsd.selection.pileup import is_trusted
from naipsd.selection.table import join, take
from naipsd.stages.crystal_runs import parts_of, sample_traces
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_response
from naipsd.storage.hitfile import HitFile
from naipsd.storage.plainfiles import write_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job


def _spectrum(job: Job, run: str, source: str, path: Path) -> Spectrum:
    columns = ["timestamp_ns", "charge_pe", "saturated", "pileup", "hardware_pileup"]
    events = join(list(iterate_tree(path, "events", columns)))
    with HitFile(parts_of(job, [run])[run][0]) as hits:
        time_s = None if hits.made_up_times else running_time_s(events["timestamp_ns"])
    seen, flagged = events["pileup"], events["hardware_pileup"]
    events = take(events, ~seen & ~(flagged & is_trusted(flagged, seen)))
    live_time_s = time_s and time_s * len(events["charge_pe"]) / len(seen)
    return spectrum_of_charges(source, events["charge_pe"], f"run {run}", events["saturated"], live_time_s)


def _efficiency(job: Job, response: CrystalResponse) -> Efficiency | None:
    traces = sample_traces(job, parts_of(job, job.params["sampled"]))
    return measure_efficiency(traces, response, job.config.integration)


def _echo(job: Job) -> float:
    """Charge with afterpulses over charge without. Bright light hides some, so the clearest run counts."""
    found = [read_conditions(path).afterpulses for path in job.paths("conditions")]
    return 1 + max((own["probability"] * own["size_pe"] for own in found if own), default=0.0)


def _from_sources(job: Job, response: CrystalResponse) -> dict[str, Any]:
    spectra = [
        _spectrum(job, run, source, path)
        for (run, source), path in zip(job.params["runs"], job.paths("events"), strict=True)
    ]
    return calibrate(spectra, job.config.calibration, _efficiency(job, response)).to_dict()


def _as_given(job: Job, response: CrystalResponse) -> dict[str, Any]:
    given, efficiency = job.config.calibration, _efficiency(job, response)
    pe_per_kev = given.light_yield_pe_per_kev
    if pe_per_kev and not response.knows_photoelectron:
        raise InputError(
            "calibration.light_yield_pe_per_kev: gives no energy scale here, because no single photoelectron "
            "can be resolved; give calibration.kev_per_adc or source runs instead"
        )
    if not pe_per_kev:
        pe_per_kev = 1 / float(
            np.mean([pmt.charge_adc for pmt in response.pmts]) * (given.kev_per_adc or np.nan)
        )
    share = efficiency.at(pe_per_kev * given.reference_energy_kev) if efficiency else 1.0
    # A light yield counts all the light; a scale in ADC counts is one of the charge as integrated.
    kev_per_pe = 1 / (pe_per_kev * share * _echo(job)) if given.light_yield_pe_per_kev else 1 / pe_per_kev
    scale = {"kev_per_unit": kev_per_pe, "kev_per_unit_error": None, "anchor_kev": given.anchor_kev}
    return scale | {"collected_share": share, "peaks": []}


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    scale = _from_sources(job, response) if job.params["runs"] else _as_given(job, response)
    kev_per_pe, error = scale["kev_per_unit"], scale["kev_per_unit_error"]
    # The integration's threshold misses some of the light, which the yield has to count all the same.
    pe_per_kev = 1 / (kev_per_pe * scale["collected_share"] * _echo(job))
    light_yield: dict[str, Any] = {
        "unit": "photoelectrons",
        "light_yield_pe_per_kev": pe_per_kev,
        "light_yield_error_pe_per_kev": error and pe_per_kev * error / kev_per_pe,
    }
    if not response.knows_photoelectron:
        light_yield = dict.fromkeys(light_yield) | {"unit": "summed ADC counts"}
    write_json(
        job.output("calibration"),
        light_yield | scale | job.provenance.record("calibration", counted=response.counted),
    )
