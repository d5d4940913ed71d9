"""Watching that a run's hits share one clock, since those of two would coincide by chance.

A board writes each channel's hits in time order. Disorder among neighbouring hits is let pass, but neither a
lasting step back within a file, nor two files that cover the same time on one channel.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from naipsd.core.hits import Hits, RawFile, RawSpan
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

_WINDOW = 16  # shuffled hits pass for a lasting step once in (32 choose 16), or 6e8
_CROSSING = 4


def _lasting_step(times_ns: np.ndarray, steps: np.ndarray) -> int | None:
    """The first of these steps back that is not mere disorder.

    Either a whole window after it precedes a whole window before it, or both are in order and several hits
    of each lie on the wrong side.
    """
    room = np.minimum(steps, len(times_ns) - steps)
    steps, room = steps[room >= 2], room[room >= 2]
    depth = np.clip(room // 3, 2, _CROSSING)
    crossing = times_ns[steps + depth - 1] < times_ns[steps - depth]
    steps, room = steps[crossing], room[crossing]
    windows = times_ns[np.clip(steps[:, None] + np.arange(-_WINDOW, _WINDOW), 0, len(times_ns) - 1)]
    apart = (room >= _WINDOW) & (windows[:, _WINDOW:].max(axis=1) < windows[:, :_WINDOW].min(axis=1))
    lasting = apart | ((np.diff(windows, axis=1) < 0).sum(axis=1) == 1)
    return int(steps[np.argmax(lasting)]) if lasting.any() else None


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
    recent_ns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    recent_places: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"board {self.board}, channel {self.channel}"

    @property
    def length_ns(self) -> int:
        return self.last_ns - self.first_ns

    def add(self, times_ns: np.ndarray, place: str) -> tuple[str, int, int] | None:
        """Returns the place of a lasting step back and the times on either side. No times mark the end."""
        known, series = len(self.recent_ns), np.concatenate([self.recent_ns, times_ns])
        places = self.recent_places + [place] * min(len(times_ns), 2 * _WINDOW)
        self.recent_ns, self.recent_places = series[-2 * _WINDOW :].copy(), places[-2 * _WINDOW :]
        steps = np.flatnonzero(series[1:] < series[:-1]) + 1
        if len(times_ns):
            if len(steps) or times_ns[0] < self.last_ns:
                lags_ns = np.maximum(np.maximum.accumulate(times_ns), self.last_ns) - times_ns.astype(float)
                self.steps_back += int(np.count_nonzero(steps >= known))
                self.total_lag_ns += lags_ns.sum()
                self.worst_lag_ns = max(self.worst_lag_ns, lags_ns.max())
            self.hits += len(times_ns)
            self.first_ns = min(self.first_ns, int(times_ns.min()))
            self.last_ns = max(self.last_ns, int(times_ns.max()))
            steps = steps[steps <= len(series) - _WINDOW]  # the rest wait for the hits after them
        steps = steps[steps > known - _WINDOW]
        step = _lasting_step(series, steps) if len(steps) else None
        return None if step is None else (places[min(step, known)], int(series[step - 1]), int(series[step]))


def _by_channel(hits: Hits) -> Iterator[tuple[int, int, np.ndarray]]:
    keys = (hits.board - hits.board.min()).astype(np.uint32) * (int(hits.channel.max()) + 1) + hits.channel
    keys = keys.astype(np.min_scalar_type(keys.max()))  # numpy sorts short integers in linear time
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    for rows in np.split(order, np.flatnonzero(keys[1:] != keys[:-1]) + 1):
        yield int(hits.board[rows[0]]), int(hits.channel[rows[0]]), hits.timestamp_ns[rows]


def _seconds(time_ns: int) -> str:
    return f"{time_ns / 1e9:.10g} s"


class Timeline:
    """Takes a request's chunks in order, and leaves each file's spans with it when it is finished."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._series: dict[tuple[RawFile, int, int], _Series] = {}

    def add(self, file: RawFile, hits: Hits) -> None:
        for board, channel, times_ns in _by_channel(hits):
            if (key := (file, board, channel)) not in self._series:
                self._series[key] = _Series(*key, self._request.place, int(times_ns[0]), int(times_ns[0]))
            self._extend(self._series[key], times_ns)

    def _extend(self, series: _Series, times_ns: np.ndarray) -> None:
        if step := series.add(times_ns, self._request.place):
            place, before_ns, after_ns = step
            self._request.refuse_second_clock(
                place,
                f"the time of {series.name} goes back from {_seconds(before_ns)} to {_seconds(after_ns)}",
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
        for files in by_channel.values():
            self._check_overlaps(sorted(files, key=lambda series: (series.first_ns, series.last_ns)))

    def _check_order(self, series: _Series) -> None:
        """A clock that is reset every few hits makes no lasting step, but leaves most hits far behind."""
        path, steps = series.file.path, series.steps_back
        behind = steps >= 2 and 4 * series.total_lag_ns > series.hits * series.length_ns
        by_chance, spread = (series.hits - 1) / 2, np.sqrt((series.hits + 1) / 12)
        if behind and steps < by_chance - 3 * spread:
            cause = f"the time of {series.name} starts again {steps} times"
            self._request.refuse_second_clock(series.place, cause)
        if series.hits < _WINDOW or not self._request.options.check_clock:
            return
        if behind:
            self._request.warn(
                f"{path}: the hits are in no order of time. If the clock is reset between them, coincidences "
                f"and rates are false; if they were shuffled, set {option_name('check_clock')} to false"
            )
        elif steps <= 2 and 2 * series.worst_lag_ns > series.length_ns:
            self._request.warn(
                f"{path}: a time of {series.name} lies {_seconds(int(series.worst_lag_ns))} from its "
                "neighbours, so it is probably damaged; the file's duration and rates are then wrong"
            )

    def _check_overlaps(self, files: list[_Series]) -> None:
        latest = files[0]
        for series in files[1:]:
            pair = latest, series
            disorder_ns = 2 * max(one.worst_lag_ns for one in pair)
            if latest.last_ns - series.first_ns > min(disorder_ns, max(one.length_ns for one in pair) / 2):
                earlier, later = sorted(pair, key=lambda one: self._request.paths.index(one.file.path))
                self._request.refuse_second_clock(
                    later.place,
                    f"its hits on {series.name}, from {_seconds(later.first_ns)} to "
                    f"{_seconds(later.last_ns)}, overlap in time with those of {earlier.file.path}, from "
                    f"{_seconds(earlier.first_ns)} to {_seconds(earlier.last_ns)}",
                )
            latest = max(pair, key=lambda one: one.last_ns)
