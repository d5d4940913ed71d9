"""How well a score orders two classes, and each event's part in that."""

import numpy as np


def share_below(values: np.ndarray, others: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each value, the share of the others' weight below it. A tie counts half."""
    order = np.argsort(others)
    ordered, below = others[order], np.concatenate([[0], np.cumsum(weights[order])])
    left, right = (below[np.searchsorted(ordered, values, side)] for side in ("left", "right"))
    return (left + right) / (2 * below[-1])


def pairs_in_order(scores: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The AUC, and each event's influence: how far the AUC would move if that event were counted twice."""
    nr_weights, er_weights = weights[nuclear], weights[~nuclear]
    won = share_below(scores[nuclear], scores[~nuclear], er_weights)
    lost = share_below(scores[~nuclear], scores[nuclear], nr_weights)
    value = float(np.average(won, weights=nr_weights))
    influence = np.empty(len(scores))
    influence[nuclear] = (won - value) * nr_weights / nr_weights.sum()
    influence[~nuclear] = (1 - lost - value) * er_weights / er_weights.sum()
    return value, influence
