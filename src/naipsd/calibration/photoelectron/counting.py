"""The distribution of the charge that a mean number of photoelectrons gives."""

import numpy as np
from scipy.special import betainc, gammainc, gammaln, xlogy

_MANY_PE = 100  # a choice: from this mean on, an approximation replaces the sum over numbers
_MAX_PE = 170  # the end of that sum, seven standard deviations above such a mean
_MIN_SPREAD = 0.05  # keeps the gamma distribution's shape parameter finite


def _asymmetry_efficiency(numbers: np.ndarray, gamma_shape: float, max_asymmetry: float) -> np.ndarray:
    """The probability that so many photoelectrons, split binomially between two PMTs, pass the cut."""
    total = numbers[:, None]
    first = numbers[None, :]
    second = np.maximum(total - first, 1)
    log_binomial = gammaln(total + 1) - gammaln(first + 1) - gammaln(second + 1) - total * np.log(2)
    # The first PMT's fraction of the charge has a beta distribution. A split's upper tail is the lower tail
    # of its mirror image, so in the sum over splits the lower tail may be doubled.
    lower_tail = betainc(gamma_shape * first, gamma_shape * second, (1 - max_asymmetry) / 2)
    return np.sum(np.exp(log_binomial) * (1 - 2 * lower_tail), axis=1, where=first < total)


def _of_many_photoelectrons(mean_pe: np.ndarray, edges_pe: np.ndarray, gamma_shape: float) -> np.ndarray:
    """The shifted gamma distribution that has the same first three moments as the exact sum."""
    scale = 0.5 + 1 / gamma_shape
    order = mean_pe[:, None] * (1 + 1 / gamma_shape) / scale**2
    shifted_edges = order + (edges_pe - mean_pe[:, None]) / scale
    return np.diff(gammainc(order, np.maximum(shifted_edges, 0)))


def charge_probabilities(
    mean_pe: np.ndarray, edges_pe: np.ndarray, spread: float, max_asymmetry: float = 1.0
) -> np.ndarray:
    """By (mean, bin): a compound Poisson distribution of the charge (docs/photoelectron.md, equation 15).

    Each photoelectron's charge has a gamma distribution of this relative `spread`. An event without any is
    in no bin, nor is one that fails `max_asymmetry`, if that is below 1.
    """
    gamma_shape = 1 / max(spread, _MIN_SPREAD) ** 2
    numbers = np.arange(1, _MAX_PE + 1)
    given_number = np.diff(gammainc(gamma_shape * numbers[:, None], gamma_shape * edges_pe))
    if max_asymmetry < 1:
        given_number *= _asymmetry_efficiency(numbers, gamma_shape, max_asymmetry)[:, None]

    few = mean_pe < _MANY_PE
    small_mean_pe = mean_pe[few, None]
    poisson = np.exp(xlogy(numbers, small_mean_pe) - small_mean_pe - gammaln(numbers + 1))
    probabilities = np.empty((len(mean_pe), len(edges_pe) - 1))
    probabilities[few] = poisson @ given_number
    probabilities[~few] = _of_many_photoelectrons(mean_pe[~few], edges_pe, gamma_shape)
    return probabilities
