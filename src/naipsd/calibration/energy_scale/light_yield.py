"""A crystal's energy scale and light yield, from source runs or from a figure that is given."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.energy_scale.efficiency import Efficiency
from naipsd.calibration.energy_scale.scale import calibrate
from naipsd.calibration.energy_scale.spectrum import Spectrum, running_time_s, spectrum_of_charges
from naipsd.core.errors import InputError
from naipsd.core.table import Table, take
from naipsd.pulses.pileup_flag import is_trusted
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.calibration import Calibration

SOURCE_COLUMNS = ["timestamp_ns", "charge_pe", "saturated", "pileup", "hardware_pileup"]


def source_spectrum(run: str, source: str, events: Table, has_times: bool) -> Spectrum:
    """The spectrum without piled-up events, whose fraction is taken off the live time too."""
    time_s = running_time_s(events["timestamp_ns"]) if has_times else None
    software_flag = events["pileup"]
    hardware_flag = events["hardware_pileup"]
    piled_up = software_flag | (hardware_flag & is_trusted(hardware_flag, software_flag))
    kept = take(events, ~piled_up)
    live_time_s = time_s * len(kept["charge_pe"]) / len(piled_up) if time_s else None
    return spectrum_of_charges(source, kept["charge_pe"], f"run {run}", kept["saturated"], live_time_s)


def afterpulse_factor(runs: Iterable[RunConditions]) -> float:
    """The charge with afterpulses over that without (docs/conditions.md, equation 17).

    Bright light hides some of them, so the largest factor among the runs is taken.
    """
    fits = [run.afterpulses for run in runs if run.afterpulses]
    return 1 + max((fit["probability"] * fit["size_pe"] for fit in fits), default=0.0)


def _as_given(
    given: Calibration, response: CrystalResponse, efficiency: Efficiency | None, afterpulses: float
) -> dict[str, Any]:
    pe_per_kev = given.light_yield_pe_per_kev
    if pe_per_kev and not response.knows_photoelectron:
        raise InputError(
            "calibration.light_yield_pe_per_kev: gives no energy scale here, because no single photoelectron "
            "can be resolved; give calibration.kev_per_adc or source runs instead"
        )
    if not pe_per_kev:
        charge_adc = np.mean([pmt.charge_adc for pmt in response.pmts])
        pe_per_kev = 1 / float(charge_adc * (given.kev_per_adc or np.nan))
    collected_fraction = efficiency.at(pe_per_kev * given.reference_energy_kev) if efficiency else 1.0
    # A light yield counts all the light; a scale in ADC counts is one of the charge as integrated.
    if given.light_yield_pe_per_kev:
        kev_per_pe = 1 / (pe_per_kev * collected_fraction * afterpulses)
    else:
        kev_per_pe = 1 / pe_per_kev
    return {
        "kev_per_unit": kev_per_pe,
        "kev_per_unit_error": None,
        "anchor_kev": given.anchor_kev,
        "collected_share": collected_fraction,
        "peaks": [],
    }


def calibrate_crystal(
    spectra: list[Spectrum],
    settings: Calibration,
    response: CrystalResponse,
    efficiency: Efficiency | None,
    afterpulses: float = 1.0,
) -> dict[str, Any]:
    """What calibration.json holds: the scale, and the light yield (docs/calibration.md, equation 10).

    Without spectra, the scale is the one that the settings give.
    """
    if spectra:
        scale = calibrate(spectra, settings, efficiency).to_dict()
    else:
        scale = _as_given(settings, response, efficiency, afterpulses)
    kev_per_pe = scale["kev_per_unit"]
    error = scale["kev_per_unit_error"]
    # The integration's threshold misses some of the light, which the yield has to count all the same.
    pe_per_kev = 1 / (kev_per_pe * scale["collected_share"] * afterpulses)
    light_yield: dict[str, Any] = {
        "unit": "photoelectrons",
        "light_yield_pe_per_kev": pe_per_kev,
        "light_yield_error_pe_per_kev": error and pe_per_kev * error / kev_per_pe,
    }
    if not response.knows_photoelectron:
        light_yield = dict.fromkeys(light_yield) | {"unit": "summed ADC counts"}
    return light_yield | scale
