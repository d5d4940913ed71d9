"""A PMT's gain from filtered lone pulses, against a reference that allows for the light around them."""

from typing import NamedTuple

import numpy as np

from naipsd.pulses.containers import Traces
from naipsd.pulses.filtered_pulses import FilteredPulses, filter_threshold_pe, find_filtered_pulses
from naipsd.pulses.response import CrystalResponse, GainReference

# All constants here are choices.
_MIN_PULSES = 30  # with fewer, the error of their size is itself too uncertain
_BIWEIGHT_WIDTH = 0.45  # charges from 0.3 to 2.1 times the size count, so noise and afterpulses do not
_ITERATIONS = 12  # each leaves about a third of the distance to the solution
_ABOVE_THRESHOLD = np.linspace(0.005, 4, 800)  # in sizes: the nodes of the integrals over the charge
_DERIVATIVE_STEP = 0.02  # of the size's logarithm
_MAX_REFERENCE_ERROR = 0.02  # a worse reference would add more error to a gain than it takes out
_MAX_PILEUP_ERROR = 0.02  # about the size of the slope itself, so the same holds for this
# A run's spectrum moves its measured gain by about the first fraction, and by the second fraction of the
# correction for pile-up, which is not quite linear.
_GAIN_SYSTEMATIC = 0.004
_PILEUP_SYSTEMATIC = 0.2


class Estimate(NamedTuple):
    """Both are NaN if there were too few pulses."""

    value: float
    error: float


_UNKNOWN = Estimate(np.nan, np.nan)


def _biweight(ratio: np.ndarray) -> np.ndarray:
    """Tukey's function, of the root of a charge over the size. The root makes the peak symmetric."""
    distance = (np.sqrt(ratio) - 1) / _BIWEIGHT_WIDTH
    return np.where(np.abs(distance) < 1, distance * (1 - distance**2) ** 2, 0.0)


def _expected_biweight(threshold_ratio: float, gamma_shape: float) -> tuple[float, float]:
    """Its mean for a gamma distribution above a threshold, and how that rises with the logarithm of gain."""
    ratio = threshold_ratio + _ABOVE_THRESHOLD
    log_density = (gamma_shape - 1) * np.log(ratio) - gamma_shape * ratio
    density = np.exp(log_density - log_density.max())
    mean = np.average(_biweight(ratio), weights=density)
    covariance = np.average((_biweight(ratio) - mean) * ratio, weights=density)
    return float(mean), float(gamma_shape * covariance)


def log_size(charge_pe: np.ndarray, threshold_pe: float, charge_spread: float) -> Estimate:
    """The logarithm of the pulses' size, by an M-estimator of scale (docs/gain.md, equations 2 and 3)."""
    if len(charge_pe) < _MIN_PULSES:
        return _UNKNOWN
    gamma_shape = max(charge_spread, 0.1) ** -2

    def excess(size_pe: float) -> float:
        expected, _ = _expected_biweight(threshold_pe / size_pe, gamma_shape)
        return float(_biweight(charge_pe / size_pe).mean()) - expected

    size_pe = float(np.median(charge_pe))
    for _ in range(_ITERATIONS):  # Fisher scoring
        _, expected_slope = _expected_biweight(threshold_pe / size_pe, gamma_shape)
        if expected_slope <= 0 or size_pe < threshold_pe:  # the peak lies under the threshold
            return _UNKNOWN
        size_pe *= np.exp(np.clip(excess(size_pe) / expected_slope, -_BIWEIGHT_WIDTH, _BIWEIGHT_WIDTH))

    step = np.exp(_DERIVATIVE_STEP)
    slope = (excess(size_pe / step) - excess(size_pe * step)) / (2 * _DERIVATIVE_STEP)
    if slope <= 0:
        return _UNKNOWN
    error = _biweight(charge_pe / size_pe).std() / np.sqrt(len(charge_pe)) / slope
    return Estimate(float(np.log(size_pe)), float(error))


def _pileup_slope(pulses: FilteredPulses, threshold_pe: float, charge_spread: float) -> Estimate:
    """How the size's logarithm rises with the near light, by Wald's estimator (docs/gain.md, equation 4).

    The far bands make the groups. Groups by the near light itself would differ partly by its Poisson noise,
    which adds no charge, and the slope would come out too low.
    """
    is_busy = pulses.far > pulses.far.mean()
    busy = log_size(pulses.charge_pe[is_busy], threshold_pe, charge_spread)
    quiet = log_size(pulses.charge_pe[~is_busy], threshold_pe, charge_spread)
    if not np.isfinite(busy.value + quiet.value):
        return _UNKNOWN
    more_near = pulses.near[is_busy].mean() - pulses.near[~is_busy].mean()
    if more_near <= 0:
        return _UNKNOWN
    return Estimate((busy.value - quiet.value) / more_near, np.hypot(busy.error, quiet.error) / more_near)


def measure_reference(traces: Traces, index: int, response: CrystalResponse) -> GainReference | None:
    """The reference of the PMT at `index`, or None if these traces have too few lone pulses."""
    pmt = response.pmts[index]
    threshold_pe = filter_threshold_pe(traces, index, pmt)
    pulses = find_filtered_pulses(traces, index, response.pmts, response.sample_ns, threshold_pe)
    size = log_size(pulses.charge_pe, threshold_pe, pmt.charge_spread)
    if not size.error < _MAX_REFERENCE_ERROR:
        return None
    slope = _pileup_slope(pulses, threshold_pe, pmt.charge_spread)
    if not slope.error < _MAX_PILEUP_ERROR:
        slope = Estimate(0.0, _MAX_PILEUP_ERROR)
    return GainReference(
        threshold_pe=threshold_pe,
        size_pe=float(np.exp(size.value)),
        relative_error=size.error,
        near_pulses=float(pulses.near.mean()),
        pileup_slope=float(slope.value),
        pileup_slope_error=float(slope.error),
    )


def log_gain(pulses: FilteredPulses, reference: GainReference, charge_spread: float) -> Estimate:
    """The logarithm of the gain (docs/gain.md, equation 5). Its error leaves out the reference's."""
    size = log_size(pulses.charge_pe, reference.threshold_pe, charge_spread)
    if np.isnan(size.value):
        return _UNKNOWN
    pileup = reference.pileup_slope * (pulses.near.mean() - reference.near_pulses)
    return Estimate(size.value - np.log(reference.size_pe) - pileup, size.error)


def systematic_error(pulses: FilteredPulses, reference: GainReference) -> float:
    """The relative error that all gains of a run have in common (docs/gain.md, equation 6)."""
    more_near = pulses.near.mean() - reference.near_pulses if len(pulses) else 0.0
    slope_error = np.hypot(reference.pileup_slope_error, _PILEUP_SYSTEMATIC * reference.pileup_slope)
    return float(np.linalg.norm([_GAIN_SYSTEMATIC, reference.relative_error, more_near * slope_error]))
