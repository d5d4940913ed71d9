"""Counts per kilogram, day and keV."""

import math
from collections.abc import Sequence

from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.tally import RunTally

SECONDS_PER_DAY = 86_400.0


def rate_dru(
    events: float, exposure_kg_s_kev: float, efficiency: float = 1.0, efficiency_error: float = 0.0
) -> tuple[float, float, float]:
    """The rate, its whole error, and the part of that from counting. No events have the error of one."""
    if not exposure_kg_s_kev * efficiency > 0:
        return math.nan, math.nan, math.nan
    per_event = SECONDS_PER_DAY / (exposure_kg_s_kev * efficiency)
    rate, counting = events * per_event, math.sqrt(max(events, 1)) * per_event
    return rate, math.hypot(counting, rate * efficiency_error / efficiency), counting


def rate_rows(
    tally: RunTally, bins_kev: Sequence[tuple[float, float]], efficiencies: Sequence[Row], mass_kg: float
) -> list[Row]:
    """Scintillation takes the electron recoils' efficiency, and a working point the nuclear recoils'."""
    rows = []
    for known in efficiencies:
        selection, low_kev, high_kev = known["selection"], known["e_low_kev"], known["e_high_kev"]
        recoil = "electron" if selection == SCINTILLATION else "nuclear"
        if known["recoil"] == recoil and f"events/{selection}" in tally.counts:
            events = int(tally.counts[f"events/{selection}"][bins_kev.index((low_kev, high_kev))])
            exposure = mass_kg * tally.live_s * (high_kev - low_kev)
            rate, error, counting = rate_dru(events, exposure, known["efficiency"], known["error"])
            rows.append(
                {"run": tally.run, "e_low_kev": low_kev, "e_high_kev": high_kev, "selection": selection}
                | {"events": events, "live_time_s": tally.live_s, "efficiency": known["efficiency"]}
                | {"rate_dru": rate, "rate_error_dru": error, "counting_error_dru": counting}
                | {"efficiency_error": known["error"], "efficiency_of": recoil}
            )
    return rows
