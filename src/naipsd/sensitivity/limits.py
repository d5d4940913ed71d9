"""Median 90% CLs limits on the size of a signal, from counts in bins of energy and score.

docs/sensitivity-method.md has the equations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root
from scipy.special import ndtri, rel_entr

_CLS = 0.1  # for 90% confidence
# Without a signal, half of all searches reach that CLs this many errors above zero: 1.645.
LIMIT_SIGMAS = float(ndtri(1 - _CLS / 2))

# The remaining numbers are choices.
# With more effective events than this behind a limit, the asymptotic formula is used as it is.
_FEW_EVENTS = 1000
_LATTICE_POINTS = 8192
_LATTICE_POINTS_PER_SIGMA = 300
# Bounds that keep the likelihood finite for a background that is free, or known exactly.
_MIN_PRIOR_EVENTS = 1e13**-0.5
_MAX_PRIOR_EVENTS = 1e13


@dataclass(frozen=True)
class Counts:
    """What a search expects in each energy bin. The first two have a row for each kind of WIMP."""

    signal: np.ndarray  # for a signal of unit size
    nuclear_like: np.ndarray  # the part of it that has the scores of nuclear recoils
    background: np.ndarray
    background_error: np.ndarray  # with which it is known beforehand; may be 0 or infinite
    calibration: np.ndarray  # electron recoils that show the background's scores


def _shape_variance(counts: Counts, modulation: bool) -> np.ndarray:
    """Return the variance that limits what the scores can tell, in each energy bin (equation 11)."""
    if modulation:
        # A modulation is fitted about each score bin's mean, so it needs no calibration.
        return 2 * counts.background
    return counts.background * (1 + counts.background / counts.calibration)


def _counting_variance(counts: Counts, modulation: bool) -> np.ndarray:
    """Return the variance that limits what the total count can tell, in each energy bin (equation 11)."""
    if modulation:
        return 2 * counts.background  # the mean of a squared cosine is one half
    # However little is known of the background, the signal cannot exceed all that was counted.
    error = np.minimum(counts.background_error, counts.background / LIMIT_SIGMAS)
    return counts.background + error**2


def information(counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
    """Return the Fisher information on the signal's size, for each kind of WIMP (equation 11).

    `chi2` has an entry for each energy bin. If it has a column for each replica, so has the result.
    """
    from_counting = np.sum(counts.signal**2 / _counting_variance(counts, modulation), axis=1)
    from_shape = (counts.nuclear_like**2 / _shape_variance(counts, modulation)) @ chi2
    if chi2.ndim == 2:
        from_counting = from_counting[:, None]
    return from_counting + from_shape


def gaussian_limit(counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
    """Return the limit for many events (equation 12). It is infinite without a signal."""
    with np.errstate(divide="ignore"):
        return LIMIT_SIGMAS / np.sqrt(information(counts, chi2, modulation))


def false_signal(counts: Counts, chi2: np.ndarray, overlap: np.ndarray, modulation: bool) -> np.ndarray:
    """Return the signal that a fit finds per width by which the background's scores shift (equation 15)."""
    pull = counts.nuclear_like @ (counts.background * overlap / _shape_variance(counts, modulation))
    with np.errstate(invalid="ignore"):
        return np.abs(pull) / information(counts, chi2, modulation)


def _poisson_deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return 2 (expected - observed + observed ln(observed / expected)), element by element."""
    plain = rel_entr(observed, expected) - observed + expected
    # The same, in a form that keeps its digits when the two are large and close.
    excess = expected / observed - 1
    precise = observed * (excess - np.log1p(np.maximum(excess, -0.5)))
    return 2 * np.where(excess > -0.5, precise, plain)


def _profiled_deviance(signal: np.ndarray, electron: np.ndarray, counts: Counts) -> np.ndarray:
    """Return the profile-likelihood ratio of background-only Asimov data, under each signal (equation 13).

    `signal` is (kinds, energies, scores), `electron` is (energies, scores), and the result is (kinds,).

    What is known of an energy bin's background counts as a Poisson measurement of `prior` events. The best
    background in each score bin then solves a quadratic, given one multiplier for the energy bin, and the
    multiplier is found as a root.
    """
    kinds, energies, _ = signal.shape
    with np.errstate(divide="ignore"):
        prior = np.clip(
            (counts.background / counts.background_error) ** 2, _MIN_PRIOR_EVENTS, _MAX_PRIOR_EVENTS
        )

    # Each kind of WIMP and energy bin is a fit by itself, and has a row in these arrays.
    signal = signal.reshape(kinds * energies, -1)
    prior = np.tile(prior, kinds)
    total = np.tile(counts.background, kinds)
    calibration_total = np.tile(counts.calibration, kinds)
    fractions = np.tile(electron, (kinds, 1))
    observed = total[:, None] * fractions
    calibration = calibration_total[:, None] * fractions
    multiplier_without_signal = 1 + calibration_total / total

    def best_backgrounds(log_change: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Solve observed / (signal + b) + calibration / b = multiplier for the backgrounds b."""
        multiplier = (multiplier_without_signal[rows] * np.exp(log_change))[:, None]
        half_linear = (observed[rows] + calibration[rows] - multiplier * signal[rows]) / 2
        constant = calibration[rows] * signal[rows]
        root = np.sqrt(half_linear**2 + multiplier * constant)
        # These are two forms of one solution. Each avoids a cancellation on its side.
        return np.where(
            half_linear > 0, (half_linear + root) / multiplier, constant / (root + np.abs(half_linear))
        )

    def scale_gradient(log_change: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the log-likelihood's derivative by the backgrounds' common scale, which is 0 at the best."""
        rows = rows.astype(int)  # find_root passes them as floats
        backgrounds = best_backgrounds(log_change, rows)
        from_search = np.sum(backgrounds * (observed[rows] / (backgrounds + signal[rows]) - 1), axis=1)
        from_prior = prior[rows] * (1 - backgrounds.sum(axis=1) / total[rows])
        return (from_search + from_prior) / (prior[rows] + total[rows])

    all_rows = np.arange(len(total))
    # Without a signal the root is at zero. A signal lowers it by at most its ratio to the background.
    lowest = -np.log1p((signal / observed).max(axis=1)) - 1e-6
    tolerances = {"xatol": 1e-13, "xrtol": 1e-9}
    solution = find_root(scale_gradient, (lowest, 60.0), args=(all_rows,), tolerances=tolerances)
    backgrounds = best_backgrounds(solution.x, all_rows)
    fitted_total = backgrounds.sum(axis=1)

    of_search = _poisson_deviance(observed, signal + backgrounds)
    of_calibration = _poisson_deviance(calibration, (calibration_total / fitted_total)[:, None] * backgrounds)
    of_prior = _poisson_deviance(prior, prior * fitted_total / total)
    deviance = (of_search + of_calibration).sum(axis=1) + of_prior
    return deviance.reshape(kinds, energies).sum(axis=1)


def _asymptotic_limit(signal: np.ndarray, electron: np.ndarray, counts: Counts) -> np.ndarray:
    """Return the multiple of each `signal`, which should be near 1, that solves equation 13."""

    def log_over_threshold(log_size: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        scaled_signal = np.exp(log_size)[:, None, None] * signal[kinds.astype(int)]
        deviance = _profiled_deviance(scaled_signal, electron, counts)
        return np.log(np.maximum(deviance, 1e-30) / LIMIT_SIGMAS**2)

    # With hardly any background, the limit lies far above the Gaussian one.
    least_background = (counts.background[:, None] * electron).min()
    bracket = (-3.0, 3 + np.log1p(1 / least_background))
    all_kinds = np.arange(len(signal))
    solution = find_root(log_over_threshold, bracket, args=(all_kinds,), tolerances={"fatol": 1e-4})
    return np.asarray(np.exp(solution.x))


def _exact_limit(signal: np.ndarray, background: np.ndarray, weights: np.ndarray) -> float:
    """Return the multiple of `signal` at which CLs is 0.1, from the exact distribution of equation 14.

    The test statistic is a sum of Poisson counts times `weights`. With those rounded to a lattice it is
    compound Poisson, and its distribution is the inverse Fourier transform of its characteristic function.
    """
    sigma = np.sqrt((background + signal) @ weights**2)
    steps = np.rint(weights * _LATTICE_POINTS_PER_SIGMA / sigma)
    steps = np.minimum(steps, _LATTICE_POINTS // 8).astype(int)
    # The transform wraps around, so the lattice is read from well below the background's mean.
    first_point = max(round(background @ steps) - _LATTICE_POINTS // 4, 0)

    def log_characteristic_function(expected: np.ndarray) -> np.ndarray:
        return np.fft.rfft(np.bincount(steps, expected, _LATTICE_POINTS)) - expected.sum()

    of_background = log_characteristic_function(background)
    of_signal = log_characteristic_function(signal)

    def cumulative(size: float) -> np.ndarray:
        probabilities = np.fft.irfft(np.exp(of_background + size * of_signal))
        return np.cumsum(np.roll(probabilities, -first_point))

    background_only = cumulative(0)
    median = int(np.searchsorted(background_only, 0.5))
    size = 1.0
    for _ in range(4):
        cls = cumulative(size)[median] / background_only[median]
        # The logarithm of CLs lies between a line and a parabola in the size, so the power is 0.5 to 1.
        size *= (np.log(_CLS) / np.log(cls)) ** 0.8
    return size


def _few_event_correction(signal: np.ndarray, background: np.ndarray) -> float:
    """Return the exact limit less the asymptotic one, for known backgrounds, as a multiple of `signal`."""

    def over_threshold(log_size: float) -> float:
        deviance = _poisson_deviance(background, background + np.exp(log_size) * signal)
        return float(deviance.sum()) - LIMIT_SIGMAS**2

    asymptotic = float(np.exp(brentq(over_threshold, -60, 60, xtol=1e-5)))
    signal_at_limit = asymptotic * signal
    weights = np.log1p(signal_at_limit / background)
    # The ratio of these two is the effective number of events, one over the statistic's excess kurtosis.
    variance_squared = (background @ weights**2) ** 2
    fourth_cumulant = background @ weights**4
    if variance_squared > _FEW_EVENTS * fourth_cumulant:
        return 0.0
    return asymptotic * (_exact_limit(signal_at_limit, background, weights) - 1)


def rate_limit(counts: Counts, electron: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Return the profile-likelihood limit for each kind of WIMP (equations 13 and 14).

    `electron` and `contrast` are those of a `Separation`, as (energies, scores). Without a signal the limit
    is infinite.
    """
    chi2 = np.sum(contrast**2 / electron, axis=1)
    limits = gaussian_limit(counts, chi2, modulation=False)
    kinds = np.flatnonzero(np.isfinite(limits))
    if len(kinds) == 0:
        return limits
    # Each signal is scaled to its Gaussian limit, so that the roots to be found are near 1.
    signal = counts.signal[kinds, :, None] * electron + counts.nuclear_like[kinds, :, None] * contrast
    signal = np.maximum(signal, 0) * limits[kinds, None, None]
    background = counts.background[:, None] * electron
    corrections = [_few_event_correction(of_kind.ravel(), background.ravel()) for of_kind in signal]
    limits[kinds] *= _asymptotic_limit(signal, electron, counts) + corrections
    return limits
