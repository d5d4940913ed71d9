"""The charge that a mean number of photoelectrons gives."""

import numpy as np
from scipy.special import betainc, gammainc, gammaln, xlogy

# Above this mean, a gamma distribution with the same first three moments stands in for the sum over counts.
_MANY_PE, _MOST_PE = 100, 170


def _symmetric_share(counts: np.ndarray, shape: float, max_asymmetry: float) -> np.ndarray:
    """The chance that so many photoelectrons, shared evenly by two PMTs, pass the asymmetry cut."""
    total, first = counts[:, None], counts[None, :]
    second = np.maximum(total - first, 1)
    ways = gammaln(total + 1) - gammaln(first + 1) - gammaln(second + 1) - total * np.log(2)
    passing = 1 - 2 * betainc(shape * first, shape * second, (1 - max_asymmetry) / 2)
    # Each split's two tails are those of itself and its mirror image, so one tail, doubled, does for the sum.
    return np.sum(np.exp(ways) * passing, axis=1, where=first < total)


def charge_shares(
    mean_pe: np.ndarray, edges_pe: np.ndarray, spread: float, max_asymmetry: float = 1.0
) -> np.ndarray:
    """(means, bins): the share of events that land in each bin of charge.

    The number of photoelectrons is Poisson, and each one's charge is a gamma distribution of this relative
    `spread`. An event without any is in no bin, nor is one that fails `max_asymmetry`, if that is below 1.
    """
    shape = 1 / max(spread, 0.05) ** 2
    counts = np.arange(1, _MOST_PE + 1)
    given_count = np.diff(gammainc(shape * counts[:, None], shape * edges_pe))
    if max_asymmetry < 1:
        given_count *= _symmetric_share(counts, shape, max_asymmetry)[:, None]
    few = mean_pe < _MANY_PE
    mean = mean_pe[few, None]
    shares = np.empty((len(mean_pe), len(edges_pe) - 1))
    shares[few] = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)) @ given_count
    scale = 0.5 + 1 / shape
    order = mean_pe[~few, None] * (1 + 1 / shape) / scale**2
    shares[~few] = np.diff(gammainc(order, np.maximum(order + (edges_pe - mean_pe[~few, None]) / scale, 0)))
    return shares
