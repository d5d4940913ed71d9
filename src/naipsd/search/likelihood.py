"""The likelihood of one energy bin's histogram of scores, and its minimisation.

The templates are finite samples themselves. The likelihood allows for that as Dembinski and Abdelmotteleb do,
Eur. Phys. J. C 82 (2022) 1043. Equations are those of docs/nuclear-fit.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from naipsd.search.decay_time import CHANGES, MAX_CHANGE, ChangeProfile
from naipsd.search.newton import bounded_newton_step
from naipsd.search.templates import ScoreTemplate

# A *trial* is one value of each parameter, along an array's last axis.
PARAMETERS = 8
N_NUCLEAR, N_ELECTRON, CHANGE, LOG_STRETCH = range(4)
N_NOISE = [4, 5]  # one for each template of noise
N_FAST = [6, 7]  # and of fast events

# Choices that set only how precisely the minimum is found.
_DERIVATIVE_STEPS = np.where(np.isin(np.arange(PARAMETERS), [CHANGE, LOG_STRETCH]), 1e-7, 1e-3)
_STEP_LENGTHS = np.array([0.0, 1.0, 0.3, 0.03])
_MAX_ITERATIONS = 40
_TOLERANCE = 2e-3  # of the deviance


class Expected(NamedTuple):
    """The counts that trials expect in each cell."""

    electron: np.ndarray
    nuclear: np.ndarray
    other: np.ndarray  # noise and fast events
    template_variance: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.maximum(self.electron + self.nuclear + self.other, 1e-9)


class Minimum(NamedTuple):
    trials: np.ndarray
    deviance: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """The templates are normalised. Methods take an array of trials, and give a result for each."""

    counts: np.ndarray
    electron: ScoreTemplate
    nuclear: ScoreTemplate  # of the events that are labelled nuclear
    purity: float = 1.0  # the fraction of those that truly are
    noise: Sequence[ScoreTemplate] = ()
    most_noise: float = 0.0  # in each of those
    fast_sigmas: Sequence[float] = ()  # how far each template of fast events lies beyond the nuclear one
    sigma_per_change: float = 0.0  # how the scores move with the decay time
    # What afterglow and a change of the light do to the scores. A trial's stretch comes on top of this one.
    electron_shift_sigma: float = 0.0
    nuclear_shift_sigma: float = 0.0
    log_stretch: float = 0.0
    log_stretch_error: float = 0.0
    constraint: ChangeProfile | None = None  # what else is known of the change

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = np.zeros(PARAMETERS)
        lower[CHANGE] = -MAX_CHANGE
        lower[LOG_STRETCH] = -1
        upper = np.full(PARAMETERS, np.inf)
        upper[CHANGE] = MAX_CHANGE
        upper[LOG_STRETCH] = 1
        upper[N_NOISE] = self.most_noise
        return lower, upper

    @cached_property
    def _others(self) -> dict[int, ScoreTemplate]:
        """The templates of noise and fast events that are fitted, by their parameters."""
        noise = dict(zip(N_NOISE, self.noise, strict=False))
        fast = dict(zip(N_FAST, map(self.nuclear.shifted, self.fast_sigmas), strict=False))
        return noise | fast

    @property
    def _nuisances(self) -> list[int]:
        """The parameters that are always fitted."""
        stretch = [LOG_STRETCH] if self.log_stretch_error else []
        return [N_ELECTRON, *self._others, *stretch]

    def fitted_backgrounds(self, trial: np.ndarray) -> int:
        """How many numbers of noise and fast events lie inside their bounds. Each is a fitted parameter."""
        lower, upper = self._bounds
        return sum(bool(lower[index] < trial[index] < upper[index]) for index in self._others)

    def expected(self, trials: np.ndarray) -> Expected:
        """The sum of the templates, with those of the recoils shifted by the change (equation 5)."""
        shift = self.sigma_per_change * trials[..., CHANGE]
        stretch = np.exp(self.log_stretch + trials[..., LOG_STRETCH])
        electron = self.electron.shifted(shift + self.electron_shift_sigma, stretch)
        nuclear = self.nuclear.shifted(shift + self.nuclear_shift_sigma, stretch)
        n_electron = trials[..., N_ELECTRON, None]
        n_labelled = trials[..., N_NUCLEAR, None] / self.purity
        n_impurity = (1 - self.purity) * n_labelled  # the electron recoils that come with those
        variance = (n_electron - n_impurity) ** 2 * electron.variance + n_labelled**2 * nuclear.variance
        other = np.zeros_like(variance)
        for parameter, template in self._others.items():
            n_events = trials[..., parameter, None]
            other += n_events * template.cells
            variance += n_events**2 * template.variance
        return Expected(
            electron=n_electron * electron.cells,
            nuclear=n_labelled * nuclear.cells - n_impurity * electron.cells,
            other=other,
            template_variance=np.maximum(variance, 1e-18),
        )

    def _deviance(self, trials: np.ndarray, expected: Expected) -> np.ndarray:
        """The Poisson deviance of the counts and the templates together (equation 6), with constraints."""
        mean = expected.total
        effective_counts = mean**2 / expected.template_variance
        # For an exact template, beta itself would round to one.
        beta_minus_one = (self.counts - mean) / (mean + effective_counts)
        log_beta = np.log1p(np.maximum(beta_minus_one, -1 + 1e-15))
        data_term = np.log(np.maximum(self.counts, 1) / mean) @ self.counts
        template_term = ((self.counts + effective_counts) * log_beta).sum(axis=-1)
        deviance = 2 * (data_term - template_term)
        if self.constraint:
            deviance += self.constraint.rise(trials[..., CHANGE])
        if self.log_stretch_error:
            deviance += (trials[..., LOG_STRETCH] / self.log_stretch_error) ** 2
        return np.asarray(deviance)

    def _slope_and_curvature(self, trials: np.ndarray, free: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's gradient by finite differences, and its expected second derivatives."""
        steps = _DERIVATIVE_STEPS[free]
        moves = np.zeros((1 + len(free), PARAMETERS))  # the first stays where it is
        moves[1 + np.arange(len(free)), free] = steps
        moved = trials[:, None] + moves
        expected = self.expected(moved)
        deviance = self._deviance(moved, expected)
        mean = expected.total

        slope = (deviance[:, 1:] - deviance[:, :1]) / steps
        mean_slope = (mean[:, 1:] - mean[:, :1]) / steps[:, None]
        variance = mean[:, :1] + expected.template_variance[:, :1]
        curvature = 2 * (mean_slope / variance) @ mean_slope.transpose(0, 2, 1)
        diagonal = np.arange(len(free))
        curvature[:, diagonal, diagonal] *= 1 + 1e-9  # two templates may be all but equal
        curvature[:, diagonal, diagonal] += 1e-12
        if self.constraint and CHANGE in free:
            index = free.index(CHANGE)
            curvature[:, index, index] += self.constraint.curvature(trials[:, CHANGE])
        if LOG_STRETCH in free:
            index = free.index(LOG_STRETCH)
            curvature[:, index, index] += 2 / self.log_stretch_error**2
        return slope, curvature

    def _step(self, trials: np.ndarray, free: list[int]) -> np.ndarray:
        """One step of Fisher scoring for each trial."""
        lower, upper = self._bounds
        least = (lower - trials)[:, free]
        most = (upper - trials)[:, free]
        slope, curvature = self._slope_and_curvature(trials, free)

        whole_step = np.zeros_like(trials)
        whole_step[:, free] = bounded_newton_step(slope, curvature, least, most)
        return whole_step

    def _minimise(self, trials: np.ndarray, free: list[int]) -> Minimum:
        """Moves the `free` parameters of each trial to the least deviance, with a line search."""
        trials = trials.copy()
        deviance = np.zeros(len(trials))
        moving = np.arange(len(trials))
        for _ in range(_MAX_ITERATIONS):
            steps = _STEP_LENGTHS[:, None, None] * self._step(trials[moving], free)
            candidates = np.clip(trials[moving] + steps, *self._bounds)
            deviances = self._deviance(candidates, self.expected(candidates))
            best = deviances.argmin(axis=0)
            trials[moving] = candidates[best, np.arange(len(moving))]
            deviance[moving] = deviances.min(axis=0)
            moving = moving[deviances[0] - deviance[moving] > _TOLERANCE]
            if len(moving) == 0:
                break
        return Minimum(trials, deviance)

    def _first_trials(self, count: int) -> np.ndarray:
        """Noise and fast events start well above zero, for the deviance can have a false minimum there."""
        trials = np.zeros((count, PARAMETERS))
        for parameter in self._others:
            trials[:, parameter] = self.counts[-1] / 2 if parameter in N_FAST else self.most_noise / 2
        return trials

    def against_nuclear(self, n_nuclear: np.ndarray) -> Minimum:
        """The profile at these numbers of nuclear recoils. Without a constraint, the change stays zero."""
        total = self.counts.sum()
        trials = self._first_trials(len(n_nuclear))
        trials[:, N_NUCLEAR] = n_nuclear
        trials[:, N_ELECTRON] = np.maximum(total - n_nuclear, 0.1 * total)
        free = self._nuisances
        if self.constraint:
            trials[:, CHANGE] = self.constraint.estimate().value
            free.append(CHANGE)
        return self._minimise(trials, free)

    def against_change(self) -> ChangeProfile:
        """The profile at each change of the decay time, with all numbers of events free."""
        trials = self._first_trials(len(CHANGES))
        trials[:, CHANGE] = CHANGES
        trials[:, [N_NUCLEAR, N_ELECTRON]] = self.counts.sum() / 2
        return ChangeProfile(self._minimise(trials, [N_NUCLEAR, *self._nuisances]).deviance)
