"""What the search for photoelectrons derives from a PMT's response: a filter, its levels and tables.

docs/photoelectron.md gives the method, under "Finding photoelectrons in a trace".
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from naipsd.pulses.count_tables import (
    CHARGE_BINS,
    LONGEST_WIDTHS,
    MAX_CHARGE_PE,
    MAX_RATE,
    MAX_SHARPNESS,
    RATE_BINS,
    RESOLVED_WIDTHS,
    SHARPNESS_BINS,
    CountTables,
    count_tables,
)
from naipsd.pulses.response import PmtResponse
from naipsd.pulses.shaping import (
    TAPS_PER_PASS,
    Filter,
    pulse_width_samples,
    restoring_filter,
    short_filter,
    white_noise_pe,
)

# All constants here are choices. Stored models rest on them, so none may change.

# Each level is the higher of so many noise widths and a fraction of the filtered photoelectron's height.
# The fractions are needed because a pulse between two samples leaves a ripple even without noise.
_PEAK_SIGMA = 3.5
_PEAK_FRACTION = 0.15
_EDGE_SIGMA = 0.5
_EDGE_FRACTION = 0.02
_VALLEY_SIGMA = 1.5
_VALLEY_FRACTION = 0.08

# A peak is noise if its charge is under so many noise widths, or under the lowest cut. The highest cut would
# lose many photoelectrons if it were raised, so from there on a higher peak level has to reject the noise.
_CHARGE_SIGMA = 5.5
_LOWEST_CHARGE_CUT_PE = 0.15
_HIGHEST_CHARGE_CUT_PE = 0.4
_NOISY_PEAK_SIGMA = 4.4
# After the restoring filter the peak level rejects the noise, and the charge cut what is left of echoes.
_RESTORED_PEAK_SIGMA = 4.0
_RESTORED_CHARGE_CUT_PE = 0.25

_NEIGHBOURHOOD_NS = 60.0  # the rate of light is measured this far to each side of a peak
_MIN_CHARGE_SPREAD = 0.1
_SHARPNESS_SCATTER_PER_NOISE = 4.0


class PeakLimits(NamedTuple):
    """How a filtered trace is cut into peaks. Levels are in photoelectrons per sample."""

    peak_level: float  # a peak has to reach this
    edge_level: float  # and ends where it falls to this
    valley_depth: float  # a valley this deep divides it
    min_charge_pe: float
    max_samples: float


class TableScales(NamedTuple):
    """How a peak's properties turn into indices of the `CountTables`."""

    neighbourhood_samples: float
    squared_rate_bins_per_pe: float  # times the charge in the neighbourhood, it is the index squared
    bins_per_sharpness: float
    bins_per_pe: float


@dataclass(frozen=True)
class Finder:
    taps: np.ndarray  # of the filter, for raw samples less their baseline, as (passes, `TAPS_PER_PASS`)
    taps_before: int  # how many of them lie on earlier samples than the one that they make
    limits: PeakLimits
    tables: CountTables
    scales: TableScales


def _peak_limits(shaping: Filter, peak_sigma: float, min_charge_pe: float) -> PeakLimits:
    height = float(shaping.photoelectron.max())
    return PeakLimits(
        peak_level=max(peak_sigma * shaping.noise, _PEAK_FRACTION * height),
        edge_level=max(_EDGE_SIGMA * shaping.noise, _EDGE_FRACTION * height),
        valley_depth=max(_VALLEY_SIGMA * shaping.noise, _VALLEY_FRACTION * height),
        min_charge_pe=min_charge_pe,
        max_samples=LONGEST_WIDTHS * shaping.width_samples,
    )


def _table_scales(shaping: Filter, limits: PeakLimits, sample_ns: float) -> TableScales:
    width_samples = shaping.width_samples
    photoelectron = shaping.photoelectron
    lone_peak = photoelectron[photoelectron > min(limits.edge_level, photoelectron.max() / 2)]
    neighbourhood_samples = max(_NEIGHBOURHOOD_NS / sample_ns, 4 * RESOLVED_WIDTHS * width_samples)
    return TableScales(
        neighbourhood_samples=neighbourhood_samples,
        squared_rate_bins_per_pe=RATE_BINS**2 / MAX_RATE * width_samples / (2 * neighbourhood_samples),
        bins_per_sharpness=float(
            SHARPNESS_BINS / MAX_SHARPNESS * lone_peak.sum() ** 2 / (lone_peak @ lone_peak)
        ),
        bins_per_pe=CHARGE_BINS / MAX_CHARGE_PE,
    )


@lru_cache(maxsize=8)
def finder_for(pmt: PmtResponse, sample_ns: float) -> Finder:
    if pmt.distortion:
        shaping = restoring_filter(pmt, pmt.distortion)
        limits = _peak_limits(shaping, _RESTORED_PEAK_SIGMA, _RESTORED_CHARGE_CUT_PE)
        spread = pmt.distortion.peak_spread
    else:
        shaping = short_filter(pmt)
        summed_samples = 4 * max(shaping.width_samples, pulse_width_samples(pmt))
        charge_noise_pe = float(white_noise_pe(pmt) * np.sqrt(summed_samples))
        min_charge_pe = min(
            max(_CHARGE_SIGMA * charge_noise_pe, _LOWEST_CHARGE_CUT_PE), _HIGHEST_CHARGE_CUT_PE
        )
        peak_sigma = _PEAK_SIGMA if min_charge_pe < _HIGHEST_CHARGE_CUT_PE else _NOISY_PEAK_SIGMA
        limits = _peak_limits(shaping, peak_sigma, min_charge_pe)
        spread = float(np.hypot(pmt.charge_spread, charge_noise_pe))

    sharpness_scatter_pe = _SHARPNESS_SCATTER_PER_NOISE * shaping.noise * np.sqrt(shaping.width_samples)
    tables = count_tables(max(spread, _MIN_CHARGE_SPREAD), sharpness_scatter_pe)
    taps = (shaping.taps * pmt.readout.sign / pmt.charge_adc).astype(np.float32)
    scales = _table_scales(shaping, limits, sample_ns)
    return Finder(taps.reshape(-1, TAPS_PER_PASS), shaping.taps_before, limits, tables, scales)
