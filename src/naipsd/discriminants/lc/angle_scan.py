"""The AUC of every projection of the plane of lnMT and LLR (docs/method.md, equations 10 and 11)."""

import numpy as np

from naipsd.core.compiled import kernel

# A choice: angles are taken in blocks of about this many projected values, which fit the processor's cache.
_VALUES_PER_BLOCK = 50_000
_LOOK_AHEAD = 4  # a choice: comparing so many values at once is a third quicker than one by one
_ANGLE_DECIMALS = 9  # so that a multiple of 0.2° is stored as it is written


def project(lnmt: np.ndarray, llr: np.ndarray, angle_deg: np.ndarray | float) -> np.ndarray:
    """At 0° this is lnMT alone, turned so that higher is more nuclear; at 90° it is LLR alone."""
    angle = np.radians(angle_deg)
    return np.sin(angle) * llr - np.cos(angle) * lnmt


@kernel
def _mann_whitney(nuclear: np.ndarray, electron: np.ndarray) -> float:
    """U: the number of pairs whose nuclear value is the higher, where a tie counts half.

    Both arrays must be sorted.
    """
    padded = np.append(electron, np.full(_LOOK_AHEAD, np.inf))
    twice_u = 0
    below = 0  # how many electron values are below the present nuclear one
    not_above = 0
    for value in nuclear:
        passed = _LOOK_AHEAD
        while passed == _LOOK_AHEAD:
            passed = 0
            for ahead in range(_LOOK_AHEAD):
                passed += padded[np.uint64(below + ahead)] < value
            below += passed
        not_above = max(not_above, below)
        while not_above < len(electron) and electron[not_above] == value:
            not_above += 1
        twice_u += below + not_above
    return twice_u / 2


def _half_turn_deg(step_deg: float) -> np.ndarray:
    """The angles from 0° up to, but without, 180°."""
    count = np.ceil(180 / step_deg - 10.0**-_ANGLE_DECIMALS)
    return np.round(step_deg * np.arange(count), _ANGLE_DECIMALS)


def scan_angles(
    lnmt: np.ndarray, llr: np.ndarray, labels: np.ndarray, step_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """The angles from -180° up to 180°, and the AUC of each, which is 0.5 if a class is missing.

    The estimator is the Mann-Whitney U statistic over the number of pairs (docs/method.md, equation 11).
    """
    half_turn_deg = _half_turn_deg(step_deg)
    angles_deg = np.concatenate([np.round(half_turn_deg - 180, _ANGLE_DECIMALS), half_turn_deg])
    nuclear = labels == 1
    pairs = np.count_nonzero(nuclear) * np.count_nonzero(~nuclear)
    if pairs == 0:
        return angles_deg, np.full(len(angles_deg), 0.5)

    nuclear_plane = (lnmt[nuclear], llr[nuclear])
    electron_plane = (lnmt[~nuclear], llr[~nuclear])
    statistic = np.empty(len(half_turn_deg))
    angles_per_block = 1 + _VALUES_PER_BLOCK // len(labels)
    for first in range(0, len(half_turn_deg), angles_per_block):
        block = slice(first, first + angles_per_block)
        nuclear_values = project(*nuclear_plane, half_turn_deg[block, None])  # (angles, events)
        electron_values = project(*electron_plane, half_turn_deg[block, None])
        nuclear_values.sort()
        electron_values.sort()
        statistic[block] = list(map(_mann_whitney, nuclear_values, electron_values))

    # Half a turn reverses the order of every pair.
    return angles_deg, np.concatenate([pairs - statistic, statistic]) / pairs


def best_angle(angles_deg: np.ndarray, aucs: np.ndarray) -> float:
    """The angle of the greatest AUC. Of equally good ones, the nearest to lnMT, which needs no training."""
    return float(min(angles_deg[aucs == aucs.max()], key=abs))
