"""The time in which a run could have counted an event (docs/runs-method.md, "Live time")."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from naipsd.search.waits import WaitHistogram, p_value_of_gaps

# Choices. A gap between files of so many mean spacings of the events is a pause: a Poisson process waits
# that long with a probability of exp(-10).
_PAUSE_SPACINGS = 10.0
_PAUSE_PROBABILITY = 5e-4  # the other gaps are pauses if they are as unlikely together as one such gap
_MIN_EVENTS_PER_FILE = 4  # with fewer, the insides of the files say little of the spacing
_BURST_SPACINGS = 0.01  # an event that follows another so soon belongs to its burst


class Spans(NamedTuple):
    """When a run was recording, in ns after its first hit."""

    spans_ns: np.ndarray  # (spans, 2): the stretches without a pause
    file_gaps_ns: np.ndarray  # the gaps between files that lie within them


def count_outside_bursts(
    pieces_ns: Iterable[np.ndarray], files: Sequence[tuple[int, int]], events: int
) -> int:
    """The number of a run's events, with each burst as one. `pieces_ns` are their timestamps, in order."""
    first_ns, last_ns = _file_ends_ns(files)
    in_files_ns = last_ns[-1] - np.maximum(first_ns[1:] - last_ns[:-1], 0).sum()
    burst_ns = _BURST_SPACINGS * in_files_ns / max(events, 1)
    previous_ns = np.zeros(0, np.int64)
    for timestamps_ns in pieces_ns:
        timestamps_ns = np.append(previous_ns, timestamps_ns)
        events -= int(np.count_nonzero(np.diff(timestamps_ns) < burst_ns))
        previous_ns = timestamps_ns[-1:]
    return events


def _file_ends_ns(files: Sequence[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Each file's first time, and the last time up to its end, after the run's first hit."""
    in_order = np.array(sorted(files), np.int64)
    # Timestamps are too large for floats, so the first is subtracted while they are integers.
    first_ns, last_ns = (in_order - in_order[0, 0]).astype(float).T
    return first_ns, np.maximum.accumulate(last_ns)  # files may overlap


def _pauses_among(gaps_ns: np.ndarray, duration_ns: float, events: int) -> np.ndarray:
    """Which gaps between files are pauses: those too long alone, and the rest if too long together."""
    stretches = 1 + np.count_nonzero(gaps_ns)
    if events < _MIN_EVENTS_PER_FILE * stretches:
        return np.asarray(gaps_ns * events > _PAUSE_SPACINGS * duration_ns)
    inner_events = events - 2 * stretches
    spacing_ns = max(duration_ns - gaps_ns.sum(), 1) / inner_events
    is_pause = gaps_ns > _PAUSE_SPACINGS * spacing_ns
    others_ns = gaps_ns[~is_pause]
    p_value = p_value_of_gaps(
        int(np.count_nonzero(others_ns)), others_ns.sum() / spacing_ns, int(inner_events)
    )
    return np.asarray(gaps_ns > 0 if p_value < _PAUSE_PROBABILITY else is_pause)


def recorded_spans(files: Sequence[tuple[int, int]], events: int) -> Spans:
    """Cut a run at the pauses between its files (equations 1 and 2).

    `files` has the first and last time of each file, and `events` is the number in the whole run.
    """
    first_ns, last_ns = _file_ends_ns(files)
    gaps_ns = np.maximum(first_ns[1:] - last_ns[:-1], 0)
    is_pause = _pauses_among(gaps_ns, last_ns[-1], events)
    start_ns = first_ns[np.append(True, is_pause)]
    stop_ns = last_ns[np.append(is_pause, True)]

    # On average a span began one spacing before its first event, and ended one after its last.
    inner_events = max(events - 2 * len(start_ns), events / 2, 1)
    unseen_ns = 2 * (stop_ns - start_ns).sum() / inner_events
    next_start_ns = np.append(start_ns[1:], np.inf)
    spans_ns = np.column_stack([start_ns, np.minimum(stop_ns + unseen_ns, next_start_ns)])
    return Spans(spans_ns, gaps_ns[~is_pause & (gaps_ns > 0)])


def _time_covered(starts: np.ndarray, stops: np.ndarray, until: np.ndarray) -> np.ndarray:
    """How much of these intervals, which are in order and do not overlap, lies before each of `until`."""
    lengths = stops - starts
    covered_at_stop = np.cumsum(lengths)
    corners = np.column_stack([starts, stops]).ravel()
    covered_at_corners = np.column_stack([covered_at_stop - lengths, covered_at_stop]).ravel()
    return np.asarray(np.interp(until, corners, covered_at_corners))


class LiveTime:
    """Takes a run's events in time order, in pieces, and keeps the live time in equal periods of the run.

    The dead time is extending (paralysable): an event that comes in dead time prolongs it (equation 3).
    """

    def __init__(self, spans_ns: np.ndarray, periods: int) -> None:
        self._spans_ns = spans_ns
        self._dead_until_ns = -np.inf
        self.edges_ns = np.linspace(0, spans_ns[-1, 1], periods + 1)
        self.recorded_ns = np.diff(self._recorded_until(self.edges_ns))
        self.live_ns = self.recorded_ns.copy()
        self.waits = WaitHistogram()

    def _recorded_until(self, time_ns: np.ndarray) -> np.ndarray:
        """The time on a clock that stands still in the pauses."""
        starts_ns, stops_ns = self._spans_ns.T
        return _time_covered(starts_ns, stops_ns, time_ns)

    def add(
        self, time_ns: np.ndarray, dead_ns: np.ndarray, is_steady: np.ndarray | bool = True
    ) -> np.ndarray:
        """Takes out the `dead_ns` after each event, and gives whether each came in live time.

        `is_steady` marks the events by which the waits are judged.
        """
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
        self.waits.add(waits_ns, np.broadcast_to(is_steady, len(time_ns)))
        return np.asarray(time_ns >= end_before_ns)
