"""The likelihood of a mixed sample's purity, from its scores and those of pure electron recoils.

This is a density-ratio (exponential tilt) model (docs/evaluation.md, equations 21 and 22). The electron
recoils' distribution p(s) is free. That of nuclear recoils is taken to be p(s) exp(a + b s), which is exact
for a log-likelihood ratio and for two Gaussians of one width. The ratio of the mixed sample to the pure one
then falls to a floor, 1 - purity, at the electron end of the score.

A wider nuclear distribution would bend that ratio much as a floor does, and where the classes overlap a lot
no number of events tells the two apart. The likelihood is therefore averaged over a curvature either way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from naipsd.discriminants.logistic import sigmoid

# Every constant here is a choice.
PURITY_GRID = np.linspace(0.005, 1, 200)  # a finer grid costs time in proportion
# The coefficients of z², for z in the pure sample's standard deviations: widths equal, or 9% apart.
_CURVATURES = np.array([-0.09, 0.0, 0.09])
_CURVATURE_PRIOR = np.array([1, 4, 1]) / 6
_MAX_CURVED_Z = 3.0  # beyond this the term is constant, so that it cannot take over in a tail
# Scores depend on energy and the samples' spectra differ, so each slice of energy has a separate p, a and b.
# More slices and cells follow the distributions more closely, and leave fewer events in each.
_EVENTS_PER_SLICE = 200
_MAX_SLICES = 12
_MIN_CELLS = 6
_MAX_CELLS = 40
# More events than this in each sample would pin the purity more finely than the model can be trusted.
_MAX_EVENTS = 3000

_SLOPE_RIDGE = 1 / 30.0**2  # it only keeps b finite where the classes do not overlap
_INTERCEPT_DAMPING = 1e-3  # keeps the step of a finite there
_MIN_STARTING_SLOPE = 0.1
_MAX_STEP = 1.0  # of a or b in one round, so that Newton's method cannot overshoot far
_MAX_ROUNDS = 400
_TOLERANCE = 1e-3  # the fit ends when no log-likelihood changes by more in a round
_RULED_OUT = 50  # a trial whose log-likelihood is this far below the best need not converge
_MIN_PROBABILITY = 1e-12  # keeps logarithms finite
_MIN_LOG_LIKELIHOOD = -500  # relative to the best; keeps every likelihood above zero


def _quantile_group(values: np.ndarray, n_groups: int) -> np.ndarray:
    """Each value's place among groups of equal population."""
    inner_edges = np.quantile(values, np.arange(1, n_groups) / n_groups)
    return np.searchsorted(inner_edges, values)


def _sum_cells(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=-1, keepdims=True)


def _improve_tilt(
    intercept: np.ndarray, slope: np.ndarray, scores: np.ndarray, residual: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The M step: one bounded Newton step in a and b, for every trial curvature and purity at once.

    `residual` is each cell's nuclear count less that which the tilt predicts, and `variance` is its binomial
    variance. `fit_logistic` cannot take this step: it fits one model at a time, and cannot keep b positive.
    """
    # About this centre, the intercept and the slope are uncorrelated.
    intercept_information = _sum_cells(variance) + _INTERCEPT_DAMPING
    centre = _sum_cells(variance * scores) / intercept_information
    centred_scores = scores - centre

    slope_gradient = _sum_cells(residual * centred_scores) - _SLOPE_RIDGE * slope
    slope_information = _sum_cells(variance * centred_scores**2) + _SLOPE_RIDGE
    lowest_step = np.maximum(-slope, -_MAX_STEP)  # b may not turn negative
    slope_step = np.clip(slope_gradient / slope_information, lowest_step, _MAX_STEP)
    intercept_step = np.clip(_sum_cells(residual) / intercept_information, -_MAX_STEP, _MAX_STEP)
    return intercept + intercept_step - slope_step * centre, slope + slope_step


def _profile(pure_counts: np.ndarray, mixed_counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Maximise one slice's likelihood (equation 22) at each curvature and purity, by the EM algorithm.

    The arguments have one entry for each cell. The result has the cells' log-probabilities as (sample,
    curvature, purity, cell), with the pure sample first.
    """
    purity = PURITY_GRID[:, None]
    total_counts = pure_counts + mixed_counts
    pure_mean = np.average(scores, weights=pure_counts)
    pure_variance = np.average((scores - pure_mean) ** 2, weights=pure_counts)
    z = (scores - pure_mean) / np.sqrt(pure_variance + 1e-12)
    curvature_term = _CURVATURES[:, None, None] * z.clip(-_MAX_CURVED_Z, _MAX_CURVED_Z) ** 2

    trials = (len(_CURVATURES), len(PURITY_GRID))
    mixed_mean = np.average(scores, weights=mixed_counts)
    slope = np.full((*trials, 1), max(mixed_mean - pure_mean, _MIN_STARTING_SLOPE))
    n_nuclear = purity * mixed_counts.sum()
    intercept = np.log(n_nuclear / (total_counts.sum() - n_nuclear))

    previous = np.zeros(trials)
    for _ in range(_MAX_ROUNDS):
        # The tilt splits each cell's events, of both samples, between the two kinds of recoil.
        nuclear_probability = sigmoid(intercept + slope * scores + curvature_term)
        nuclear_probability = nuclear_probability.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        predicted_nuclear = total_counts * nuclear_probability
        predicted_electron = total_counts * (1 - nuclear_probability)
        nuclear_pdf = predicted_nuclear / _sum_cells(predicted_nuclear)
        electron_pdf = predicted_electron / _sum_cells(predicted_electron)
        mixed_pdf = (1 - purity) * electron_pdf + purity * nuclear_pdf

        log_likelihood = np.log(electron_pdf) @ pure_counts + np.log(mixed_pdf) @ mixed_counts
        plausible = log_likelihood > log_likelihood.max() - _RULED_OUT
        if np.all(np.abs(log_likelihood - previous)[plausible] < _TOLERANCE):
            break
        previous = log_likelihood

        # The E step: how many of the mixed sample's events in each cell are nuclear.
        nuclear_counts = mixed_counts * purity * nuclear_pdf / mixed_pdf
        residual = nuclear_counts - predicted_nuclear
        variance = predicted_nuclear * (1 - nuclear_probability)
        intercept, slope = _improve_tilt(intercept, slope, scores, residual, variance)
    return np.log([electron_pdf, mixed_pdf])


def _fit_slice(scores: np.ndarray, mixed: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """One slice's log-probabilities as (curvature, purity, cell), and each event's cell.

    The pure sample's cells come first. The result is None if the slice says nothing of the purity.
    """
    wanted_cells = int(np.clip(np.sqrt(len(scores)), _MIN_CELLS, _MAX_CELLS))
    # Tied scores can leave groups empty, and those are dropped.
    groups, score_cell = np.unique(_quantile_group(scores, wanted_cells), return_inverse=True)
    n_cells = len(groups)
    if n_cells == 1 or mixed.all() or not mixed.any():
        return None
    medians = np.array([np.median(scores[score_cell == cell]) for cell in range(n_cells)])
    standardised = (medians - medians.mean()) / medians.std()
    pure_counts = np.bincount(score_cell, weights=~mixed)
    mixed_counts = np.bincount(score_cell, weights=mixed)
    of_pure, of_mixed = _profile(pure_counts, mixed_counts, standardised)
    return np.concatenate([of_pure, of_mixed], axis=-1), score_cell + n_cells * mixed


@dataclass(frozen=True)
class PurityLikelihood:
    """The events are counted in cells of energy, score and sample, so that no tail decides the fit."""

    log_probability: np.ndarray  # (curvatures, PURITY_GRID, cells)
    cell: np.ndarray  # (events,)

    @classmethod
    def fit(cls, scores: np.ndarray, mixed: np.ndarray, energy_kev: np.ndarray) -> Self:
        """The profile likelihood of equation 22.

        `mixed` is True for the mixed sample's events. A higher score is more nuclear.
        """
        smaller_sample = min(np.count_nonzero(mixed), np.count_nonzero(~mixed))
        n_slices = int(np.clip(smaller_sample // _EVENTS_PER_SLICE, 1, _MAX_SLICES))
        slice_of_event = _quantile_group(energy_kev, n_slices)

        # Cell 0 is as likely at any purity. It holds the events of the slices that say nothing.
        blocks = [np.zeros((len(_CURVATURES), len(PURITY_GRID), 1))]
        cell = np.zeros(len(scores), np.int64)
        n_cells = 1
        for energy_slice in np.unique(slice_of_event):
            rows = np.flatnonzero(slice_of_event == energy_slice)
            fitted = _fit_slice(scores[rows], mixed[rows])
            if fitted is None:
                continue
            block, cell_in_slice = fitted
            blocks.append(block)
            cell[rows] = n_cells + cell_in_slice
            n_cells += block.shape[-1]

        tempering = min(1, _MAX_EVENTS / smaller_sample)
        return cls(np.concatenate(blocks, axis=-1) * tempering, cell)

    @cached_property
    def _by_curvature(self) -> np.ndarray:
        """The terms of equation 22's sum, as (curvature, purity)."""
        counts = np.bincount(self.cell, minlength=self.log_probability.shape[-1])
        log_likelihood = self.log_probability @ counts
        relative = np.maximum(log_likelihood - log_likelihood.max(), _MIN_LOG_LIKELIHOOD)
        return _CURVATURE_PRIOR[:, None] * np.exp(relative)

    @property
    def likelihood(self) -> np.ndarray:
        """Equation 22 at each value of `PURITY_GRID`, up to a factor."""
        return self._by_curvature.sum(axis=0)

    def influence(self, posterior: np.ndarray) -> np.ndarray:
        """How far the mean of a `posterior` over `PURITY_GRID` would move if each event were counted twice.

        This is the infinitesimal jackknife of a posterior mean (equation 24).
        """
        joint_posterior = self._by_curvature / self.likelihood * posterior  # (curvature, purity)
        deviation = PURITY_GRID - posterior @ PURITY_GRID
        covariance_by_cell = np.tensordot(joint_posterior * deviation, self.log_probability, axes=2)
        return covariance_by_cell[self.cell]
