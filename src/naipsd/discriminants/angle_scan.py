"""The exact AUC of every projection of the plane of lnMT and LLR."""

import numpy as np

from naipsd.core.compiled import kernel

_BLOCK_VALUES = 1 << 16  # projections sorted at once; they stay in the processor's cache


def project(lnmt: np.ndarray, llr: np.ndarray, angle_deg: np.ndarray | float) -> np.ndarray:
    """At 0° this is lnMT alone, turned so that higher is more nuclear; at 90° it is LLR alone."""
    angle = np.radians(angle_deg)
    return np.sin(angle) * llr - np.cos(angle) * lnmt


@kernel
def _sorted_aucs(nuclear: np.ndarray, electron: np.ndarray) -> np.ndarray:
    """The AUC of each pair of sorted rows. A tie counts half."""
    n_nr, n_er = nuclear.shape[1], electron.shape[1]
    aucs = np.empty(len(nuclear))
    for row in range(len(nuclear)):
        below = not_above = twice_won = 0
        for value in nuclear[row]:
            while below < n_er and electron[row, below] < value:
                below += 1
            not_above = max(not_above, below)
            while not_above < n_er and electron[row, not_above] == value:
                not_above += 1
            twice_won += below + not_above
        aucs[row] = twice_won / (2 * n_nr * n_er)
    return aucs


def scan_angles(
    lnmt: np.ndarray, llr: np.ndarray, labels: np.ndarray, step_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """Angles from -180° up to 180° and their AUCs, which are all 0.5 if a class is missing."""
    half_turn = np.round(step_deg * np.arange(np.ceil(180 / step_deg - 1e-9)), 9)
    aucs = np.full(len(half_turn), 0.5)
    classes = [(lnmt[rows], llr[rows]) for rows in (labels == 1, labels != 1) if rows.any()]
    if len(classes) == 2:
        block = max(1, _BLOCK_VALUES // len(labels))
        for first in range(0, len(half_turn), block):
            nuclear, electron = (
                project(*points, half_turn[first : first + block, None]) for points in classes
            )
            nuclear.sort()
            electron.sort()
            aucs[first : first + block] = _sorted_aucs(nuclear, electron)
    # Half a turn reverses the order of the events.
    return np.concatenate([np.round(half_turn - 180, 9), half_turn]), np.concatenate([1 - aucs, aucs])
