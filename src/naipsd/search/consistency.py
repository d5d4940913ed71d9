"""Whether runs agree well enough to be pooled (docs/runs-method.md, "Consistency of runs")."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import kl_div, ndtri

# Choices.
FALSE_ALARM_PROBABILITY = 1e-3  # of each check, for all runs together
_TOLERANCE = 0.02  # a run may be this far from the trend, which leaves room for an annual modulation
# The trend's half-lives. The shortest is half that of I-125, which leads the cosmogenic decays at a few keV.
_HALF_LIVES_DAYS = np.array([30.0, 60.0, 120.0, 240.0, 480.0, 960.0, 1920.0, np.inf])
_REWEIGHTINGS = 4  # the weights have settled by then
_MIN_EXPECTED = 1e-9  # keeps a division finite


@dataclass(frozen=True)
class Agreement:
    """Each array has a value for each run. It is NaN, or false, for a run that cannot be compared."""

    expected: np.ndarray  # the count, by the fit to the runs that agree
    significance: np.ndarray  # local and signed, in standard deviations
    differs: np.ndarray


def threshold_sigma(runs: int) -> float:
    """The significance that any of so many runs seldom exceeds either way: Bonferroni's bound."""
    return float(-ndtri(FALSE_ALARM_PROBABILITY / (2 * max(runs, 1))))


def _fit(counts: np.ndarray, components: np.ndarray) -> np.ndarray:
    """The non-negative amplitudes of `components`, (runs, components), by Poisson maximum likelihood.

    It is found by iteratively reweighted least squares.
    """
    mean_shape = components.mean(axis=1)
    expected = mean_shape * counts.sum() / mean_shape.sum()
    for _ in range(_REWEIGHTINGS):
        error = np.sqrt(np.maximum(expected, 1e-3 * expected.mean() + _MIN_EXPECTED))
        amplitudes, _ = nnls(components / error[:, None], counts / error, maxiter=1000)
        expected = components @ amplitudes
    return np.asarray(amplitudes)


def _significance(counts: np.ndarray, expected: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    """The signed root of the deviance from the nearest tolerated expectation (equation 11).

    Counts are binomial if there are `trials`, and Poisson otherwise.
    """
    tolerated = np.clip(counts, (1 - _TOLERANCE) * expected, (1 + _TOLERANCE) * expected)
    tolerated = np.maximum(tolerated, _MIN_EXPECTED)
    # One event is forgiven, since the deviance overstates the significance of small counts.
    forgiven = np.clip(tolerated, counts - 1, counts + 1)
    half_deviance = kl_div(forgiven, tolerated)
    if trials is not None:
        half_deviance += kl_div(np.maximum(trials - forgiven, 0), np.maximum(trials - tolerated, 0.5))
    return np.asarray(np.sign(forgiven - tolerated) * np.sqrt(2 * np.maximum(half_deviance, 0)))


def _compare(counts: np.ndarray, components: np.ndarray, trials: np.ndarray | None = None) -> Agreement:
    """Fit the counts, and leave out the run that differs most until all the rest agree."""
    usable = components.sum(axis=1) > 0  # false for NaN too
    expected = np.full(len(counts), np.nan)
    significance = np.full(len(counts), np.nan)
    agrees = usable.copy()
    threshold = threshold_sigma(int(usable.sum()))
    while agrees.sum() >= 2:
        expected = np.where(usable, components @ _fit(counts[agrees], components[agrees]), np.nan)
        # A run draws the fit towards itself by its part of all the counts, its leverage.
        leverage = agrees * expected / max(expected[agrees].sum(), _MIN_EXPECTED)
        significance = _significance(counts, expected, trials) / np.sqrt(np.maximum(1 - leverage, 1e-6))
        distance = np.where(agrees, np.abs(significance), 0)
        if distance.max() < threshold:
            break
        if agrees.sum() == 2:  # nothing says which of the two is right
            agrees[:] = False
        agrees[distance.argmax()] = False
    return Agreement(expected, significance, differs=usable & ~agrees)


def compare_rates(events: np.ndarray, live_s: np.ndarray, time_days: np.ndarray) -> Agreement:
    """Compare each run's events with a sum of decaying backgrounds (equation 9)."""
    decayed = 0.5 ** ((time_days - time_days.min())[:, None] / _HALF_LIVES_DAYS)
    return _compare(events, live_s[:, None] * decayed)


def compare_passing(passed: np.ndarray, events: np.ndarray, trend_hz: np.ndarray) -> Agreement:
    """Compare the fractions that pass a cut, by indirect standardisation to each spectrum (equation 10).

    `passed` and `events` are (runs, energy bins). `trend_hz` is each run's expected rate, or NaN.
    """
    pooled_fraction = passed.sum(axis=0) / np.maximum(events.sum(axis=0), 1)
    standard = events @ pooled_fraction
    # As a background decays, the fraction moves towards that of what remains.
    has_trend = trend_hz > 0
    relative = np.ones(len(trend_hz))
    if has_trend.any():
        relative[has_trend] = trend_hz[has_trend] / trend_hz[has_trend].mean()
    components = np.column_stack([standard, standard / relative, standard * relative])
    return _compare(passed.sum(axis=1), components, trials=events.sum(axis=1))
