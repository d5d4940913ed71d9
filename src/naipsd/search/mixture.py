"""The template fit that finds how many nuclear recoils a histogram of scores holds.

The templates are finite samples themselves. The likelihood allows for that as Dembinski and Abdelmotteleb do,
Eur. Phys. J. C 82 (2022) 1043. Equations are those of docs/search-method.md, "The nuclear fit".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

LIMIT_LEVEL = 0.9  # the custom of dark matter searches
_EMPTY_CELL_EVENTS = 0.5  # a choice: a cell in which a template has no event is not known to be empty

# Choices that set only how finely the likelihood is scanned.
_GRID_POINTS = 81
_FINE_GRID_POINTS = 20 * _GRID_POINTS
_MAX_ZOOMS = 6
_NEGLIGIBLE_RISE = 20.0  # of the deviance; the likelihood has fallen to exp(-10) there
_NOISE_FRACTIONS = np.linspace(0, 1, 17)
_GOLDEN_STEPS = 18  # which narrow an interval to 2e-4 of its width
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class ScoreTemplate:
    """The contents of the cells of score for one kind of event, and their variances."""

    cells: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_events(cls, cell: np.ndarray, weights: np.ndarray, n_cells: int) -> "ScoreTemplate":
        """The normalised histogram of weighted events (equation 15). `cell` is the cell of each."""
        weights = weights / weights.mean()
        contents = np.bincount(cell, weights, n_cells)
        variance = np.bincount(cell, weights**2, n_cells)
        contents[contents <= 0] = _EMPTY_CELL_EVENTS
        variance[variance <= 0] = _EMPTY_CELL_EVENTS
        total = contents.sum()
        return cls(contents / total, variance / total**2)


@dataclass(frozen=True)
class Mixture:
    """The fitted mixture of electron recoils, nuclear recoils and noise in a histogram of scores."""

    nuclear: float  # the best number of nuclear recoils
    low: float  # its 68% interval
    high: float
    limit: float  # its upper limit
    significance: float  # of there being any, in standard deviations
    chi2: float
    ndf: int
    parts: np.ndarray  # (3, cells): the fitted electron recoils, nuclear recoils and noise
    error: np.ndarray  # (cells,): of the difference between a count and the sum of the parts

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.ndf, self.chi2)) if self.ndf > 0 else np.nan


def _golden_section(
    function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, width: float
) -> np.ndarray:
    """Golden-section searches in many intervals at once. Gives the lower end of each final interval."""
    at_left = function(low + width * (1 - _GOLDEN_RATIO))
    at_right = function(low + width * _GOLDEN_RATIO)
    for _ in range(_GOLDEN_STEPS):
        move_right = at_left > at_right
        low = low + move_right * (width * (1 - _GOLDEN_RATIO))
        width *= _GOLDEN_RATIO
        # One inner point of the new interval is known from the old one.
        at_known = np.where(move_right, at_right, at_left)
        at_new = function(low + width * np.where(move_right, _GOLDEN_RATIO, 1 - _GOLDEN_RATIO))
        at_left = np.where(move_right, at_known, at_new)
        at_right = np.where(move_right, at_new, at_known)
    return low


class _Profile(NamedTuple):
    """The least deviance at each number of nuclear recoils, and the other parameters that give it."""

    nuclear: np.ndarray
    deviance: np.ndarray
    electron: np.ndarray
    noise_fraction: np.ndarray


@dataclass(frozen=True)
class _Likelihood:
    """Its methods take arrays of trial values.

    `nuclear` and `electron` are numbers of events. `noise_fraction` is the part of the noise template, from 0
    to 1, that is among the counts.
    """

    counts: np.ndarray
    templates: tuple[ScoreTemplate, ScoreTemplate, ScoreTemplate]  # electron, labelled nuclear, noise
    purity: float
    most_noise: float  # the sum of the noise template

    @cached_property
    def _contents(self) -> np.ndarray:
        return np.transpose([template.cells for template in self.templates])

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.transpose([template.variance for template in self.templates])

    def expected(
        self, nuclear: np.ndarray, electron: np.ndarray, noise_fraction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected counts and their variances from the templates, as (cells, trials) (equation 16)."""
        labelled = nuclear / self.purity
        # The electron recoils that come with an impure nuclear template are taken off the other one.
        amounts = np.array([electron + nuclear - labelled, labelled, noise_fraction])
        mean = np.maximum(self._contents @ amounts, 1e-9)
        variance = np.maximum(self._variances @ amounts**2, 1e-18)
        return mean, variance

    def deviance(self, nuclear: np.ndarray, electron: np.ndarray, noise_fraction: np.ndarray) -> np.ndarray:
        """The Poisson deviance of the counts and the templates together (equation 17)."""
        mean, variance = self.expected(nuclear, electron, noise_fraction)
        counts = self.counts[:, None]
        effective_counts = mean**2 / variance
        # For an exact template, beta itself would round to one.
        beta_minus_one = (counts - mean) / (mean + effective_counts)
        log_beta = np.log1p(np.maximum(beta_minus_one, -1 + 1e-15))
        data_term = self.counts @ np.log(np.where(counts > 0, counts, 1) / mean)
        template_term = ((counts + effective_counts) * log_beta).sum(axis=0)
        return np.asarray(2 * (data_term - template_term))

    def profile(self, nuclear: np.ndarray) -> _Profile:
        """Minimises over the electron recoils by golden section, and over the noise on a grid."""
        noise_fractions = _NOISE_FRACTIONS if self.most_noise else np.zeros(1)
        trial_nuclear = np.repeat(nuclear, len(noise_fractions))
        trial_noise = np.tile(noise_fractions, len(nuclear))

        # The electron recoils are about the rest of the counts. The margin is a generous choice.
        total = self.counts.sum()
        margin = 0.3 * total + 5 * np.sqrt(total) + 5
        fewest = np.maximum(total - trial_nuclear - trial_noise * self.most_noise - margin, 0)
        trial_electron = _golden_section(
            lambda electron: self.deviance(trial_nuclear, electron, trial_noise), fewest, 2 * margin
        )

        deviance = self.deviance(trial_nuclear, trial_electron, trial_noise)
        best_noise = deviance.reshape(len(nuclear), len(noise_fractions)).argmin(axis=1)
        best = np.arange(len(nuclear)) * len(noise_fractions) + best_noise
        return _Profile(nuclear, deviance[best], trial_electron[best], trial_noise[best])


def _scan(likelihood: _Likelihood) -> tuple[_Profile, float]:
    """The profile on a grid that is zoomed in on its minimum, and the deviance without nuclear recoils."""
    total = likelihood.counts.sum()
    most_nuclear = 1.2 * total + 6 * np.sqrt(total) + 12  # a choice: well beyond all the counts
    profile = likelihood.profile(np.linspace(0, most_nuclear, _GRID_POINTS))
    deviance_at_zero = float(profile.deviance[0])
    for _ in range(_MAX_ZOOMS - 1):
        likely = np.flatnonzero(profile.deviance < profile.deviance.min() + _NEGLIGIBLE_RISE)
        if np.ptp(likely) > _GRID_POINTS // 2:
            break
        low = profile.nuclear[max(likely[0] - 1, 0)]
        high = profile.nuclear[min(likely[-1] + 1, _GRID_POINTS - 1)]
        profile = likelihood.profile(np.linspace(low, high, _GRID_POINTS))
    return profile, deviance_at_zero


def _interval_and_limit(profile: _Profile) -> tuple[float, float, float]:
    """The ends of the likelihood-ratio interval, and the Bayesian limit with a flat prior (equation 18)."""
    nuclear = np.linspace(profile.nuclear[0], profile.nuclear[-1], _FINE_GRID_POINTS)
    rise = np.interp(nuclear, profile.nuclear, profile.deviance - profile.deviance.min())
    interval = nuclear[rise <= 1]
    cumulative = np.cumsum(np.exp(-rise / 2))
    limit = np.interp(LIMIT_LEVEL, cumulative / cumulative[-1], nuclear)
    return float(interval[0]), float(interval[-1]), float(limit)


def _williams_factor(expected_counts: np.ndarray, ndf: int) -> float:
    """Williams's factor, by which the deviance of small counts exceeds a chi-square (equation 20)."""
    return float(1 + (1 / np.maximum(expected_counts, 1)).sum() / (6 * max(ndf, 1)))


def fit_mixture(
    counts: np.ndarray,
    electron: ScoreTemplate,
    nuclear: ScoreTemplate,
    noise: ScoreTemplate | None = None,
    purity: float = 1.0,
) -> Mixture:
    """The profile-likelihood fit of the number of nuclear recoils (equations 16 to 18).

    `electron` and `nuclear` are normalised. `noise` is in events, and is the most that may be among the
    counts. `purity` is the fraction of true nuclear recoils in the template `nuclear`.
    """
    if noise is None:
        noise = ScoreTemplate(np.zeros(len(counts)), np.zeros(len(counts)))
    likelihood = _Likelihood(counts.astype(float), (electron, nuclear, noise), purity, noise.cells.sum())
    profile, deviance_at_zero = _scan(likelihood)
    low, high, limit = _interval_and_limit(profile)

    best = int(profile.deviance.argmin())
    deviance = float(profile.deviance[best])
    mean, variance = likelihood.expected(
        profile.nuclear[best], profile.electron[best], profile.noise_fraction[best]
    )
    electron_part = profile.electron[best] * electron.cells
    noise_part = profile.noise_fraction[best] * noise.cells
    ndf = len(counts) - 2
    return Mixture(
        nuclear=float(profile.nuclear[best]),
        low=low,
        high=high,
        limit=limit,
        significance=float(np.sqrt(max(deviance_at_zero - deviance, 0))),
        chi2=deviance / _williams_factor(mean, ndf),
        ndf=ndf,
        parts=np.array([electron_part, mean - electron_part - noise_part, noise_part]),
        error=np.sqrt(mean + variance),
    )
