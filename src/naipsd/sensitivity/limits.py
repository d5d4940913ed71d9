"""Median 90% CLs limits on the size of a signal, from counts in bins of energy and score."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root
from scipy.special import ndtri, rel_entr

# Without a signal, half of all searches reach a CLs of 0.1 this many errors above zero.
SIGMAS = float(ndtri(0.95))
_CLS = 0.1
# With fewer events than this behind a limit, the asymptotic formula is off by about a percent or more.
_FEW_EVENTS = 1000
_LATTICE, _STEPS_PER_SIGMA = 8192, 300
_SURE = 1e13


@dataclass(frozen=True)
class Counts:
    """What a search expects in each energy bin. The first two have a row for each kind of WIMP."""

    signal: np.ndarray  # for a signal of unit size
    distinct: np.ndarray  # the part of it that has the scores of nuclear recoils
    background: np.ndarray
    background_error: np.ndarray  # with which it is known beforehand; may be 0 or infinite
    calibration: np.ndarray  # electron recoils that show the background's scores


def _shape_weight(counts: Counts, modulation: bool) -> np.ndarray:
    """A modulation is fitted about each score bin's own mean, so it needs no calibration."""
    return 1 / (2 if modulation else 1 + counts.background / counts.calibration) / counts.background


def information(counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
    """One over the variance of the signal's size, for many events. `chi2` may have a column per replica."""
    # However little is known of the background, the signal cannot exceed all that was counted.
    unknown = np.minimum(counts.background_error, counts.background / SIGMAS) ** 2
    counting = np.sum(
        counts.signal**2 / (counts.background + (counts.background if modulation else unknown)), 1
    )
    shape = (counts.distinct**2 * _shape_weight(counts, modulation)) @ chi2
    return (counting + shape.T).T


def gaussian_limit(counts: Counts, chi2: np.ndarray, modulation: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return SIGMAS / np.sqrt(information(counts, chi2, modulation))


def false_signal(counts: Counts, chi2: np.ndarray, overlap: np.ndarray, modulation: bool) -> np.ndarray:
    """The signal that a fit finds, per width by which the background's scores are shifted."""
    pull = counts.distinct @ (_shape_weight(counts, modulation) * counts.background * overlap)
    with np.errstate(invalid="ignore"):
        return np.abs(pull) / information(counts, chi2, modulation)


def _deviance(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Poisson's, in a form that keeps its digits when the two are large and close."""
    excess = expected / seen - 1
    return 2 * np.where(
        excess > -0.5,
        seen * (excess - np.log1p(np.maximum(excess, -0.5))),
        rel_entr(seen, expected) - seen + expected,
    )


def _profiled_deviance(signal: np.ndarray, electron: np.ndarray, counts: Counts) -> np.ndarray:
    """Of data that equal the background, under this signal: (rows, energies, scores) gives (rows,).

    What is known of a bin's background counts as a Poisson measurement of `prior` events. The conditions for
    the best backgrounds are then quadratic, apart from one number per energy bin, `slope`.
    """
    rows, energies, _ = signal.shape
    signal = signal.reshape(rows * energies, -1)
    with np.errstate(divide="ignore"):
        prior = np.clip((counts.background / counts.background_error) ** 2, 1 / _SURE**0.5, _SURE)
    total, calibration, prior = (
        np.tile(each, rows) for each in (counts.background, counts.calibration, prior)
    )
    shares = np.tile(electron, (rows, 1))
    seen, control = total[:, None] * shares, calibration[:, None] * shares
    at_rest = 1 + calibration / total

    def backgrounds(log_slope: np.ndarray, at: np.ndarray) -> np.ndarray:
        slope = (at_rest[at] * np.exp(log_slope))[:, None]
        half = (seen[at] + control[at] - slope * signal[at]) / 2
        root = np.sqrt(half**2 + slope * control[at] * signal[at])
        return np.where(half > 0, (half + root) / slope, control[at] * signal[at] / (root + np.abs(half)))

    def imbalance(log_slope: np.ndarray, at: np.ndarray) -> np.ndarray:
        at = at.astype(int)
        fitted = backgrounds(log_slope, at)
        pull = np.sum(fitted * (seen[at] / (fitted + signal[at]) - 1), axis=1)
        return (pull + prior[at] * (1 - fitted.sum(axis=1) / total[at])) / (prior[at] + total[at])

    every = np.arange(len(total))
    # Without a signal the root is at zero. A signal lowers it by at most its ratio to the background.
    lowest = -np.log1p((signal / seen).max(axis=1)) - 1e-6
    found = find_root(imbalance, (lowest, 60.0), args=(every,), tolerances={"xatol": 1e-13, "xrtol": 1e-9})
    fitted = backgrounds(found.x, every)
    level = fitted.sum(axis=1)
    deviance = _deviance(seen, signal + fitted) + _deviance(control, (calibration / level)[:, None] * fitted)
    return (
        (deviance.sum(axis=1) + _deviance(prior, prior * level / total)).reshape(rows, energies).sum(axis=1)
    )


def _asymptotic_limit(signal: np.ndarray, electron: np.ndarray, counts: Counts) -> np.ndarray:
    """`signal` is scaled so that the answer is near 1."""

    def excess(log_size: np.ndarray, at: np.ndarray) -> np.ndarray:
        deviance = _profiled_deviance(
            np.exp(log_size)[:, None, None] * signal[at.astype(int)], electron, counts
        )
        return np.log(np.maximum(deviance, 1e-30) / SIGMAS**2)

    bracket = (-3.0, 3 + np.log1p(1 / (counts.background[:, None] * electron).min()))
    found = find_root(excess, bracket, args=(np.arange(len(signal)),), tolerances={"fatol": 1e-4})
    return np.asarray(np.exp(found.x))


def _few_event_correction(signal: np.ndarray, background: np.ndarray) -> float:
    """The exact limit less the asymptotic one, for known backgrounds and a signal whose limit is near 1.

    The log-likelihood ratio is a sum of Poisson counts with weights. With those rounded to a lattice, its
    distribution under either hypothesis is a Fourier transform.
    """

    def deviance(log_size: float) -> float:
        return float(_deviance(background, background + np.exp(log_size) * signal).sum()) - SIGMAS**2

    asymptotic = float(np.exp(brentq(deviance, -60, 60, xtol=1e-5)))
    signal = asymptotic * signal
    weights = np.log1p(signal / background)
    if (background @ weights**2) ** 2 > _FEW_EVENTS * (background @ weights**4):
        return 0.0
    steps = np.rint(weights * _STEPS_PER_SIGMA / np.sqrt((background + signal) @ weights**2))
    steps = np.minimum(steps, _LATTICE // 8).astype(int)
    first = max(round(background @ steps) - _LATTICE // 4, 0)
    without, added = (
        np.fft.rfft(np.bincount(steps, each, _LATTICE)) - each.sum() for each in (background, signal)
    )

    def below(size: float) -> np.ndarray:
        return np.cumsum(np.roll(np.fft.irfft(np.exp(without + size * added)), -first))

    null = below(0)
    median = int(np.searchsorted(null, 0.5))
    size = 1.0
    for _ in range(4):  # the logarithm of CLs lies between a line and a parabola in the size
        size *= (np.log(_CLS) / np.log(below(size)[median] / null[median])) ** 0.8
    return asymptotic * (size - 1)


def rate_limit(counts: Counts, electron: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """By profile likelihood, and infinite without signal. The shares are (energies, scores)."""
    limits = gaussian_limit(counts, np.sum(contrast**2 / electron, axis=1), modulation=False)
    rows = np.flatnonzero(np.isfinite(limits))
    if len(rows):
        signal = counts.signal[rows, :, None] * electron + counts.distinct[rows, :, None] * contrast
        signal = np.maximum(signal, 0) * limits[rows, None, None]
        background = (counts.background[:, None] * electron).ravel()
        corrections = [_few_event_correction(row.ravel(), background) for row in signal]
        limits[rows] *= _asymptotic_limit(signal, electron, counts) + corrections
    return limits
