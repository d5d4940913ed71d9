"""Figures for true nuclear recoils, where a known share of the events labelled nuclear are electron recoils.

Those are subtracted statistically, with the tagged electron recoils standing in for them.
"""

import numpy as np

from naipsd.discriminants.matching import EnergyMatching

_LARGEST_WEIGHT = 10.0  # over the mean: a few events are not made to stand for a whole range of energy


def stand_in_weights(labels: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
    """Weights that give the electron recoils the other class's spectrum. They sum to 1, and are 0 for it."""
    nuclear = labels == 1
    chance = EnergyMatching.fit(energy_kev, labels).chance
    odds = np.minimum(chance / (1 - chance), _LARGEST_WEIGHT * nuclear.sum() / (~nuclear).sum())
    return np.where(nuclear, 0, odds / odds[~nuclear].sum())


def nuclear_weights(labels: np.ndarray, energy_kev: np.ndarray, share: float) -> np.ndarray:
    """A weighted sum over all events is then a mean over true nuclear recoils. Label 0 weighs negatively."""
    labelled = (labels == 1) / np.count_nonzero(labels == 1)
    if share == 1:
        return labelled
    return (labelled - (1 - share) * stand_in_weights(labels, energy_kev)) / share
