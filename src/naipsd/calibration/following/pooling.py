"""Pooling a quantity over neighbouring runs, as far as their measurements allow."""

from typing import NamedTuple

import numpy as np

from naipsd.calibration.conditions import Followed

# The hypotheses, for the logarithm of a gain or of the light. All are choices.
_AMPLITUDES = np.geomspace(0.001, 0.2, 9)  # from too small to matter, up to where a run is refused
_LENGTHS_RUNS = (0.3, 1, 2, 4, 8, 16)  # of a smooth change; with the first, runs are independent
_OFFSETS = (0.03, 1.0)  # of all runs together: as from an ordinary drift, or practically free


class ByRun(NamedTuple):
    """Arrays over neighbouring runs, in the order of the sheet. NaN where a run has no measurement."""

    value: np.ndarray
    error: np.ndarray


def _hypotheses(runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The prior covariances, by (hypothesis, run, run), and their weights (docs/gain.md, equation 8)."""
    place = np.arange(runs)
    distance = np.subtract.outer(place, place)
    correlations = [np.exp(-0.5 * (distance / length) ** 2) for length in _LENGTHS_RUNS]
    weights = [1.0] * len(correlations)
    for first_after_step in range(1, runs):
        is_after = place >= first_after_step
        correlations.append(np.equal.outer(is_after, is_after))
        weights.append(1 / (runs - 1))  # all steps together weigh as much as one length

    covariances = [
        amplitude**2 * correlation + offset**2
        for correlation in correlations
        for amplitude in _AMPLITUDES
        for offset in _OFFSETS
    ]
    return np.array(covariances), np.repeat(weights, len(_AMPLITUDES) * len(_OFFSETS))


def pooled(measured: ByRun) -> ByRun:
    """Gaussian process regression, averaged over the hypotheses (docs/gain.md, equations 8 and 9).

    A run without a measurement gets a value from the others. If none has one, all stay NaN.
    """
    known = np.isfinite(measured.value)
    if not known.any():
        return measured
    values = measured.value[known]
    priors, prior_weights = _hypotheses(len(known))
    with_known = priors[:, :, known]
    covariances = with_known[:, known] + np.diag(measured.error[known] ** 2)
    inverses = np.linalg.inv(covariances)

    smoothers = with_known @ inverses
    means = smoothers @ values
    variances = np.diagonal(priors, axis1=1, axis2=2) - np.sum(smoothers * with_known, axis=2)
    log_likelihoods = -(inverses @ values @ values + np.linalg.slogdet(covariances).logabsdet) / 2
    weights = prior_weights * np.exp(log_likelihoods - log_likelihoods.max())

    mean = np.average(means, axis=0, weights=weights)
    variance = np.average(variances.clip(0) + (means - mean) ** 2, axis=0, weights=weights)
    return ByRun(mean, np.sqrt(variance))


def factor_of_run(log_measured: ByRun, log_pooled: ByRun, index: int) -> Followed:
    """The factor of the run at `index`, from the logarithms."""
    alone = float(np.exp(log_measured.value[index]))
    together = float(np.exp(log_pooled.value[index]))
    pooled_error = together * float(log_pooled.error[index])
    if np.isnan(alone):
        return Followed(None, None, together, pooled_error)
    return Followed(alone, alone * float(log_measured.error[index]), together, pooled_error)
