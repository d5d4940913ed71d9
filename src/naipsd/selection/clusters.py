"""Grouping the hits of the crystal's PMTs into events."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.selection.stream import END_OF_RUN


@dataclass(frozen=True)
class Clusters:
    """Complete events in the order of their first hits. Rows index the hits that were given."""

    rows: np.ndarray  # (events, PMTs): each PMT's first hit, or -1
    repeated: np.ndarray  # (events,): a PMT fired again
    waiting: np.ndarray  # the hits whose events may still grow

    def values(self, column: np.ndarray, missing: float = 0) -> np.ndarray:
        """Return a column of the hits, as (events, PMTs)."""
        return np.where(self.rows >= 0, column[self.rows], column.dtype.type(missing))

    def flagged(self, column: np.ndarray) -> np.ndarray:
        """Return whether any of each event's hits has this flag."""
        return np.asarray(self.values(column).any(axis=1))


@kernel
def _cluster(
    order: np.ndarray, time_ns: np.ndarray, pmt: np.ndarray, pmts: int, window_ns: int, opens_before_ns: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return `Clusters.rows` and `Clusters.repeated`, and how many hits of the time `order` they use."""
    rows = np.full((len(order), pmts), -1, np.int64)
    repeated = np.zeros(len(order), np.bool_)
    events = 0
    used = 0
    while used < len(order) and time_ns[order[used]] < opens_before_ns:
        opened_ns = time_ns[order[used]]
        while used < len(order) and time_ns[order[used]] - opened_ns <= window_ns:
            hit = order[used]
            if rows[events, pmt[hit]] < 0:
                rows[events, pmt[hit]] = hit
            else:
                repeated[events] = True
            used += 1
        events += 1
    return rows[:events], repeated[:events], used


def cluster(
    timestamp_ns: np.ndarray,
    fine_ns: np.ndarray,
    pmt: np.ndarray,
    pmts: int,
    window_ns: float,
    horizon_ns: int,
) -> Clusters:
    """Group hits into events. The earliest free hit opens one, which takes the hits of the next `window_ns`.

    Hits at or after `horizon_ns` may still be to come, so an event whose window reaches it has to wait.
    """
    whole_window_ns = min(int(window_ns), END_OF_RUN // 2)  # bounded, to fit an int64
    opens_before_ns = END_OF_RUN if horizon_ns == END_OF_RUN else horizon_ns - whole_window_ns
    order = np.lexsort((fine_ns, timestamp_ns))
    rows, repeated, used = _cluster(
        order,
        np.array(timestamp_ns, np.int64),
        np.array(pmt, np.int16),
        pmts,
        whole_window_ns,
        opens_before_ns,
    )
    return Clusters(rows, repeated, waiting=order[used:])


def event_origin(timestamp_ns: np.ndarray, has_hit: np.ndarray) -> np.ndarray:
    """Return each event's least timestamp, from arrays of (events, PMTs); 0 for an event without hits."""
    earliest_ns = np.where(has_hit, timestamp_ns, END_OF_RUN).min(axis=1)
    return np.where(has_hit.any(axis=1), earliest_ns, 0)


def arrival_timestamp(origin_ns: np.ndarray, arrival_ns: np.ndarray) -> np.ndarray:
    """Return an event's `timestamp_ns`, which is its arrival to the nearest ns."""
    # The extra 1e-6 rounds a half upwards even if floating-point error has left it just short.
    return origin_ns + np.floor(arrival_ns + (0.5 + 1e-6)).astype(np.int64)
