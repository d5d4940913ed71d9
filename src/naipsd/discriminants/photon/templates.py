"""Smooth pulse shapes of both classes, from histograms of photoelectron times by energy.

The logarithm of a template is a common shape, plus or minus half of the classes' difference
(docs/discriminants.md, equation 8). Only the difference discriminates, so it is fitted first and by itself.
Every energy has a free normalisation in each class, which keeps the spectra out.

Two coordinates run from 0 to 1: `log_energy` over the range of training, and `root_time`, the square root of
time, over the cells.
"""

import numpy as np

from naipsd.discriminants.logistic import sigmoid
from naipsd.discriminants.photon.splines import CELLS_PER_BIN, Term, fit_splines, penalised_splines
from naipsd.settings.further_methods import Photon

# All of these are choices. More spline intervals cost time, and the priors keep them from fitting noise.
_COMMON_TIME_INTERVALS = 32
_COMMON_DRIFT_TIME_INTERVALS = 6  # of the common shape's change with energy
_COMMON_DRIFT_ENERGY_INTERVALS = 2
_RISE_TIMES = np.array([0.02, 0.06, 0.2])  # in mean times: of the exponentials by which two rises may differ
# Without this much evidence for a difference, nuclear recoils are only taken to decay a little faster. A fit
# to noise would scatter held-out AUCs further than their errors say, since it contradicts the fold left out.
_MIN_LOG_BAYES_FACTOR = 3.0
_DEFAULT_DECAY_CHANGE = 0.01

_TINY = 1e-30  # keeps a division by zero away


def _fit_difference(
    counts: np.ndarray, exposure: np.ndarray, log_energy: np.ndarray, root_time: np.ndarray, settings: Photon
) -> np.ndarray:
    """ln of the nuclear template over the electron one, up to a constant at each energy.

    The estimator is a binomial regression of the nuclear fraction of each bin's photoelectrons
    (docs/discriminants.md, equation 9). The histograms are (classes, rows, time bins).
    """
    observed = (exposure > 0).all(axis=0)
    if not observed.any():
        return np.zeros((len(log_energy), len(root_time)))
    nuclear = counts[1] * observed
    total = counts.sum(axis=0) * observed
    offset = np.log(np.where(observed, exposure[1], 1) / np.where(observed, exposure[0], 1))

    def binomial(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability = sigmoid(predictor + offset)
        return nuclear - total * probability, total * probability * (1 - probability)

    time = root_time**2
    light = counts.sum(axis=(0, 1))
    bin_time = root_time.reshape(len(light), -1).mean(axis=1) ** 2
    mean_times = time / np.average(bin_time, weights=light)  # time, in units of the mean time
    log_time = np.log1p(mean_times) / np.log1p(mean_times[-1])  # this puts the knots where the light is

    # A change of decay constant is a straight line in time. Bends and another rise need further evidence.
    trends = np.stack([log_time, time], axis=1)
    bends = penalised_splines(log_time, settings.time_knots, order=3)
    rises = np.exp(-mean_times[:, None] / _RISE_TIMES)
    constant = np.ones(len(log_energy))
    drifts = penalised_splines(log_energy, settings.energy_knots, order=1)

    def form_terms(strength: np.ndarray) -> list[Term]:
        return [Term(strength, of_time) for of_time in (log_time, time, bends, rises)]

    def strength_terms(form: np.ndarray) -> list[Term]:
        return [Term(constant, form, free=True), Term(drifts, form)]

    # Mostly the difference keeps its form in time and changes only in strength. Fitting the two in turn lends
    # the form that bright events show to the faint ones. Only the last fit lets the form change with energy.
    fit = fit_splines(form_terms(constant), binomial, np.zeros(total.shape))
    if fit.log_bayes_factor < _MIN_LOG_BAYES_FACTOR:
        return np.outer(constant, -_DEFAULT_DECAY_CHANGE * mean_times)
    fit = fit_splines(strength_terms(fit.in_time()), binomial, fit.predictor)
    fit = fit_splines(form_terms(fit.in_energy()), binomial, fit.predictor)
    all_terms = [*strength_terms(fit.in_time()), Term(drifts, trends), Term(drifts, bends)]
    return fit_splines(all_terms, binomial, fit.predictor).surface()


def _fit_common_shape(
    counts: np.ndarray, exposure: np.ndarray, log_energy: np.ndarray, root_time: np.ndarray
) -> np.ndarray:
    """A Poisson regression (docs/discriminants.md, equation 10) on histograms by (row, time bin)."""

    def poisson(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = exposure * np.exp(predictor)
        return counts - expected, expected

    constant = np.ones(len(log_energy))
    drifts = penalised_splines(log_energy, _COMMON_DRIFT_ENERGY_INTERVALS, order=1)
    trends = np.stack([root_time, root_time**2], axis=1)
    terms = [
        Term(constant, trends, free=True),
        Term(constant, penalised_splines(root_time, _COMMON_TIME_INTERVALS, order=2)),
        Term(drifts, trends),
        Term(drifts, penalised_splines(root_time, _COMMON_DRIFT_TIME_INTERVALS, order=2)),
    ]
    # The first guess is the rate of all energies together, kept finite in bins that are empty or unobserved.
    rate = (counts.sum(axis=0) + 0.5) / np.maximum(exposure.sum(axis=0), 1e-6 * exposure.max())
    first_guess = np.broadcast_to(np.log(rate), counts.shape)
    return fit_splines(terms, poisson, first_guess).surface()


def _in_time_bins(by_cell: np.ndarray) -> np.ndarray:
    return by_cell.reshape(*by_cell.shape[:-1], -1, CELLS_PER_BIN).sum(axis=-1)


def fit_templates(counts: np.ndarray, exposure: np.ndarray, energies: int, settings: Photon) -> np.ndarray:
    """ln of the templates (docs/discriminants.md, equation 8), not normalised, as (energies, classes, cells).

    The histograms are (classes, rows, cells). Rows are even in the logarithm of energy. So are the `energies`
    of the result, whose number is a multiple of the rows'.
    """
    _, rows, cells = counts.shape
    log_energy = (np.arange(energies) + 0.5) / energies
    root_time = (np.arange(cells) + 0.5) / cells
    counts = _in_time_bins(counts)

    difference = _fit_difference(counts, _in_time_bins(exposure), log_energy, root_time, settings)
    difference = difference - difference.mean(axis=1, keepdims=True)
    halves = np.stack([-difference / 2, difference / 2])

    # Each class enters the common fit with its half of the difference, and scaled to its light in each row.
    halves_by_row = halves.reshape(2, rows, -1, cells).mean(axis=2)
    class_exposure = _in_time_bins(exposure * np.exp(halves_by_row))
    rough_shape = counts.sum(axis=(0, 1)) / np.maximum(class_exposure.sum(axis=(0, 1)), _TINY)
    normalisation = counts.sum(axis=2) / np.maximum(class_exposure @ rough_shape, _TINY)
    class_exposure *= normalisation[..., None]

    common = _fit_common_shape(counts.sum(axis=0), class_exposure.sum(axis=0), log_energy, root_time)
    return (common + halves).transpose(1, 0, 2)
