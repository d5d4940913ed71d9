"""Smooth pulse shapes of both classes, from histograms of photoelectron times by energy.

The logarithm of a template is a shape that the classes share, plus or minus half of their difference. Only
the difference discriminates, so it is fitted on its own, from the share of each cell's photoelectrons that
is nuclear. Every energy has a free normalisation in each class, which keeps the spectra out. Each group of
spline terms has a Gaussian prior whose width maximises the evidence, so the data set the smoothness.
"""

from collections.abc import Callable

import numpy as np

from naipsd.settings.further_methods import Photon

_CELLS_PER_BIN = 8
_SHARED_KNOTS = 32
_DRIFT_KNOTS = 6  # of the shared shape's change with energy
_RISE_DECAYS = np.array([0.02, 0.06, 0.2])
_FREE_VARIANCE = 400.0
_VARIANCE_RANGE = (1e-7, 25.0)
_MAX_STEPS, _MAX_STEP, _TOLERANCE = 25, 2.0, 5e-3
# Without this much evidence for a difference, nuclear recoils are only taken to decay a little faster. A fit
# to chance would scatter held-out AUCs further than their errors say, since it contradicts the fold left out.
_MIN_LOG_EVIDENCE, _DEFAULT_DECAY_CHANGE = 3.0, 0.01
_TINY = 1e-30
_FULL_CELL = 1.0  # cells with less information than this say nothing of the dispersion

# From the linear predictor to the slope and the curvature of the log-likelihood, cell by cell.
Family = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _wiggles(place: np.ndarray, intervals: int, order: int) -> np.ndarray:
    """Cubic splines on (0, 1), whose coefficients are the differences of this order between B-splines'."""
    distance = np.abs(place[:, None] * intervals - np.arange(-1, intervals + 2))
    splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    return splines @ np.linalg.pinv(np.diff(np.eye(intervals + 3), order, axis=0))


class _Term:
    """Products of functions of energy and of time, each given as columns on the fine grid."""

    def __init__(self, of_energy: np.ndarray, of_time: np.ndarray, *, free: bool = False) -> None:
        self.of_energy = of_energy.reshape(len(of_energy), -1)
        self.of_time = of_time.reshape(len(of_time), -1)
        self.free = free
        self.coefficients = np.zeros((self.of_energy.shape[1], self.of_time.shape[1]))

    def design(self, rows: int) -> np.ndarray:
        """(rows, time bins, coefficients)"""
        of_energy = self.of_energy.reshape(rows, -1, self.of_energy.shape[1]).mean(axis=1)
        of_time = self.of_time.reshape(-1, _CELLS_PER_BIN, self.of_time.shape[1]).mean(axis=1)
        return np.einsum("ea,tb->etab", of_energy, of_time).reshape(rows, len(of_time), -1)


def _surface(terms: list[_Term]) -> np.ndarray:
    return np.sum([term.of_energy @ term.coefficients @ term.of_time.T for term in terms], axis=0)


def _fit(terms: list[_Term], family: Family, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method, with MacKay's update of the priors. Sets the terms' coefficients.

    `start`, by (row, time bin), is a first guess at the predictor. Returns the fitted one, and the logarithm
    of the evidence for the terms against none.
    """
    design = np.concatenate([term.design(len(start)) for term in terms], axis=2)
    owner = np.repeat(np.arange(len(terms)), [term.coefficients.size for term in terms])
    free = np.array([term.free for term in terms])
    variance = np.where(free, _FREE_VARIANCE, 0.1)
    predictor, dispersion = start, 1.0
    for step in range(_MAX_STEPS):
        slope, curvature = family(predictor)
        full = curvature > _FULL_CELL
        if step and full.sum() > 2 * len(start):
            dispersion = max(1.0, float(np.mean(slope[full] ** 2 / curvature[full])))
        pull = slope + curvature * predictor
        # Centring each row takes its normalisation out of the fit.
        total = curvature.sum(axis=1, keepdims=True) + 1e-9
        centred = design - curvature[:, None] @ design / total[..., None]
        weighted = (centred * np.sqrt(curvature)[..., None]).reshape(-1, len(owner))
        information = weighted.T @ weighted / dispersion
        gradient = pull.reshape(-1) @ centred.reshape(-1, len(owner)) / dispersion
        for _ in range(3):
            covariance = np.linalg.inv(information + np.diag(1 / variance[owner]))
            coefficients = covariance @ gradient
            measured = np.bincount(owner, 1 - np.diag(covariance) / variance[owner])
            best = np.bincount(owner, coefficients**2) / np.maximum(measured, 1e-9)
            variance = np.where(free, variance, np.clip(best, *_VARIANCE_RANGE))
        change = centred @ coefficients + pull.sum(axis=1, keepdims=True) / total - predictor
        predictor = predictor + np.clip(change, -_MAX_STEP, _MAX_STEP)
        if step > 1 and np.sum(curvature * change**2) < _TOLERANCE * len(owner):
            break
    for index, term in enumerate(terms):
        term.coefficients = coefficients[owner == index].reshape(term.coefficients.shape)
    widening = np.linalg.slogdet(np.eye(len(owner)) + information * variance[owner])[1]
    return predictor, float(gradient @ coefficients - widening) / 2


def _difference(
    counts: np.ndarray, exposure: np.ndarray, energy: np.ndarray, root_time: np.ndarray, settings: Photon
) -> np.ndarray:
    """The logarithm of the nuclear template over the electron one, up to a constant at each energy."""
    watched = (exposure > 0).all(axis=0)
    if not watched.any():
        return np.zeros((len(energy), len(root_time)))
    nuclear, both = counts[1] * watched, counts.sum(axis=0) * watched
    offset = np.log(np.where(watched, exposure[1], 1) / np.where(watched, exposure[0], 1))

    def binomial(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = 1 / (1 + np.exp(-predictor - offset))
        return nuclear - both * chance, both * chance * (1 - chance)

    # Time in units of the mean time, and on a scale that spends the knots where the light is.
    light = counts.sum(axis=(0, 1))
    decays = root_time**2 / np.average(root_time.reshape(len(light), -1).mean(axis=1) ** 2, weights=light)
    place = np.log1p(decays) / np.log1p(decays[-1])
    # A change of decay constant is a straight line in time; bends and another rise must earn their place.
    trends = np.stack([place, root_time**2], axis=1)
    bends = _wiggles(place, settings.time_knots, 3)
    rises = np.exp(-decays[:, None] / _RISE_DECAYS)
    drifts = _wiggles(energy, settings.energy_knots, 1)
    # Mostly the difference keeps its form in time and changes only in strength. Fitting the two in turn lends
    # the form that bright events show to the faint ones.
    level = strength = np.ones(len(energy))
    predictor = np.zeros(both.shape)
    for last in (False, True):
        terms = [_Term(strength, of_time) for of_time in (*trends.T, bends, rises)]
        predictor, log_evidence = _fit(terms, binomial, predictor)
        if not last and log_evidence < _MIN_LOG_EVIDENCE:
            return np.outer(level, -_DEFAULT_DECAY_CHANGE * decays)
        form = np.sum([term.of_time @ term.coefficients[0] for term in terms], axis=0)
        terms = [_Term(level, form, free=True), _Term(drifts, form)]
        others = [_Term(drifts, trends), _Term(drifts, bends)] if last else []
        predictor, _ = _fit(terms + others, binomial, predictor)
        strength = np.sum([term.of_energy @ term.coefficients[:, 0] for term in terms], axis=0)
    return _surface(terms + others)


def _shared(
    counts: np.ndarray, exposure: np.ndarray, energy: np.ndarray, root_time: np.ndarray
) -> np.ndarray:
    def poisson(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = exposure * np.exp(predictor)
        return counts - expected, expected

    level, trends = np.ones(len(energy)), np.stack([root_time, root_time**2], axis=1)
    drifts = _wiggles(energy, 2, 1)
    terms = [
        _Term(level, trends, free=True),
        _Term(level, _wiggles(root_time, _SHARED_KNOTS, 2)),
        _Term(drifts, trends),
        _Term(drifts, _wiggles(root_time, _DRIFT_KNOTS, 2)),
    ]
    pooled = (counts.sum(axis=0) + 0.5) / np.maximum(exposure.sum(axis=0), 1e-6 * exposure.max())
    _fit(terms, poisson, np.log(pooled) + np.zeros(counts.shape))
    return _surface(terms)


def fit_templates(counts: np.ndarray, exposure: np.ndarray, energies: int, settings: Photon) -> np.ndarray:
    """Logarithms of densities, not normalised, by (energy, label, cell).

    The histograms are by (label, row, cell). Cells are even in the square root of time. Rows are even in the
    logarithm of energy, and so are the `energies` of the result, which are a multiple of them.
    """
    _, rows, cells = counts.shape
    energy, root_time = (np.arange(energies) + 0.5) / energies, (np.arange(cells) + 0.5) / cells

    def binned(values: np.ndarray) -> np.ndarray:
        return values.reshape(2, rows, -1, _CELLS_PER_BIN).sum(axis=3)

    difference = _difference(binned(counts), binned(exposure), energy, root_time, settings)
    halves = np.array([-0.5, 0.5])[:, None, None] * (difference - difference.mean(axis=1, keepdims=True))
    counts, tilted = (
        binned(counts),
        binned(exposure * np.exp(halves.reshape(2, rows, -1, cells).mean(axis=2))),
    )
    # Each class enters the shared fit with its own half of the difference, scaled to its own light.
    rough = counts.sum(axis=(0, 1)) / np.maximum(tilted.sum(axis=(0, 1)), _TINY)
    tilted *= (counts.sum(axis=2) / np.maximum(tilted @ rough, _TINY))[..., None]
    shared = _shared(counts.sum(axis=0), tilted.sum(axis=0), energy, root_time)
    return (shared + halves).transpose(1, 0, 2)
