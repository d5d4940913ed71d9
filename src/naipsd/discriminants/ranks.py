"""The weighted AUC of a score, and each event's influence on it (docs/discriminants.md, equation 4)."""

import numpy as np


def placements(scores: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each event, the fraction of the other class's weight that scores lower. A tie counts half.

    These are the placement values of DeLong's method.
    """
    order = np.argsort(scores)
    sorted_scores = scores[order]
    sorted_nuclear = nuclear[order]
    sorted_weights = weights[order]

    # Events with equal scores form one level.
    starts_level = np.append(True, sorted_scores[1:] != sorted_scores[:-1])
    level = np.cumsum(starts_level) - 1

    def fraction_below(in_class: np.ndarray) -> np.ndarray:
        at_level = np.bincount(level, sorted_weights * in_class)
        up_to_level = np.cumsum(at_level)
        return ((up_to_level - at_level / 2) / up_to_level[-1])[level]

    placement = np.empty(len(order))
    placement[order] = np.where(
        sorted_nuclear, fraction_below(~sorted_nuclear), fraction_below(sorted_nuclear)
    )
    return placement


def pairs_in_order(scores: np.ndarray, nuclear: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The weighted Mann-Whitney estimate of the AUC, and each event's influence on it.

    An influence is how far the AUC would move, to first order, if that event were counted twice. Both are in
    docs/discriminants.md, equation 4.
    """
    placement = placements(scores, nuclear, weights)
    nuclear_weights = weights * nuclear
    electron_weights = weights * ~nuclear
    auc = float(np.sum(placement * nuclear_weights) / nuclear_weights.sum())
    of_nuclear = (placement - auc) * nuclear_weights / nuclear_weights.sum()
    of_electron = (1 - placement - auc) * electron_weights / electron_weights.sum()
    return auc, of_nuclear + of_electron
