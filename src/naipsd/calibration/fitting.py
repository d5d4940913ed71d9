"""Binned maximum-likelihood fits of a curve to a histogram of Poisson counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

# A choice: no simple curve follows a real peak to better than this fraction of its height, however many
# counts the peak has.
_SHAPE_TOLERANCE = 0.03
_MAX_MISFIT = 3.0  # a choice: the chi-squared per degree of freedom, with that tolerance, of a bad fit
_RELATIVE_STEP = 1e-5  # of the numerical derivatives

Model = Callable[[np.ndarray], np.ndarray]  # from the parameters to the expected counts of each bin


@dataclass(frozen=True)
class HistogramFit:
    edges: np.ndarray
    counts: np.ndarray
    curve: np.ndarray  # the fitted counts of each bin
    values: np.ndarray
    errors: np.ndarray  # widened by the root of chi2_ndf where that is above 1
    chi2_ndf: float
    problems: tuple[str, ...]


def gaussian_probabilities(edges: np.ndarray, mean: float, sigma: float) -> np.ndarray:
    """The probability of each bin, for a Gaussian."""
    from scipy.special import ndtr

    return np.diff(ndtr((edges - mean) / sigma))


def _deviance_residuals(counts: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Their squares sum to the Poisson deviance, so least squares on them maximises the likelihood."""
    curve = np.maximum(curve, 1e-9)
    deviance = 2 * (curve - counts + counts * np.log(np.maximum(counts, 1e-300) / curve))
    return np.sign(counts - curve) * np.sqrt(np.maximum(deviance, 0))


def _errors(model: Model, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """From the Fisher information, which stays meaningful where a background has fallen to zero."""
    curve = model(values)
    slopes = np.stack([model(values + step) - curve for step in np.diag(steps)], axis=1)
    weighted_slopes = slopes / np.sqrt(np.maximum(curve, 0.5))[:, None]
    # The singular values invert the information matrix even if two parameters are degenerate.
    _, singular_values, directions = np.linalg.svd(weighted_slopes, full_matrices=False)
    return steps * np.linalg.norm(directions.T / np.maximum(singular_values, 1e-12), axis=1)


def _misses_the_counts(counts: np.ndarray, curve: np.ndarray, degrees_of_freedom: int) -> bool:
    tolerated_variance = (_SHAPE_TOLERANCE * curve.max()) ** 2
    chi2 = np.sum((counts - curve) ** 2 / (np.maximum(curve, 1) + tolerated_variance))
    return bool(chi2 / degrees_of_freedom > _MAX_MISFIT + 3 / np.sqrt(degrees_of_freedom))


def fit_histogram(
    edges: np.ndarray,
    counts: np.ndarray,
    model: Model,
    start: Sequence[float],
    lower: Sequence[float],
    upper: Sequence[float],
) -> HistogramFit:
    """Minimises the Poisson deviance (docs/calibration.md, equation 3).

    The start values must be positive, because each parameter is fitted in units of its start value.
    """
    from scipy.optimize import least_squares

    units = np.array(start, float)
    result = least_squares(
        lambda scaled: _deviance_residuals(counts, model(scaled * units)),
        np.ones(len(units)),
        bounds=(lower / units, upper / units),
        ftol=1e-6,
        max_nfev=100,
    )
    values = result.x * units
    curve = model(values)
    degrees_of_freedom = max(len(counts) - len(values), 1)
    chi2_ndf = 2 * float(result.cost) / degrees_of_freedom  # scipy's cost is half the sum of squares

    problems = []
    if not result.success:
        problems.append("the fit did not converge")
    if _misses_the_counts(counts, curve, degrees_of_freedom):
        problems.append(f"the curve does not follow the counts (chi2/ndf {chi2_ndf:.1f})")
    errors = _errors(model, values, _RELATIVE_STEP * units) * np.sqrt(max(chi2_ndf, 1))
    return HistogramFit(edges, counts, curve, values, errors, chi2_ndf, tuple(problems))
