"""The number of nuclear recoils in one histogram, with its interval and limit, by profile likelihood.

Equations are those of docs/nuclear-fit.md, "Interval, limit and goodness of fit".
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, ndtr

from naipsd.search.likelihood import N_FAST, N_NUCLEAR, Likelihood, Minimum

LIMIT_LEVEL = 0.9  # the custom of dark matter searches
_ONE_SIGMA_LEVEL = 2 * ndtr(1) - 1

# About what the mean time of a 125 ns decay, as at a crystal's surface, has less than that of a 200 ns one.
_SURFACE_CHANGE = 0.35

# Choices that set only how finely the likelihood is scanned.
_GRID_POINTS = 81
_FINE_GRID_POINTS = 20 * (_GRID_POINTS - 1) + 1  # so that the coarse points are among them
_SIGNIFICANCE_POINTS = 21
_MAX_ZOOMS = 6
_NEGLIGIBLE_RISE = 20.0  # of the deviance; the likelihood has fallen to exp(-10) there


@dataclass(frozen=True)
class Mixture:
    """The fitted mixture of electron recoils, nuclear recoils and other events in a histogram of scores."""

    nuclear: float  # the best number of nuclear recoils
    low: float  # its 68% interval
    high: float
    limit: float  # its upper limit
    significance: float  # of there being any, in standard deviations
    fast: float  # the best number of events that are faster than nuclear recoils
    chi2: float
    ndf: int
    parts: np.ndarray  # (3, cells): the fitted electron recoils, nuclear recoils, and noise with fast events
    error: np.ndarray  # (cells,): of the difference between a count and the sum of the parts

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.ndf, self.chi2))


def _scan(likelihood: Likelihood) -> Minimum:
    """The profile on a grid that is zoomed in on its minimum."""
    total = likelihood.counts.sum()
    most_nuclear = 1.2 * total + 6 * np.sqrt(total) + 12  # a choice: well beyond all the counts
    grid = np.linspace(0, most_nuclear, _GRID_POINTS)
    profile = likelihood.against_nuclear(grid)
    for _ in range(_MAX_ZOOMS - 1):
        likely = np.flatnonzero(profile.deviance < profile.deviance.min() + _NEGLIGIBLE_RISE)
        if np.ptp(likely) > _GRID_POINTS // 2:
            break
        low = grid[max(likely[0] - 1, 0)]
        high = grid[min(likely[-1] + 1, _GRID_POINTS - 1)]
        grid = np.linspace(low, high, _GRID_POINTS)
        profile = likelihood.against_nuclear(grid)
    return profile


def _significance(likelihood: Likelihood, best_nuclear: float) -> float:
    """The root of the likelihood ratio against no nuclear recoils.

    Fast events are allowed for even where there is no sign of them, since a few could pass for a signal.
    They can only lower the best number.
    """
    if best_nuclear == 0:
        return 0.0
    fast_sigmas = likelihood.fast_sigmas or [max(_SURFACE_CHANGE * abs(likelihood.sigma_per_change), 1.0)]
    grid = np.linspace(0, best_nuclear, _SIGNIFICANCE_POINTS)
    deviance = replace(likelihood, fast_sigmas=fast_sigmas).against_nuclear(grid).deviance
    return float(np.sqrt(deviance[0] - deviance.min()))


def _interval(nuclear: np.ndarray, rise: np.ndarray) -> tuple[float, float]:
    """The likelihood-ratio interval, whose lower end allows for the bound at zero (equation 9).

    That end is Feldman and Cousins's, from the asymptotic distribution of Cowan et al., Eur. Phys. J. C 71
    (2011) 1554. Without it, the interval would hold a true zero five times in six.
    """
    high = nuclear[rise <= 1][-1]
    sigma = max(high - nuclear[rise.argmin()], nuclear[1] - nuclear[0])
    sigmas_from_zero = np.maximum(nuclear / sigma, 1e-9)
    root = np.sqrt(rise)
    across_zero = (rise + sigmas_from_zero**2) / (2 * sigmas_from_zero)
    level = ndtr(root) + ndtr(np.where(root <= sigmas_from_zero, root, across_zero)) - 1
    low = nuclear[level <= _ONE_SIGMA_LEVEL][0]
    return float(low), float(high)


def _upper_limit(nuclear: np.ndarray, rise: np.ndarray) -> float:
    """The Bayesian limit with a flat prior (equation 10)."""
    cumulative = np.cumsum(np.exp(-rise / 2))
    return float(np.interp(LIMIT_LEVEL, cumulative / cumulative[-1], nuclear))


def _williams_factor(expected_counts: np.ndarray, ndf: int) -> float:
    """Williams's factor, by which the deviance of small counts exceeds a chi-square (equation 12)."""
    return float(1 + (1 / np.maximum(expected_counts, 1)).sum() / (6 * ndf))


def fit_mixture(likelihood: Likelihood) -> Mixture:
    """The profile-likelihood fit of the number of nuclear recoils."""
    profile = _scan(likelihood)
    grid = profile.trials[:, N_NUCLEAR]
    deviance = float(profile.deviance.min())
    nuclear = np.linspace(grid[0], grid[-1], _FINE_GRID_POINTS)
    rise = np.interp(nuclear, grid, profile.deviance - deviance)
    low, high = _interval(nuclear, rise)

    best = profile.trials[profile.deviance.argmin()]
    expected = likelihood.expected(best)
    ndf = max(len(likelihood.counts) - 2 - likelihood.fitted_backgrounds(best), 1)
    return Mixture(
        nuclear=float(best[N_NUCLEAR]),
        low=min(low, float(best[N_NUCLEAR])),
        high=high,
        # Where the likelihood is nearly flat, the Bayesian limit falls inside the interval.
        limit=max(_upper_limit(nuclear, rise), high),
        significance=_significance(likelihood, best[N_NUCLEAR]),
        fast=float(best[N_FAST].sum()),
        chi2=deviance / _williams_factor(expected.total, ndf),
        ndf=ndf,
        parts=np.array([expected.electron, expected.nuclear, expected.other]),
        error=np.sqrt(expected.total + expected.template_variance),
    )
