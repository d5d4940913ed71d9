"""Checks that a run's hits are all of one acquisition, since those of two would coincide by accident.

A board writes each channel's hits in time order. Disorder among neighbouring hits is let pass. A lasting step
back within a file is refused, and so are two files that cover the same time on one channel. The thresholds
are choices; docs/formats.md gives them under "Finding a second clock".
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from naipsd.core.hits import Hits, RawFile, RawSpan
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

# The hits on each side of a step back that decide whether it lasts. Shuffled hits put one whole window before
# the other once in (32 choose 16) tries, which is 6e8.
_WINDOW_HITS = 16
# The hits on each side that must lie in the wrong order. Near the end of a file, fewer are asked for.
_MAX_CROSSED_HITS = 4
_MIN_CROSSED_HITS = 2


class _StepBack(NamedTuple):
    place: str
    before_ns: int
    after_ns: int


def _first_lasting_step(times_ns: np.ndarray, steps: np.ndarray) -> int | None:
    """The first of these steps back that is not mere disorder. A step is the index of the hit after it.

    Several hits after the step must be earlier than several before it. Besides that, either the whole window
    after it precedes the whole window before it, or the step is the only one in the two windows.
    """
    hits_to_end = np.minimum(steps, len(times_ns) - steps)  # to the nearer end of the series
    has_room = hits_to_end >= _MIN_CROSSED_HITS
    steps = steps[has_room]
    hits_to_end = hits_to_end[has_room]

    crossed_hits = np.clip(hits_to_end // 3, _MIN_CROSSED_HITS, _MAX_CROSSED_HITS)
    is_crossed = times_ns[steps + crossed_hits - 1] < times_ns[steps - crossed_hits]
    steps = steps[is_crossed]
    hits_to_end = hits_to_end[is_crossed]

    neighbours = np.clip(steps[:, None] + np.arange(-_WINDOW_HITS, _WINDOW_HITS), 0, len(times_ns) - 1)
    around_ns = times_ns[neighbours]
    before_ns = around_ns[:, :_WINDOW_HITS]
    after_ns = around_ns[:, _WINDOW_HITS:]
    windows_swapped = (hits_to_end >= _WINDOW_HITS) & (after_ns.max(axis=1) < before_ns.min(axis=1))
    is_only_step = (np.diff(around_ns, axis=1) < 0).sum(axis=1) == 1
    lasting = steps[windows_swapped | is_only_step]
    return int(lasting[0]) if len(lasting) else None


@dataclass
class _Series:
    """One channel's times in one file. A hit's lag is how far it is behind the latest hit before it."""

    file: RawFile
    board: int
    channel: int
    place: str  # of its first chunk
    first_ns: int
    last_ns: int
    hits: int = 0
    steps_back: int = 0
    total_lag_ns: float = 0.0
    worst_lag_ns: float = 0.0
    # The last two windows of hits and the place of each, kept for steps near the end of a chunk.
    recent_ns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    recent_places: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"board {self.board}, channel {self.channel}"

    @property
    def duration_ns(self) -> int:
        return self.last_ns - self.first_ns

    def add(self, times_ns: np.ndarray, place: str) -> _StepBack | None:
        """Take the times of the next chunk, and return the first lasting step back.

        An empty chunk marks the end of the file, where the last steps are judged without a full window.
        """
        old_hits = len(self.recent_ns)
        series_ns = np.concatenate([self.recent_ns, times_ns])
        places = self.recent_places + [place] * min(len(times_ns), 2 * _WINDOW_HITS)
        self.recent_ns = series_ns[-2 * _WINDOW_HITS :].copy()
        self.recent_places = places[-2 * _WINDOW_HITS :]

        steps = np.flatnonzero(series_ns[1:] < series_ns[:-1]) + 1
        if len(times_ns):
            if len(steps) or times_ns[0] < self.last_ns:
                self._add_lags(times_ns)
                self.steps_back += int(np.count_nonzero(steps >= old_hits))
            self.hits += len(times_ns)
            self.first_ns = min(self.first_ns, int(times_ns.min()))
            self.last_ns = max(self.last_ns, int(times_ns.max()))
            steps = steps[steps <= len(series_ns) - _WINDOW_HITS]  # the rest wait for the hits after them
        steps = steps[steps > old_hits - _WINDOW_HITS]  # the others were judged with the last chunk

        step = _first_lasting_step(series_ns, steps) if len(steps) else None
        if step is None:
            return None
        return _StepBack(places[min(step, old_hits)], int(series_ns[step - 1]), int(series_ns[step]))

    def _add_lags(self, times_ns: np.ndarray) -> None:
        latest_so_far_ns = np.maximum(np.maximum.accumulate(times_ns), self.last_ns)
        lags_ns = latest_so_far_ns - times_ns.astype(float)
        self.total_lag_ns += lags_ns.sum()
        self.worst_lag_ns = max(self.worst_lag_ns, lags_ns.max())


def _times_by_channel(hits: Hits) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each board and channel, with its times in file order."""
    # The keys are made as small as they can be, because numpy sorts short integers in linear time.
    channels_per_board = int(hits.channel.max()) + 1
    keys = (hits.board - hits.board.min()).astype(np.uint32) * channels_per_board + hits.channel
    keys = keys.astype(np.min_scalar_type(keys.max()))
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    group_starts = np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1
    for rows in np.split(order, group_starts):
        yield int(hits.board[rows[0]]), int(hits.channel[rows[0]]), hits.timestamp_ns[rows]


def _seconds(time_ns: int) -> str:
    return f"{time_ns / 1e9:.10g} s"


def _is_too_ordered_for_a_shuffle(series: _Series) -> bool:
    """Whether the steps back are 3 standard deviations fewer than in a random order.

    This is the difference-sign test, equation 6 of docs/formats.md.
    """
    expected_steps = (series.hits - 1) / 2
    standard_deviation = np.sqrt((series.hits + 1) / 12)
    return bool(series.steps_back < expected_steps - 3 * standard_deviation)


def _overlap(first: _Series, second: _Series) -> bool:
    """Whether `second`, which starts no earlier, overlaps `first`: equation 7 of docs/formats.md."""
    disorder_ns = 2 * max(first.worst_lag_ns, second.worst_lag_ns)
    half_duration_ns = max(first.duration_ns, second.duration_ns) / 2
    return first.last_ns - second.first_ns > min(disorder_ns, half_duration_ns)


class Timeline:
    """Checks a request's chunks, which it takes in order. `finish` also fills in each file's `spans`."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._series: dict[tuple[RawFile, int, int], _Series] = {}

    def add(self, file: RawFile, hits: Hits) -> None:
        for board, channel, times_ns in _times_by_channel(hits):
            key = (file, board, channel)
            if key not in self._series:
                start_ns = int(times_ns[0])
                self._series[key] = _Series(
                    file, board, channel, self._request.place, first_ns=start_ns, last_ns=start_ns
                )
            self._extend(self._series[key], times_ns)

    def _extend(self, series: _Series, times_ns: np.ndarray) -> None:
        step = series.add(times_ns, self._request.place)
        if step is not None:
            self._request.refuse_second_clock(
                step.place,
                f"the time of {series.name} goes back from {_seconds(step.before_ns)} to "
                f"{_seconds(step.after_ns)}",
            )

    def finish(self) -> None:
        by_channel = defaultdict(list)
        for (file, board, channel), series in self._series.items():
            self._extend(series, np.zeros(0, np.int64))
            self._check_order(series)
            by_channel[board, channel].append(series)
            file.spans.append(
                RawSpan(str(file.path), board, channel, series.hits, series.first_ns, series.last_ns)
            )
        for channel_series in by_channel.values():
            self._check_overlaps(channel_series)

    def _check_order(self, series: _Series) -> None:
        """A clock that is reset every few hits makes no lasting step, but leaves most hits far behind."""
        mean_lag_ns = series.total_lag_ns / series.hits
        is_far_behind = series.steps_back >= 2 and mean_lag_ns > series.duration_ns / 4
        if is_far_behind and _is_too_ordered_for_a_shuffle(series):
            cause = f"the time of {series.name} starts again {series.steps_back} times"
            self._request.refuse_second_clock(series.place, cause)
        if series.hits < _WINDOW_HITS or not self._request.options.check_clock:
            return

        path = series.file.path
        has_outlier = series.steps_back <= 2 and series.worst_lag_ns > series.duration_ns / 2
        if is_far_behind:
            self._request.warn(
                f"{path}: the hits are in no order of time. If the clock is reset between them, coincidences "
                f"and rates are false; if they were shuffled, set {option_name('check_clock')} to false"
            )
        elif has_outlier:
            self._request.warn(
                f"{path}: a time of {series.name} lies {_seconds(int(series.worst_lag_ns))} from its "
                "neighbours, so it is probably damaged; the file's duration and rates are then wrong"
            )

    def _check_overlaps(self, channel_series: list[_Series]) -> None:
        """Refuse two files that cover the same time on this channel."""
        by_start = sorted(channel_series, key=lambda series: (series.first_ns, series.last_ns))
        last_to_end = by_start[0]
        for series in by_start[1:]:
            if _overlap(last_to_end, series):
                self._refuse_overlap([last_to_end, series])
            if series.last_ns > last_to_end.last_ns:
                last_to_end = series

    def _refuse_overlap(self, pair: list[_Series]) -> None:
        earlier, later = sorted(pair, key=lambda series: self._request.paths.index(series.file.path))
        self._request.refuse_second_clock(
            later.place,
            f"its hits on {later.name}, from {_seconds(later.first_ns)} to "
            f"{_seconds(later.last_ns)}, overlap in time with those of {earlier.file.path}, from "
            f"{_seconds(earlier.first_ns)} to {_seconds(earlier.last_ns)}",
        )
