"""The exact AUC of projections of the plane of lnMT and LLR, and the angle at which it is greatest.

Nothing is sorted. The electron recoils are dealt into cells along the projection, so a nuclear recoil beats
all in the cells below its own, and has to be compared only with the few that share it.
"""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.ranks import share_below

_CELLS_PER_EVENT, _ROUGH_CELLS_PER_EVENT = 2, 1
_REACH_SIGMA = 3.5  # the outermost cells take all beyond this
_ALWAYS_COMPARED = 3  # a fixed number needs no branch, and those from a higher cell just lose
_MOST_COMPARISONS = 200  # per event; beyond this, sorting is quicker
_SPANS = (81, 27, 9, 3, 1)  # of angles, from coarse to fine
_ROUNDING = 1e-7  # of the range of the cells


def project(lnmt: np.ndarray, llr: np.ndarray, angle_deg: np.ndarray | float) -> np.ndarray:
    """At 0° this is lnMT alone, turned so that higher is more nuclear; at 90° it is LLR alone."""
    angle = np.radians(angle_deg)
    return np.sin(angle) * llr - np.cos(angle) * lnmt


@kernel
def _twice_won(
    points: np.ndarray, n_er: int, views: np.ndarray, cells: int, exact: bool, won: np.ndarray
) -> None:
    """For each view: two for a pair in order and one for a tie; or -1 if the cells are crowded.

    `points` has the electron recoils first. A view is a direction; a second one and its offset, on the same
    scale; a margin for the nuclear recoils; and the cells' start and number per unit. Unless `exact`, pairs
    that share a cell count as in order.
    """
    n = points.shape[1]
    value, cell = np.empty(n), np.empty(n, np.uint32)
    dealt, starts = np.empty(n_er + _ALWAYS_COMPARED), np.empty(cells + 1, np.uint32)
    for place in range(len(dealt)):
        dealt[place] = np.inf
    for row in range(len(views)):
        a, b, c, d, e = views[row, 0], views[row, 1], views[row, 2], views[row, 3], views[row, 4]
        margin, low, scale = views[row, 5], views[row, 6], views[row, 7]
        for event in range(n):
            llr, lnmt = points[0, event], points[1, event]
            one, other = a * llr + b * lnmt, c * llr + d * lnmt + e
            value[event] = min(one, other) if event < n_er else max(one, other) + margin
            cell[event] = np.int32(min(max((value[event] - low) * scale, 0.0), cells - 1.0))
        for place in range(cells + 1):
            starts[place] = 0
        for event in range(n_er):
            starts[cell[event]] += 1
        total = np.uint32(0)
        for place in range(cells + 1):
            total += starts[place]
            starts[place] = total
        twice = spent = np.int64(0)
        if not exact:
            for event in range(np.uint64(n_er), np.uint64(n)):
                twice += starts[cell[event]]
            won[row] = 2 * twice
            continue
        for event in range(n_er):
            starts[cell[event]] -= 1
            dealt[starts[cell[event]]] = value[event]
        for event in range(np.uint64(n_er), np.uint64(n)):
            own, first = value[event], np.uint64(starts[cell[event]])
            twice += 2 * np.int64(first)
            for step in range(_ALWAYS_COMPARED):
                rival = dealt[first + np.uint64(step)]
                twice += np.int64(rival < own) + np.int64(rival <= own)
            stop = np.uint64(starts[cell[event] + np.uint32(1)])
            if stop > first + np.uint64(_ALWAYS_COMPARED):
                for further in range(first + np.uint64(_ALWAYS_COMPARED), stop):
                    twice += np.int64(dealt[further] < own) + np.int64(dealt[further] <= own)
                spent += np.int64(stop - first)
                if spent > _MOST_COMPARISONS * n:
                    twice = np.int64(-1)
                    break
        won[row] = twice


def angles_of(step_deg: float) -> np.ndarray:
    """From -180° up to 180°. The second half is the first, turned over."""
    half_turn = np.round(step_deg * np.arange(np.ceil(180 / step_deg - 1e-9)), 9)
    return np.concatenate([np.round(half_turn - 180, 9), half_turn])


class _Plane:
    """Events of both classes, seen from angles that are given by their places in `angles_deg`."""

    def __init__(
        self, lnmt: np.ndarray, llr: np.ndarray, nuclear: np.ndarray, angles_deg: np.ndarray
    ) -> None:
        self._n_er = n_er = len(nuclear) - int(nuclear.sum())
        self._points = np.stack([llr, lnmt], dtype=float).take(np.argsort(nuclear, kind="stable"), axis=1)
        half_turn = np.radians(angles_deg[len(angles_deg) // 2 :])
        directions = np.stack([np.sin(half_turn), -np.cos(half_turn)], axis=1)
        self._directions = directions = np.concatenate([-directions, directions])
        # These set only the speed, so a sample will do, and outliers may be left out.
        usual = self._points[:, : n_er : 1 + n_er // 1000]
        usual = np.clip(usual, *np.quantile(usual, [0.002, 0.998], axis=1, keepdims=True))
        variance = ((directions @ np.cov(usual, bias=True)) * directions).sum(axis=1)
        self._centre = directions @ usual.mean(axis=1)
        self._reach = _REACH_SIGMA * np.sqrt(variance) + _ROUNDING * np.abs(self._points).max() + 1e-100

    def _won(self, first: np.ndarray, last: np.ndarray, *, exact: bool) -> np.ndarray:
        """The share of the pairs that are in order."""
        n_er, centre, reach = self._n_er, self._centre[first], self._reach[first]
        cells = n_er * (_CELLS_PER_EVENT if exact else _ROUGH_CELLS_PER_EVENT)
        other = (
            np.column_stack([self._directions[last], -self._centre[last]])
            * (reach / self._reach[last])[:, None]
        )
        other[:, 2] += centre
        margin = _ROUNDING * reach * (not exact)
        views = np.column_stack([self._directions[first], other, margin, centre - reach, cells / (2 * reach)])
        won = np.empty(len(views), np.int64)
        _twice_won(self._points, n_er, views, cells, exact, won)
        for row in np.flatnonzero(won < 0):
            values = views[row, 0] * self._points[0] + views[row, 1] * self._points[1]
            below = share_below(values, np.arange(len(values)) >= n_er, np.ones(len(values)))
            won[row] = round(2 * n_er * below[n_er:].sum())
        return won / (2 * n_er * (self._points.shape[1] - n_er))

    def aucs(self, places: np.ndarray) -> np.ndarray:
        return self._won(places, places, exact=True)

    def at_most(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """What no AUC exceeds between two angles under 180° apart.

        A pair that is in order anywhere between them is so at an end. So it is also in order if the nuclear
        recoil takes the higher of its two values, and the electron recoil the lower.
        """
        return self._won(first, last, exact=False)


def scan_angles(
    lnmt: np.ndarray, llr: np.ndarray, labels: np.ndarray, step_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every angle and its AUC, which is 0.5 if a class is missing."""
    angles_deg, nuclear = angles_of(step_deg), labels == 1
    half_turn = np.arange(len(angles_deg) // 2, len(angles_deg))
    aucs = np.full(len(half_turn), 0.5)
    if nuclear.any() and not nuclear.all():
        aucs = _Plane(lnmt, llr, nuclear, angles_deg).aucs(half_turn)
    return angles_deg, np.concatenate([1 - aucs, aucs])


def best_angle(lnmt: np.ndarray, llr: np.ndarray, labels: np.ndarray, step_deg: float) -> float:
    """That of the greatest AUC; of equally good ones, the nearest to lnMT, which needs no training.

    A span of angles is divided further only if it could hold an AUC as great as the best so far.
    """
    angles_deg, nuclear = angles_of(step_deg), labels == 1
    if nuclear.all() or not nuclear.any():
        return 0.0
    plane, places = _Plane(lnmt, llr, nuclear, angles_deg), np.arange(len(angles_deg))
    aucs, possible = np.full(len(places), -1.0), np.ones(len(places), bool)

    def measure(chosen: np.ndarray) -> None:
        new = np.flatnonzero(chosen & possible & (aucs < 0))
        aucs[new] = plane.aucs(new)

    measure(places % (2 * _SPANS[0]) == 0)
    for span in (span for span in _SPANS if span * step_deg < 180):
        measure((places % span == 0) & (np.abs(places - aucs.argmax()) <= 2 * span))
        first = span * np.flatnonzero(possible[::span])
        beaten = plane.at_most(first, np.minimum(first + span, len(places)) - 1) < aucs.max()
        possible &= ~np.isin(places // span, first[beaten] // span)
    measure(possible)
    return float(min(angles_deg[aucs == aucs.max()], key=abs))
