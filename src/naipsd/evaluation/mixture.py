"""The likelihood of the nuclear share of a mixed sample, from its scores and those of pure electron recoils.

The electron recoils' distribution p(s) is free. That of nuclear recoils is taken to be p(s) exp(a + b s),
which is exact for a log-likelihood ratio and for two Gaussians of one width. The ratio of the mixed sample to
the pure one then falls to a floor, 1 - share, at the electron end of the score.

A wider nuclear distribution would bend that ratio much as a floor does, and where the classes overlap a lot
no number of events tells the two apart. The likelihood is therefore averaged over a bend either way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

SHARES = np.linspace(0.005, 1, 200)
# Terms in z², for z in the pure sample's standard deviations, and their chances: widths equal, or 9% apart.
_BENDS, _BEND_CHANCES = np.array([-0.09, 0.0, 0.09]), np.array([1, 4, 1]) / 6
_BENT_SIGMAS = 3.0
# Scores depend on energy and the samples' spectra differ, so each slice of energy has its own p, a and b.
_EVENTS_PER_SLICE, _MOST_SLICES = 200, 12
_FEWEST_CELLS, _MOST_CELLS = 6, 40
_SLOPE_VARIANCE = 30.0**2  # per standard deviation; it only keeps b finite where the classes do not overlap
# More events than this in each sample would pin the share more finely than the model can be trusted.
_MOST_EVENTS = 3000
_MOST_ROUNDS, _SETTLED = 400, 1e-3


def _equal_groups(values: np.ndarray, groups: int) -> np.ndarray:
    return np.searchsorted(np.quantile(values, np.arange(1, groups) / groups), values)


def _profile(pure: np.ndarray, mixed: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """From one slice's counts by cell: their best log-probabilities, as (sample, bend, share, cell).

    Expectation-maximisation splits the mixed counts, and then steps a logistic regression between the kinds.
    """
    share, total = SHARES[:, None], pure + mixed
    middle = np.average(scores, weights=pure)
    sigmas = (scores - middle) / np.sqrt(np.average((scores - middle) ** 2, weights=pure) + 1e-12)
    bend = _BENDS[:, None, None] * sigmas.clip(-_BENT_SIGMAS, _BENT_SIGMAS) ** 2
    slope = np.full((len(_BENDS), len(SHARES), 1), max(np.average(scores, weights=mixed) - middle, 0.1))
    offset = np.log(share * mixed.sum() / (total.sum() - share * mixed.sum()))
    before = np.zeros(slope.shape[:2])
    for _ in range(_MOST_ROUNDS):
        chance = expit(offset + slope * scores + bend).clip(1e-12, 1 - 1e-12)
        electron, nuclear = (
            part / part.sum(axis=-1, keepdims=True) for part in (total * (1 - chance), total * chance)
        )
        both = (1 - share) * electron + share * nuclear
        log_likelihood = np.log(electron) @ pure + np.log(both) @ mixed
        # A share that is ruled out need not settle.
        if np.all(np.abs(log_likelihood - before)[log_likelihood > log_likelihood.max() - 50] < _SETTLED):
            break
        before = log_likelihood
        surplus, weight = mixed * share * nuclear / both - total * chance, total * chance * (1 - chance)
        sum_weight = weight.sum(axis=-1, keepdims=True) + 1e-3
        centre = (weight * scores).sum(axis=-1, keepdims=True) / sum_weight
        gradient = (surplus * (scores - centre)).sum(axis=-1, keepdims=True) - slope / _SLOPE_VARIANCE
        curvature = (weight * (scores - centre) ** 2).sum(axis=-1, keepdims=True) + 1 / _SLOPE_VARIANCE
        step = np.clip(gradient / curvature, np.maximum(-slope, -1), 1)
        offset = offset + np.clip(surplus.sum(axis=-1, keepdims=True) / sum_weight, -1, 1) - step * centre
        slope = slope + step
    return np.log([electron, both])


@dataclass(frozen=True)
class Mixture:
    """The events are counted in cells of energy, score and sample, so that no tail decides the fit."""

    log_probability: np.ndarray  # (bends, SHARES, cells)
    cell: np.ndarray  # (events,)

    @classmethod
    def fit(cls, scores: np.ndarray, mixed: np.ndarray, energy_kev: np.ndarray) -> Self:
        """`mixed` is True for the mixed sample's events. A higher score is more nuclear."""
        fewer = min(np.count_nonzero(mixed), np.count_nonzero(~mixed))
        slices = _equal_groups(energy_kev, int(np.clip(fewer // _EVENTS_PER_SLICE, 1, _MOST_SLICES)))
        columns, cell = [np.zeros((len(_BENDS), len(SHARES), 1))], np.zeros(len(scores), np.int64)
        for rows in (np.flatnonzero(slices == place) for place in np.unique(slices)):
            cells = int(np.clip(np.sqrt(len(rows)), _FEWEST_CELLS, _MOST_CELLS))
            own = np.unique(_equal_groups(scores[rows], cells), return_inverse=True)[1]
            if own.max() == 0 or mixed[rows].all() or not mixed[rows].any():
                continue  # it stays in the first cell, which says nothing
            medians = np.array([np.median(scores[rows][own == place]) for place in range(own.max() + 1)])
            pure, impure = (np.bincount(own, mixed[rows] == kind) for kind in (False, True))
            cell[rows] = sum(block.shape[-1] for block in columns) + mixed[rows] * len(medians) + own
            columns += list(_profile(pure, impure, (medians - medians.mean()) / medians.std()))
        return cls(np.concatenate(columns, axis=-1) * min(1, _MOST_EVENTS / fewer), cell)

    @cached_property
    def _by_bend(self) -> np.ndarray:
        counts = np.bincount(self.cell, minlength=self.log_probability.shape[-1])
        log_likelihood = self.log_probability @ counts
        return _BEND_CHANCES[:, None] * np.exp(np.maximum(log_likelihood - log_likelihood.max(), -500))

    @property
    def likelihood(self) -> np.ndarray:
        """Of each of `SHARES`, up to a factor."""
        return self._by_bend.sum(axis=0)

    def influence(self, posterior: np.ndarray) -> np.ndarray:
        """How far the mean of a posterior over `SHARES` would move if each event were counted twice."""
        pull = self._by_bend / self.likelihood * posterior * (SHARES - posterior @ SHARES)
        return np.tensordot(pull, self.log_probability, 2)[self.cell]
