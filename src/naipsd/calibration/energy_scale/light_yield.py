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
    """Without pile-up, whose share of the events is taken off the live time too."""
    time_s = running_time_s(events["timestamp_ns"]) if has_times else None
    seen, flagged = events["pileup"], events["hardware_pileup"]
    events = take(events, ~seen & ~(flagged & is_trusted(flagged, seen)))
    live_time_s = time_s and time_s * len(events["charge_pe"]) / len(seen)
    return spectrum_of_charges(source, events["charge_pe"], f"run {run}", events["saturated"], live_time_s)


def afterpulse_factor(runs: Iterable[RunConditions]) -> float:
    """Charge with afterpulses over charge without. Bright light hides some, so the clearest run counts."""
    found = [run.afterpulses for run in runs]
    return 1 + max((own["probability"] * own["size_pe"] for own in found if own), default=0.0)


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
    share = efficiency.at(pe_per_kev * given.reference_energy_kev) if efficiency else 1.0
    # A light yield counts all the light; a scale in ADC counts is one of the charge as integrated.
    kev_per_pe = 1 / (pe_per_kev * share * afterpulses) if given.light_yield_pe_per_kev else 1 / pe_per_kev
    scale = {"kev_per_unit": kev_per_pe, "kev_per_unit_error": None, "anchor_kev": given.anchor_kev}
    return scale | {"collected_share": share, "peaks": []}


def calibrate_crystal(
    spectra: list[Spectrum],
    settings: Calibration,
    response: CrystalResponse,
    efficiency: Efficiency | None,
    afterpulses: float = 1.0,
) -> dict[str, Any]:
    """What calibration.json holds. Without spectra, the scale is the one that the settings give."""
    if spectra:
        scale = calibrate(spectra, settings, efficiency).to_dict()
    else:
        scale = _as_given(settings, response, efficiency, afterpulses)
    kev_per_pe, error = scale["kev_per_unit"], scale["kev_per_unit_error"]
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
