"""The network's linear path: a weight for the light in each cell, fitted before the layers train.

Every free weight costs separation when events are few. So the weights are built from a few smooth terms. Each
term is made uncorrelated with those before it, and is kept as far as the events show that it is there
(docs/cnn.md, equations 4 to 6).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from naipsd.discriminants.logistic import LogisticFit, fit_logistic
from naipsd.pulses.cells import CELLS, CLEAR, COUNT, PEAKS, PLAIN, SUMS, cell_edges_ns
from naipsd.pulses.containers import Pulses

# All of these are choices, made on our simulations, as are the terms.
# Of a term's true size, in units of its error. All are equally likely, so most terms are taken to be absent.
_PRIOR_VARIANCES = np.geomspace(1e-3, 1e3, 40)
_GROWTHS = np.linspace(-2, 2, 17)  # among which the likelihood picks
_TERMS_FOR_GROWTH = 3  # the first so many terms decide the growth
_RIDGE = 0.01  # of a term's mean square; it keeps the fit finite where the classes do not overlap
_TINY = 1e-9  # for events without light


def _products(of_energy: np.ndarray, of_sums: ArrayLike, of_time: ArrayLike) -> np.ndarray:
    """Every weighting of the sums times every function of time, as (terms, 2, sums * cells)."""
    products = np.einsum("e,ks,tc->ktesc", of_energy, np.asarray(of_sums), np.asarray(of_time))
    return products.reshape(-1, 2, SUMS * CELLS)


def _groups_of_terms(mean_times: np.ndarray, main_sum: int) -> list[np.ndarray]:
    """The table of terms in docs/cnn.md, the likeliest first. `mean_times` is time over the mean time."""
    line = mean_times.clip(0)
    bend = np.exp(-line / 3)
    fall = np.exp(-line / 0.6)
    crest = np.exp(-line / 0.15)
    rise = np.exp(-line / 0.03)
    onset = np.exp(-line / 0.01)
    far_tail = line**3
    before_start = mean_times < 0

    # Another sum enters by how it differs from the main one.
    one_sum = np.eye(SUMS)
    main = one_sum[main_sum]
    plain = one_sum[PLAIN] - main
    second = one_sum[CLEAR if main_sum == COUNT else COUNT] - main
    peaks = one_sum[PEAKS] - main

    constant, drift = np.eye(2)  # in the scaled energy
    return [
        _products(constant, [main], [line]),
        _products(constant, [main], [bend]),
        _products(constant, [main], [rise]),
        _products(constant, [main], [crest]),
        _products(constant, [main], [fall]),
        _products(constant, [main], [onset, far_tail, before_start]),
        _products(constant, [peaks], [line]),
        _products(constant, [second], [line]),
        _products(constant, [second, peaks], [bend, rise, fall]),
        _products(constant, [plain], [line, bend, rise, fall]),
        _products(drift, [main], [line, bend, rise]),
    ]


def _fit_terms(design: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> LogisticFit:
    """A logistic regression whose ridge does not depend on the units of the terms."""
    ridge = _RIDGE * np.mean(design**2, axis=0) + _TINY
    return fit_logistic(design, nuclear, ridge=ridge, weights=weights)


def _shrunk(fit: LogisticFit, group: np.ndarray) -> np.ndarray:
    """The posterior mean of the coefficients, under a scale mixture of Gaussians (docs/cnn.md, equation 6).

    `group` numbers each term's group. The terms of a group have one prior variance.
    """
    root = np.linalg.cholesky(fit.information).T
    z_scores = root @ fit.coefficients  # uncorrelated, and each with an error of one
    variances = _PRIOR_VARIANCES[:, None]
    kept_fraction = variances / (1 + variances)
    chi2 = np.bincount(group, z_scores**2)
    log_evidence = (kept_fraction * chi2 - np.log1p(variances) * np.bincount(group)) / 2
    posterior = softmax(log_evidence, axis=0)  # (variances, groups)
    shrinkage = (posterior * kept_fraction).sum(axis=0)
    return np.linalg.solve(root, z_scores * shrinkage[group])


@dataclass(frozen=True)
class LinearFilter:
    """Gives the log-odds of a nuclear recoil. The names of the fields are keys of a stored model."""

    weights: np.ndarray  # (sums * cells, 2): the constant part, and the drift with scaled energy
    growth: np.ndarray  # (1,): the slope of the logarithm of its strength, in scaled energy
    lead: np.ndarray  # (1,): the main sum, which measures the light

    @classmethod
    def untrained(cls) -> Self:
        """It scores zero."""
        return cls(np.zeros((SUMS * CELLS, 2), np.float32), np.zeros(1, np.float32), np.array([COUNT]))

    @classmethod
    def fit(
        cls,
        pulses: Pulses,
        residuals: np.ndarray,
        scaled_energy: np.ndarray,
        nuclear: np.ndarray,
        event_weights: np.ndarray,
    ) -> Self:
        """Logistic regression on the terms (docs/cnn.md, equation 5), with Bayesian shrinkage.

        `residuals` and `scaled_energy` are those of `Scaling.residuals`.
        """
        main_sum = COUNT if pulses.counted else CLEAR
        light = np.asarray(pulses.cells)[:, :, main_sum].sum(axis=1, dtype=float)  # (events, cells)
        edges_ns = cell_edges_ns(pulses.window_ns, pulses.sample_ns)
        times_ns = (edges_ns[:-1] + edges_ns[1:]) / 2
        mean_time_ns = np.average(times_ns.clip(0), weights=light.sum(axis=0) + _TINY)
        groups = _groups_of_terms(times_ns / mean_time_ns, main_sum)
        terms = np.concatenate(groups)
        group = np.repeat(np.arange(len(groups)), [len(members) for members in groups])

        excess_light = light.sum(axis=1)[:, None] * residuals.sum(axis=1).reshape(len(light), -1)
        design = excess_light @ terms[:, 0].T + scaled_energy[:, None] * (excess_light @ terms[:, 1].T)
        # With weights that sum to Kish's effective sample size, the information gives the errors.
        event_weights = event_weights * event_weights.sum() / (event_weights @ event_weights)

        def fit_with(growth: float, columns: np.ndarray) -> LogisticFit:
            strength = np.exp(growth * scaled_energy)
            return _fit_terms(columns * strength[:, None], nuclear, event_weights)

        losses = [fit_with(growth, design[:, :_TERMS_FOR_GROWTH]).loss for growth in _GROWTHS]
        growth = _GROWTHS[np.argmin(losses)]
        weights = terms.T @ _shrunk(fit_with(growth, design), group)
        return cls(
            weights=np.ascontiguousarray(weights, np.float32),
            growth=np.array([growth], np.float32),
            lead=np.array([main_sum]),
        )

    def __call__(self, cells: np.ndarray, residuals: np.ndarray, scaled_energy: np.ndarray) -> np.ndarray:
        """The linear score (docs/cnn.md, equation 4)."""
        light = cells[:, :, self.lead.item()].sum(axis=2).sum(axis=1)
        # The axis of length one makes each event's product a separate one, rounded alike in any batch.
        of_all_pmts = residuals.sum(axis=1).reshape(len(cells), 1, -1)
        constant, drift = (of_all_pmts @ self.weights)[:, 0].T
        return light * (constant + drift * scaled_energy) * np.exp(self.growth * scaled_energy)
