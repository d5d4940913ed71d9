"""How well a score orders two classes, and each event's part in that."""

import numpy as np


def share_below(scores: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each event, the share of the other class's weight that scores lower. A tie counts half."""
    order = np.argsort(scores)
    ordered, nuclear, weights = scores[order], nuclear[order], weights[order]
    distinct = np.append(True, ordered[1:] != ordered[:-1])
    shares = []
    for own in (weights * nuclear, weights * ~nuclear):
        if not distinct.all():
            own = np.add.reduceat(own, np.flatnonzero(distinct))
        up_to = np.cumsum(own)
        share = (up_to - own / 2) / up_to[-1]
        shares.append(share if len(share) == len(order) else share[np.cumsum(distinct) - 1])
    below = np.empty(len(order))
    below[order] = np.where(nuclear, shares[1], shares[0])
    return below


def pairs_in_order(scores: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The AUC, and each event's influence: how far the AUC would move if that event were counted twice."""
    below, of_nuclear, of_electron = (
        share_below(scores, nuclear, weights),
        weights * nuclear,
        weights * ~nuclear,
    )
    value = float(np.sum(below * of_nuclear) / of_nuclear.sum())
    nuclear_part = (below - value) * of_nuclear / of_nuclear.sum()
    return value, nuclear_part + (1 - below - value) * of_electron / of_electron.sum()
