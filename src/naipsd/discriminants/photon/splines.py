"""Penalised splines in energy and time, fitted to histograms as a generalised additive model.

Each term has a Gaussian prior whose variance maximises the evidence, so the data set the smoothness
(docs/discriminants.md, equation 11). The histograms are by (energy row, time bin), and each row has a free
normalisation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# All of these are choices.
CELLS_PER_BIN = 8  # the fit works on time bins of so many of a template's cells, which makes it quicker
_FREE_VARIANCE = 400.0  # the prior of a term that is not to be shrunk
_FIRST_VARIANCE = 0.1
_VARIANCE_RANGE = (1e-7, 25.0)
_VARIANCE_UPDATES = 3  # in each of Newton's steps
_MAX_STEPS = 25
_MAX_CHANGE = 2.0  # of the linear predictor in one step
_TOLERANCE = 5e-3  # the fit ends when a step's chi-squared per coefficient is below this
_LEAST_CURVATURE = 1.0  # a bin with less information says nothing of the dispersion
_TINY = 1e-9  # keeps a division by zero away

# From the linear predictor to the slope and the negative curvature of the log-likelihood, bin by bin.
Family = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def penalised_splines(position: np.ndarray, intervals: int, order: int) -> np.ndarray:
    """A basis of cubic P-splines on (0, 1), as (positions, coefficients).

    Its coefficients are the differences of this order between those of B-splines. A ridge penalty on them is
    therefore Eilers and Marx's difference penalty. The polynomials that it does not penalise are left out.
    """
    distance = np.abs(position[:, None] * intervals - np.arange(-1, intervals + 2))  # to each knot
    b_splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    differences = np.diff(np.eye(intervals + 3), order, axis=0)
    return b_splines @ np.linalg.pinv(differences)


class Term:
    """A tensor product: every function of energy times every function of time, under one prior.

    The functions are columns, on the templates' energies and cells. One function may be given as a vector.
    """

    def __init__(self, of_energy: np.ndarray, of_time: np.ndarray, *, free: bool = False) -> None:
        self.of_energy = of_energy.reshape(len(of_energy), -1)
        self.of_time = of_time.reshape(len(of_time), -1)
        self.free = free
        self.shape = (self.of_energy.shape[1], self.of_time.shape[1])  # of its coefficients

    def design(self, rows: int) -> np.ndarray:
        """The products, averaged over the histogram's bins, as (rows, time bins, coefficients)."""
        of_energy = self.of_energy.reshape(rows, -1, self.shape[0]).mean(axis=1)
        of_time = self.of_time.reshape(-1, CELLS_PER_BIN, self.shape[1]).mean(axis=1)
        return np.einsum("ea,tb->etab", of_energy, of_time).reshape(rows, len(of_time), -1)


@dataclass(frozen=True)
class SplineFit:
    """The mode of the posterior."""

    terms: list[Term]
    coefficients: list[np.ndarray]  # of each term, by (function of energy, function of time)
    predictor: np.ndarray  # (rows, time bins), with each row's normalisation
    log_bayes_factor: float  # for the terms against none

    def surface(self) -> np.ndarray:
        """The sum of the terms, as (energies, cells)."""
        pairs = zip(self.terms, self.coefficients, strict=True)
        return np.sum([term.of_energy @ values @ term.of_time.T for term, values in pairs], axis=0)

    def in_time(self) -> np.ndarray:
        """The factor in time, if all terms have one and the same function of energy."""
        pairs = zip(self.terms, self.coefficients, strict=True)
        return np.sum([term.of_time @ values[0] for term, values in pairs], axis=0)

    def in_energy(self) -> np.ndarray:
        """The factor in energy, if all terms have one and the same function of time."""
        pairs = zip(self.terms, self.coefficients, strict=True)
        return np.sum([term.of_energy @ values[:, 0] for term, values in pairs], axis=0)


class _NormalEquations(NamedTuple):
    """One step of iteratively reweighted least squares, with the rows' normalisations profiled out."""

    information: np.ndarray
    gradient: np.ndarray  # at coefficients of zero
    centred_design: np.ndarray  # (rows, time bins, coefficients)
    normalisation: np.ndarray  # (rows, 1)


def _normal_equations(
    design: np.ndarray, predictor: np.ndarray, slope: np.ndarray, curvature: np.ndarray, dispersion: float
) -> _NormalEquations:
    n_coefficients = design.shape[2]
    weighted_response = slope + curvature * predictor
    row_weight = curvature.sum(axis=1, keepdims=True) + _TINY
    # Centring each row takes its normalisation out of the fit.
    centred = design - curvature[:, None] @ design / row_weight[..., None]
    weighted = (centred * np.sqrt(curvature)[..., None]).reshape(-1, n_coefficients)
    return _NormalEquations(
        information=weighted.T @ weighted / dispersion,
        gradient=weighted_response.reshape(-1) @ centred.reshape(-1, n_coefficients) / dispersion,
        centred_design=centred,
        normalisation=weighted_response.sum(axis=1, keepdims=True) / row_weight,
    )


def _solve_and_update_priors(
    equations: _NormalEquations, variance: np.ndarray, term_index: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and each term's new prior variance, by MacKay's fixed-point iteration."""
    for _ in range(_VARIANCE_UPDATES):
        covariance = np.linalg.inv(equations.information + np.diag(1 / variance[term_index]))
        coefficients = covariance @ equations.gradient
        well_determined = np.bincount(term_index, 1 - np.diag(covariance) / variance[term_index])
        updated = np.bincount(term_index, coefficients**2) / np.maximum(well_determined, _TINY)
        variance = np.where(free, variance, np.clip(updated, *_VARIANCE_RANGE))
    return coefficients, variance


def fit_splines(terms: list[Term], family: Family, predictor: np.ndarray) -> SplineFit:
    """The penalised quasi-likelihood estimate, with empirical Bayes (docs/discriminants.md, equation 11).

    `predictor`, by (row, time bin), is a first guess at the linear predictor.
    """
    rows = len(predictor)
    designs = [term.design(rows) for term in terms]
    design = np.concatenate(designs, axis=2)
    term_index = np.repeat(np.arange(len(terms)), [part.shape[2] for part in designs])  # by coefficient
    free = np.array([term.free for term in terms])
    variance = np.where(free, _FREE_VARIANCE, _FIRST_VARIANCE)

    dispersion = 1.0
    for step in range(_MAX_STEPS):
        slope, curvature = family(predictor)
        informative = curvature > _LEAST_CURVATURE
        if step > 0 and informative.sum() > 2 * rows:
            pearson_chi2 = slope[informative] ** 2 / curvature[informative]
            dispersion = max(1.0, float(pearson_chi2.mean()))
        equations = _normal_equations(design, predictor, slope, curvature, dispersion)
        coefficients, variance = _solve_and_update_priors(equations, variance, term_index, free)
        change = equations.centred_design @ coefficients + equations.normalisation - predictor
        predictor = predictor + np.clip(change, -_MAX_CHANGE, _MAX_CHANGE)
        if step > 1 and np.sum(curvature * change**2) < _TOLERANCE * len(coefficients):
            break

    # The Laplace approximation: the improvement of the fit, less the Occam factor.
    occam = np.eye(len(coefficients)) + equations.information * variance[term_index]
    log_bayes_factor = (equations.gradient @ coefficients - np.linalg.slogdet(occam).logabsdet) / 2
    by_term = [coefficients[term_index == index].reshape(term.shape) for index, term in enumerate(terms)]
    return SplineFit(terms, by_term, predictor, float(log_bayes_factor))
