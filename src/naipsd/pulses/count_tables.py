"""Tables of how many photoelectrons a peak holds, given its charge, its sharpness and the light around it.

A peak's sharpness is its sum of squares over its squared sum, relative to that of one photoelectron. Times
are in standard deviations of the filtered photoelectron. See docs/photoelectron.md, equations 13 and 14.
"""

from math import factorial, lgamma
from typing import NamedTuple

import numpy as np

# All constants here are choices. Stored models rest on them, so none may change.
RESOLVED_WIDTHS = 3.3  # photoelectrons that are closer than this make one peak
LONGEST_WIDTHS = 6.0  # light that shows no valley is cut into peaks of this length

# The tables' axes. The rate is in photoelectrons per unit of time, with bins even in its square root.
RATE_BINS = 24
MAX_RATE = 2.25
SHARPNESS_BINS = 40
MAX_SHARPNESS = 1.2
CHARGE_BINS = 80
MAX_CHARGE_PE = 8.0

_MAX_PHOTOELECTRONS = 15  # in one peak; nearly twice the table's highest charge
_TRIALS = 48  # of the Monte Carlo integral over arrival times and charges
_CROWDED_RATE = 0.15  # above this rate, scintillation can make any peak
_CERTAIN_LOG_LIKELIHOOD = 30.0
_SHARPNESS_SCATTER = 0.05  # relative, from the variation of the pulse itself


class CountTables(NamedTuple):
    """Both are by (rate, sharpness, charge)."""

    counts: np.ndarray
    log_likelihoods: np.ndarray


def _centres(bins: int, highest: float) -> np.ndarray:
    return (np.arange(bins) + 0.5) * highest / bins


def _merged_peaks(number: int, spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random peaks of `number` photoelectrons: their sharpnesses, and the volume of times behind each."""
    if number == 1:
        return np.ones(1), np.ones(1)
    longest = min((number - 1) * RESOLVED_WIDTHS, 3 * LONGEST_WIDTHS)
    span = _centres(_TRIALS, longest)  # from the first photoelectron to the last
    along_span = rng.random((_TRIALS, number))
    along_span[:, 0] = 0
    along_span[:, -1] = 1
    separation = (along_span[:, None] - along_span[..., None]) * span[:, None, None]
    overlap = np.exp(-(separation**2) / 4)  # of two Gaussians of unit width
    # Gamma-distributed charges, divided by their sum, follow a Dirichlet distribution.
    charge_fraction = rng.dirichlet(np.full(number, spread**-2), _TRIALS)
    sharpness = np.einsum("ti,tj,tij->t", charge_fraction, charge_fraction, overlap)
    volume = longest / _TRIALS * span ** (number - 2) / factorial(number - 2)
    return sharpness, volume


def _sharpness_likelihood(true: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """By (measured sharpness, charge, true sharpness). `scatter` is relative, and by charge.

    It is Student's t with five degrees of freedom, so that an odd width never overrules the charge.
    """
    measured = _centres(SHARPNESS_BINS, MAX_SHARPNESS)
    log_ratio = np.log(measured[:, None, None] / true)
    base = 1 / (1 + log_ratio**2 / (5 * scatter[:, None] ** 2))
    return base * base * base


def _charge_likelihood(charge_pe: np.ndarray, number: int, spread: float) -> np.ndarray:
    """The gamma density of the charge of `number` photoelectrons, per unit of its logarithm."""
    gamma_shape = number / spread**2
    scaled = charge_pe / spread**2
    return np.exp(gamma_shape * np.log(scaled) - scaled - lgamma(gamma_shape)) + 1e-200


def count_tables(spread: float, noise_scatter_pe: float) -> CountTables:
    """The posterior mean count and the likelihood of a peak, for Poisson arrivals and gamma charges.

    `spread` is the relative scatter of one photoelectron's charge. `noise_scatter_pe`, divided by a peak's
    charge, is the relative scatter that noise gives its sharpness.
    """
    rate = _centres(RATE_BINS, np.sqrt(MAX_RATE)) ** 2
    charge_pe = _centres(CHARGE_BINS, MAX_CHARGE_PE)
    scatter = np.hypot(_SHARPNESS_SCATTER, noise_scatter_pe / np.maximum(charge_pe, 0.5))
    numbers = np.arange(1, _MAX_PHOTOELECTRONS + 1)

    rng = np.random.default_rng(0)
    given_number = np.empty((len(numbers), SHARPNESS_BINS, CHARGE_BINS))
    for index, number in enumerate(numbers.tolist()):
        sharpness, volume = _merged_peaks(number, spread, rng)
        of_sharpness = _sharpness_likelihood(sharpness, scatter) @ volume
        given_number[index] = of_sharpness * _charge_likelihood(charge_pe, number, spread)

    prior = rate[:, None] ** (numbers - 1)
    likelihood = np.tensordot(prior, given_number, 1)
    counts = np.tensordot(prior * numbers, given_number, 1) / likelihood

    # An afterpulse is as sharp as one photoelectron, so that is what the sharpness is compared with.
    if_instantaneous = _sharpness_likelihood(np.ones(1), scatter)[..., 0]
    log_likelihood = np.log(likelihood / if_instantaneous) - RESOLVED_WIDTHS * rate[:, None, None]
    log_likelihood[rate > _CROWDED_RATE] = _CERTAIN_LOG_LIKELIHOOD
    return CountTables(counts.astype(np.float32), log_likelihood.astype(np.float32))
