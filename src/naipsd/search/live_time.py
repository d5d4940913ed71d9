"""When a run could have counted an event: while its files were written, and no earlier event forbade it."""

from collections.abc import Sequence

import numpy as np

# Between two files, a wait of so many mean spacings of the events is a pause, and a shorter one is chance.
_PAUSE_SPACINGS = 10.0


def recorded_spans(files: Sequence[tuple[int, int]], events: int) -> np.ndarray:
    """(spans, 2) in ns after the first hit, from each file's first and last time, and the run's events."""
    first_ns, last_ns = (np.array(sorted(files), np.int64) - min(files)[0]).astype(float).T
    last_ns = np.maximum.accumulate(last_ns)
    gaps_ns = np.maximum(first_ns[1:] - last_ns[:-1], 0)
    spacing_ns = (last_ns[-1] - gaps_ns.sum()) / max(events - 1 - np.count_nonzero(gaps_ns), 1)
    pause = gaps_ns > _PAUSE_SPACINGS * spacing_ns
    first_ns, last_ns = first_ns[np.append(True, pause)], last_ns[np.append(pause, True)]
    # On average a span began one spacing before its first event, and ended one after its last.
    unseen_ns = 2 * (last_ns - first_ns).sum() / max(events - 2 * len(first_ns), events / 2, 1)
    return np.column_stack([first_ns, np.minimum(last_ns + unseen_ns, np.append(first_ns[1:], np.inf))])


class LiveTime:
    """Takes a run's events in time order, in pieces, and keeps the live time in equal periods of the run."""

    def __init__(self, spans_ns: np.ndarray, periods: int) -> None:
        self._bounds_ns = spans_ns.ravel()
        lengths_ns = np.diff(spans_ns, axis=1).ravel()
        self._running_ns = np.column_stack(
            [np.cumsum(lengths_ns) - lengths_ns, np.cumsum(lengths_ns)]
        ).ravel()
        self.edges_ns = np.linspace(0, self._bounds_ns[-1], periods + 1)
        self.recorded_ns = np.diff(self._running(self.edges_ns))
        self.live_ns = self.recorded_ns.copy()
        self.longest_wait_ns = 0.0  # for an event, within the files
        self._dead_until_ns = -np.inf

    def _running(self, time_ns: np.ndarray) -> np.ndarray:
        """How long files had been written by then."""
        return np.asarray(np.interp(time_ns, self._bounds_ns, self._running_ns))

    def add(self, time_ns: np.ndarray, dead_ns: np.ndarray) -> np.ndarray:
        """Whether each event came in live time. Each makes its `dead_ns` dead, whether it did or not."""
        if len(time_ns) == 0:
            return np.zeros(0, bool)
        until_ns = np.maximum.accumulate(np.append(self._dead_until_ns, time_ns + dead_ns))
        self._dead_until_ns = until_ns[-1]
        # What each event adds to the union of the dead intervals.
        start, stop = self._running(np.maximum(time_ns, until_ns[:-1])), self._running(until_ns[1:])
        self.longest_wait_ns = max(self.longest_wait_ns, float((start - self._running(until_ns[:-1])).max()))
        added = np.cumsum(stop - start)
        corners = (
            np.column_stack([start, stop]).ravel(),
            np.column_stack([added - (stop - start), added]).ravel(),
        )
        self.live_ns -= np.diff(np.interp(self._running(self.edges_ns), *corners))
        return np.asarray(time_ns >= until_ns[:-1])
