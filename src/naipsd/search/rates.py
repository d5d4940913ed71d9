"""Rates in dru: counts per kilogram, day and keV."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from naipsd.core.curve import Curve
from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.tally import RunTally

SECONDS_PER_DAY = 86_400.0


class Rate(NamedTuple):
    dru: float
    error_dru: float  # with the efficiency's error
    counting_error_dru: float  # without it


def rate_dru(
    events: float, exposure_kg_s_kev: float, efficiency: float = 1.0, efficiency_error: float = 0.0
) -> Rate:
    """The efficiency-corrected rate with Poisson errors (docs/runs-method.md, equation 4).

    A count of zero is given the error of one event. Without exposure or efficiency, all are NaN.
    """
    if not exposure_kg_s_kev * efficiency > 0:
        return Rate(math.nan, math.nan, math.nan)
    dru_per_event = SECONDS_PER_DAY / (exposure_kg_s_kev * efficiency)
    dru = events * dru_per_event
    counting_error_dru = math.sqrt(max(events, 1)) * dru_per_event
    error_dru = math.hypot(counting_error_dru, dru * efficiency_error / efficiency)
    return Rate(dru, error_dru, counting_error_dru)


def rate_rows(
    tally: RunTally,
    bins_kev: Sequence[tuple[float, float]],
    efficiencies: Sequence[Row],
    mass_kg: float,
    trigger: Curve | None = None,
) -> list[Row]:
    """The rates of one run, from the rows of efficiency.csv.

    Scintillation takes the electron recoils' efficiency, and a working point takes the nuclear recoils'.
    Either is multiplied by the mean of the `trigger`'s efficiency over the bin.
    """
    rows = []
    for efficiency in efficiencies:
        selection = efficiency["selection"]
        recoil = "electron" if selection == SCINTILLATION else "nuclear"
        if efficiency["recoil"] != recoil or f"events/{selection}" not in tally.counts:
            continue
        low_kev = efficiency["e_low_kev"]
        high_kev = efficiency["e_high_kev"]
        bin_index = bins_kev.index((low_kev, high_kev))
        events = int(tally.counts[f"events/{selection}"][bin_index])
        exposure_kg_s_kev = mass_kg * tally.live_s * (high_kev - low_kev)
        triggered = 1.0
        if trigger:
            (triggered,) = trigger.means(np.array([low_kev, high_kev]), "energy_bins_kev")
        total_efficiency = triggered * efficiency["efficiency"]
        total_error = triggered * efficiency["error"]
        rate = rate_dru(events, exposure_kg_s_kev, total_efficiency, total_error)
        rows.append(
            {
                "run": tally.run,
                "e_low_kev": low_kev,
                "e_high_kev": high_kev,
                "selection": selection,
                "events": events,
                "live_time_s": tally.live_s,
                "efficiency": total_efficiency,
                "rate_dru": rate.dru,
                "rate_error_dru": rate.error_dru,
                "counting_error_dru": rate.counting_error_dru,
                "efficiency_error": total_error,
                "efficiency_of": recoil,
                "trigger_efficiency": triggered,
            }
        )
    return rows
