"""A mixture of two Gaussians in a tagger's charge ratio, and its fit by expectation-maximisation (EM)."""

import math
from dataclasses import dataclass

import numpy as np

NEUTRON = 0  # the index of each band in the arrays of `TwoGaussians`
GAMMA = 1

# The numbers below are choices.
RATIO_RANGE = (0.0, 1.5)  # noise in the tail takes the ratio of small pulses past 1
MIN_SIGMA = 1e-3  # keeps a Gaussian from collapsing onto identical values
MAX_EVENTS_PER_FIT = 3000  # larger samples are thinned evenly, to save time
_ITERATIONS = 30
_MIN_STARTING_FRACTION = 0.02  # lets a band that was empty in the last slice come back
_STARTING_OUTLIER_FRACTION = 0.01
_OUTLIER_FRACTION_RANGE = (1e-3, 0.1)


@dataclass(frozen=True)
class TwoGaussians:
    """Each array has two entries: the neutron band, which has the lower ratio, and the gamma band."""

    mean: np.ndarray
    sigma: np.ndarray
    fraction: np.ndarray  # of all events

    @classmethod
    def equally_likely(cls, mean: np.ndarray, sigma: np.ndarray) -> "TwoGaussians":
        """Return a starting point for a fit, with half of the events in each band."""
        return cls(mean, np.maximum(sigma, MIN_SIGMA), np.full(2, 0.5))

    @property
    def distance(self) -> float:
        return float(self.mean[GAMMA] - self.mean[NEUTRON])

    @property
    def separation(self) -> float:
        """The distance of the means over the sum of the widths (docs/selection-method.md, equation 9)."""
        return self.distance / float(self.sigma.sum())

    @property
    def valley(self) -> float:
        """The ratio that is equally many standard deviations from both means."""
        return float(self.mean[NEUTRON] + self.separation * self.sigma[NEUTRON])


def fit_two_gaussians(ratio: np.ndarray, prior: TwoGaussians, prior_events: float) -> TwoGaussians:
    """Fit two Gaussians and a flat outlier term by EM (docs/selection-method.md, equations 7 and 8).

    The fit starts from `prior`, which also counts as `prior_events` pseudo-events in each band. A band that
    has no events therefore stays where the prior puts it.
    """
    stride = math.ceil(len(ratio) / MAX_EVENTS_PER_FIT)
    ratio = ratio[::stride]
    mean = prior.mean
    sigma = prior.sigma
    fraction = np.maximum(prior.fraction, _MIN_STARTING_FRACTION)
    outlier_fraction = _STARTING_OUTLIER_FRACTION
    for _ in range(_ITERATIONS):
        # Expectation: the probability that each event belongs to each band, as (bands, events).
        residual = ratio - mean[:, None]
        height = fraction / sigma / np.sqrt(2 * np.pi)
        density = height[:, None] * np.exp(-0.5 * (residual / sigma[:, None]) ** 2)
        outlier_density = outlier_fraction / np.ptp(RATIO_RANGE)
        responsibility = density / (density.sum(axis=0) + outlier_density)

        # Maximisation.
        events = responsibility.sum(axis=1)
        mean = (responsibility @ ratio + prior_events * prior.mean) / (events + prior_events)
        squares = (responsibility * residual**2).sum(axis=1) + prior_events / 2 * prior.sigma**2
        sigma = np.maximum(np.sqrt(squares / (events + prior_events / 2)), MIN_SIGMA)
        fraction = events / len(ratio)
        outlier_fraction = float(np.clip(1 - fraction.sum(), *_OUTLIER_FRACTION_RANGE))
    return TwoGaussians(mean, sigma, fraction)
