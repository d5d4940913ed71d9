"""Poisson fits of a curve to a histogram."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# No simple curve follows a real peak to better than this share of its height, however many counts it has.
_SHAPE_TOLERANCE = 0.03
_WORST_MISFIT = 3.0


@dataclass(frozen=True)
class HistogramFit:
    edges: np.ndarray
    counts: np.ndarray
    curve: np.ndarray  # the fitted counts of each bin
    values: np.ndarray
    errors: np.ndarray  # widened by the root of chi2_ndf where that is above 1
    chi2_ndf: float
    problems: tuple[str, ...]


def gaussian_shares(edges: np.ndarray, mean: float, sigma: float) -> np.ndarray:
    """The share of a Gaussian's area in each bin."""
    from scipy.special import ndtr

    return np.diff(ndtr((edges - mean) / sigma))


def _signed_deviance(counts: np.ndarray, curve: np.ndarray) -> np.ndarray:
    curve = np.maximum(curve, 1e-9)
    deviance = 2 * (curve - counts + counts * np.log(np.maximum(counts, 1e-300) / curve))
    return np.sign(counts - curve) * np.sqrt(np.maximum(deviance, 0))


def _errors(model: Callable[[np.ndarray], np.ndarray], values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """From the Fisher information, which stays meaningful where a background has fallen to zero."""
    curve = model(values)
    slopes = np.stack([model(values + step) - curve for step in np.diag(steps)], axis=1)
    _, strengths, directions = np.linalg.svd(slopes / np.sqrt(np.maximum(curve, 0.5))[:, None], False)
    return steps * np.linalg.norm(directions.T / np.maximum(strengths, 1e-12), axis=1)


def fit_histogram(
    edges: np.ndarray,
    counts: np.ndarray,
    model: Callable[[np.ndarray], np.ndarray],
    start: Sequence[float],
    lower: Sequence[float],
    upper: Sequence[float],
) -> HistogramFit:
    """Maximum likelihood. `model` gives each bin's counts. The positive start values set the steps."""
    from scipy.optimize import least_squares

    sizes = np.array(start, float)
    result = least_squares(
        lambda scaled: _signed_deviance(counts, model(scaled * sizes)),
        np.ones(len(sizes)),
        bounds=(lower / sizes, upper / sizes),
        ftol=1e-6,
        max_nfev=100,
    )
    values = result.x * sizes
    curve = model(values)
    freedom = max(len(counts) - len(values), 1)
    chi2_ndf = 2 * float(result.cost) / freedom
    tolerated = (_SHAPE_TOLERANCE * curve.max()) ** 2
    misfit = np.sum((counts - curve) ** 2 / (np.maximum(curve, 1) + tolerated)) / freedom
    problems = []
    if not result.success:
        problems.append("the fit did not converge")
    if misfit > _WORST_MISFIT + 3 / np.sqrt(freedom):
        problems.append(f"the curve does not follow the counts (chi2/ndf {chi2_ndf:.1f})")
    errors = _errors(model, values, 1e-5 * sizes) * np.sqrt(max(chi2_ndf, 1))
    return HistogramFit(edges, counts, curve, values, errors, chi2_ndf, tuple(problems))
