"""How many nuclear recoils a histogram of scores holds, from templates that are themselves finite samples.

The likelihood is that of Dembinski and Abdelmotteleb, Eur. Phys. J. C 82 (2022) 1043: in each cell, the
templates' sum may stray as a count with its relative error would.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

LIMIT_LEVEL = 0.9
_GRID, _ZOOMS, _NEGLIGIBLE = 81, 6, 20.0  # the last is a rise of the deviance
_LEAKS = np.linspace(0, 1, 17)
_GOLDEN, _GOLDEN_STEPS = (5**0.5 - 1) / 2, 18
_UNSEEN_EVENTS = 0.5  # in an empty cell of a template, which is not known to be empty


@dataclass(frozen=True)
class Shape:
    """The contents of the cells, and their variances."""

    cells: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, weight: np.ndarray, cells: int) -> "Shape":
        """Of weighted events; the cells sum to 1."""
        weight = weight / weight.mean()
        summed, squared = (np.bincount(cell, each, cells) for each in (weight, weight**2))
        summed, squared = (np.where(each > 0, each, _UNSEEN_EVENTS) for each in (summed, squared))
        return cls(summed / summed.sum(), squared / summed.sum() ** 2)


@dataclass(frozen=True)
class Mixture:
    """Numbers of nuclear recoils: the best, its 68% interval and the upper limit."""

    nuclear: float
    low: float
    high: float
    limit: float
    significance: float  # of there being any
    chi2: float
    ndf: int
    parts: np.ndarray  # (3, cells): the fitted electron recoils, nuclear recoils and noise
    error: np.ndarray  # of the difference between each cell and their sum

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.ndf, self.chi2)) if self.ndf > 0 else np.nan


def _golden_section(
    function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, width: float
) -> np.ndarray:
    """Just below the minimum in each of these intervals."""
    left, right = function(low + width * (1 - _GOLDEN)), function(low + width * _GOLDEN)
    for _ in range(_GOLDEN_STEPS):
        falls = left > right
        low, width = low + falls * (width * (1 - _GOLDEN)), width * _GOLDEN
        new = function(low + width * np.where(falls, _GOLDEN, 1 - _GOLDEN))
        left, right = np.where(falls, right, new), np.where(falls, new, left)
    return low


@dataclass(frozen=True)
class _Likelihood:
    counts: np.ndarray
    electron: Shape
    labelled: Shape
    share: float
    noise: Shape

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """(cells, shapes): their contents, and their variances."""
        shapes = self.electron, self.labelled, self.noise
        return np.transpose([own.cells for own in shapes]), np.transpose([own.variance for own in shapes])

    def expected(self, nuclear: np.ndarray, electron: np.ndarray, leak: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean and its variance, as (cells, trials)."""
        labelled, (cells, variances) = nuclear / self.share, self._tables
        amounts = np.array([electron + nuclear - labelled, labelled, leak])
        return np.maximum(cells @ amounts, 1e-9), np.maximum(variances @ amounts**2, 1e-18)

    def deviance(self, nuclear: np.ndarray, electron: np.ndarray, leak: np.ndarray) -> np.ndarray:
        """That of the counts and of the templates together, in which the terms without a logarithm cancel."""
        (mean, variance), counts = self.expected(nuclear, electron, leak), self.counts[:, None]
        worth = mean**2 / variance
        # An exact template is worth so many counts that a plain ratio would round to one.
        log_stray = np.log1p(np.maximum((counts - mean) / (mean + worth), -1 + 1e-15))
        of_counts = self.counts @ np.log(np.where(counts > 0, counts, 1) / mean)
        return np.asarray(2 * (of_counts - ((counts + worth) * log_stray).sum(axis=0)))

    def profile(self, nuclear: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least deviance at each nuclear number, and the electron number and the leak that give it."""
        leaks, points = _LEAKS if self.noise.cells.any() else np.zeros(1), np.arange(len(nuclear))
        nuclear, leak = np.repeat(nuclear, len(leaks)), np.tile(leaks, len(nuclear))
        reach = 0.3 * self.counts.sum() + 5 * np.sqrt(self.counts.sum()) + 5
        low = np.maximum(self.counts.sum() - nuclear - leak * self.noise.cells.sum() - reach, 0)
        electron = _golden_section(lambda trial: self.deviance(nuclear, trial, leak), low, 2 * reach)
        deviance = self.deviance(nuclear, electron, leak)
        best = points * len(leaks) + deviance.reshape(-1, len(leaks)).argmin(axis=1)
        return deviance[best], electron[best], leak[best]


def fit_mixture(
    counts: np.ndarray, electron: Shape, nuclear: Shape, noise: Shape | None = None, share: float = 1.0
) -> Mixture:
    """`noise` is the most that may be among the counts. `share` of `nuclear` truly is nuclear."""
    noise = noise or Shape(np.zeros(len(counts)), np.zeros(len(counts)))
    likelihood = _Likelihood(counts.astype(float), electron, nuclear, share, noise)
    span, at_zero = (0.0, 1.2 * counts.sum() + 6 * np.sqrt(counts.sum()) + 12), None
    for _ in range(_ZOOMS):
        grid = np.linspace(*span, _GRID)
        deviance, electrons, leaks = likelihood.profile(grid)
        at_zero = deviance[0] if at_zero is None else at_zero
        likely = np.flatnonzero(deviance < deviance.min() + _NEGLIGIBLE)
        if np.ptp(likely) > _GRID // 2:
            break
        span = grid[max(likely[0] - 1, 0)], grid[min(likely[-1] + 1, _GRID - 1)]
    best, rise = int(deviance.argmin()), deviance - deviance.min()
    fine = np.linspace(grid[0], grid[-1], 20 * _GRID)
    fine_rise = np.interp(fine, grid, rise)
    inside = fine[fine_rise <= 1]
    # The likelihood's own quantile, from zero up: it excludes no number that the data could not have shown.
    below = np.cumsum(np.exp(-fine_rise / 2))
    mean, variance = likelihood.expected(grid[best], electrons[best], leaks[best])
    parts = electrons[best] * electron.cells, leaks[best] * noise.cells
    ndf = len(counts) - 2
    sparse = 1 + (1 / np.maximum(mean, 1)).sum() / (6 * max(ndf, 1))  # Williams's correction for small counts
    return Mixture(
        float(grid[best]),
        float(inside[0]),
        float(inside[-1]),
        float(np.interp(LIMIT_LEVEL, below / below[-1], fine)),
        float(np.sqrt(max(at_zero - deviance[best], 0))),
        float(deviance[best] / sparse),
        ndf,
        np.array([parts[0], mean - parts[0] - parts[1], parts[1]]),
        np.sqrt(mean + variance),
    )
