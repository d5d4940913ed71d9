"""The time in which a run could have counted an event (docs/search-method.md, "Live time and rates")."""

from collections.abc import Sequence

import numpy as np

# A choice: a gap between files of so many mean spacings of the events is a pause. A Poisson process waits
# that long with a probability of exp(-10).
_PAUSE_SPACINGS = 10.0


def recorded_spans(files: Sequence[tuple[int, int]], events: int) -> np.ndarray:
    """The stretches without a pause, as (spans, 2) in ns after the first hit (equation 12).

    `files` has the first and last time of each file, and `events` is the number in the whole run.
    """
    in_order = np.array(sorted(files), np.int64)
    # Timestamps are too large for floats, so the first is subtracted while they are integers.
    first_ns, last_ns = (in_order - in_order[0, 0]).astype(float).T
    last_ns = np.maximum.accumulate(last_ns)  # files may overlap

    gaps_ns = np.maximum(first_ns[1:] - last_ns[:-1], 0)
    waits_within_files = max(events - 1 - np.count_nonzero(gaps_ns), 1)
    spacing_ns = (last_ns[-1] - gaps_ns.sum()) / waits_within_files
    is_pause = gaps_ns > _PAUSE_SPACINGS * spacing_ns
    start_ns = first_ns[np.append(True, is_pause)]
    stop_ns = last_ns[np.append(is_pause, True)]

    # On average a span began one spacing before its first event, and ended one after its last.
    inner_events = max(events - 2 * len(start_ns), events / 2, 1)
    unseen_ns = 2 * (stop_ns - start_ns).sum() / inner_events
    next_start_ns = np.append(start_ns[1:], np.inf)
    return np.column_stack([start_ns, np.minimum(stop_ns + unseen_ns, next_start_ns)])


def _time_covered(starts: np.ndarray, stops: np.ndarray, until: np.ndarray) -> np.ndarray:
    """How much of these intervals, which are in order and do not overlap, lies before each of `until`."""
    lengths = stops - starts
    covered_at_stop = np.cumsum(lengths)
    corners = np.column_stack([starts, stops]).ravel()
    covered_at_corners = np.column_stack([covered_at_stop - lengths, covered_at_stop]).ravel()
    return np.asarray(np.interp(until, corners, covered_at_corners))


class LiveTime:
    """Takes a run's events in time order, in pieces, and keeps the live time in equal periods of the run.

    The dead time is extending (paralysable): an event that comes in dead time prolongs it (equation 13).
    """

    def __init__(self, spans_ns: np.ndarray, periods: int) -> None:
        self._spans_ns = spans_ns
        self._dead_until_ns = -np.inf
        self.edges_ns = np.linspace(0, spans_ns[-1, 1], periods + 1)
        self.recorded_ns = np.diff(self._recorded_until(self.edges_ns))
        self.live_ns = self.recorded_ns.copy()
        self.longest_wait_ns = 0.0  # the longest live stretch without an event

    def _recorded_until(self, time_ns: np.ndarray) -> np.ndarray:
        """The time on a clock that stands still in the pauses."""
        starts_ns, stops_ns = self._spans_ns.T
        return _time_covered(starts_ns, stops_ns, time_ns)

    def add(self, time_ns: np.ndarray, dead_ns: np.ndarray) -> np.ndarray:
        """Takes out the `dead_ns` after each event, and gives whether each came in live time."""
        if len(time_ns) == 0:
            return np.zeros(0, bool)
        dead_until_ns = np.maximum.accumulate(np.append(self._dead_until_ns, time_ns + dead_ns))
        end_before_ns = dead_until_ns[:-1]  # where the dead time ended before each event came
        end_after_ns = dead_until_ns[1:]
        self._dead_until_ns = dead_until_ns[-1]

        # The interval that each event adds to the dead time.
        start_ns = self._recorded_until(np.maximum(time_ns, end_before_ns))
        stop_ns = self._recorded_until(end_after_ns)
        self.live_ns -= np.diff(_time_covered(start_ns, stop_ns, self._recorded_until(self.edges_ns)))

        waits_ns = start_ns - self._recorded_until(end_before_ns)
        self.longest_wait_ns = max(self.longest_wait_ns, float(waits_ns.max()))
        return np.asarray(time_ns >= end_before_ns)
