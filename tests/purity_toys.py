"""Scores of pure and of mixed samples whose truth is known."""

import numpy as np

from naipsd.evaluation.purity import TaggedBin


def scores_of(nuclear, energy_kev, rng):
    """Minus the summed times of 10 photoelectrons per keV, from a decay of 200 or 250 ns."""
    count = 10 * energy_kev
    return count * 225 - rng.gamma(count, np.where(nuclear, 200, 250))


def mixed_bin(low_kev, high_kev, purity, events, rng, slope=0.0):
    """The bin, and which events are truly nuclear. `slope` tilts the two runs' spectra in opposite ways."""
    labels = np.repeat([1, 0], events)
    nuclear = (labels == 1) & (rng.random(len(labels)) < purity)
    place = rng.beta(1 + slope * (labels == 0), 1 + slope * (labels == 1))
    energy_kev = low_kev + (high_kev - low_kev) * place
    scores = {"photon": scores_of(nuclear, energy_kev, rng)}
    return TaggedBin(scores, labels, energy_kev, from_source=labels == 1), nuclear
