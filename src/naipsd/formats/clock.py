"""From a board's time counter to exact nanoseconds.

A counter of n bits wraps to zero every 2^n ticks, which is its period. To unwrap it is to add the periods
that have passed. The thresholds here are choices, which docs/formats.md states under "Method".
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

# For files without times. A choice: far longer than any trace or coincidence window.
MADE_UP_SPACING_NS = 1_000_000
NO_TIMES = "the times are made up, 1 ms apart: rates mean nothing, and only hits of one entry coincide"
CAEN_TIME_TAG_BITS = 31  # bit 31 counts on some boards, and on others stays set after the first wrap

_EVENT_COUNTER_PERIOD = 1 << 22  # the x742's; those of other boards are multiples of it
_MAX_EVENTS_SKIPPED_AT_WRAP = _EVENT_COUNTER_PERIOD // 64
_MIN_HITS_FOR_SPACING = 16
# A reset shows as a gap of many mean spacings, after which the counter is within a few spacings of zero.
_RESET_GAP_SPACINGS = 30
_RESET_RESUME_SPACINGS = 10
_RESET_GAP_TO_RESUME_RATIO = 10
_LONG_GAP_PERIODS = 0.75  # with a gap this long, one of over a period is likely too
_MAX_TICK_DENOMINATOR = 1_000_000  # the least `tick_ns` allowed is 1e-6


def unwrap_long(ticks: np.ndarray, first_tick: int, bits: int) -> np.ndarray:
    """Unwrap a counter that takes weeks to wrap.

    Only the run's first time is used, so that all parts of a run agree. If the run starts in the last eighth
    of the period, times in the first quarter are taken to follow the wrap.
    """
    period = 1 << bits
    if first_tick < period - period // 8:
        return ticks
    return np.where(ticks < period // 4, ticks + period, ticks)


@dataclass(frozen=True)
class LongCounter:
    """Unwraps the times of a file to within half a period of its first time.

    A run of several files may be longer than that. A step back that no wrap explains stays in the times.
    """

    bits: int
    first_tick: int

    def unwrap(self, ticks: np.ndarray) -> np.ndarray:
        period = 1 << self.bits
        earliest = max(0, self.first_tick - period // 2)
        return earliest + (ticks - earliest) % period

    def following(self, earlier: "LongCounter | None") -> "LongCounter":
        """This file's counter, given that of the same board's file before it."""
        if earlier is None:
            return self
        (first_tick,) = earlier.unwrap(np.array([self.first_tick]))
        return replace(self, first_tick=int(first_tick))


@dataclass
class _CounterState:
    """How far one short counter had got at the end of the last chunk."""

    first_tick: int
    last_tick: int  # unwrapped
    last_event: int
    added_ticks: int = 0  # the whole periods that `last_tick` includes
    hits: int = 0


class ShortCounters:
    """Unwraps time tags that wrap within seconds. Each key has a counter, carried from chunk to chunk.

    A step back is undone by adding whole periods. One of under a sixteenth of a period is taken for hits
    out of order, and stays. A new acquisition looks like a wrap too, but its event counter starts again.
    See equation 2 of docs/formats.md.
    """

    def __init__(self, request: Request, default_tick_ns: float, bits: int = CAEN_TIME_TAG_BITS) -> None:
        self._request = request
        self._period = 1 << bits
        self._period_s = self._period * (request.options.tick_ns or default_tick_ns) / 1e9
        self._states: dict[int, _CounterState] = {}

    def unwrap(self, keys: np.ndarray, ticks: np.ndarray, events: np.ndarray | None = None) -> np.ndarray:
        """The unwrapped ticks. `events` holds the board's event counter, if the format has one."""
        unwrapped = ticks.astype(np.int64)
        events = np.zeros(len(ticks), np.int64) if events is None else events.astype(np.int64)
        for key in np.unique(keys).tolist():
            rows = keys == key
            unwrapped[rows] = self._unwrap_one(key, unwrapped[rows], events[rows])
        return unwrapped

    def _unwrap_one(self, key: int, tags: np.ndarray, events: np.ndarray) -> np.ndarray:
        if key not in self._states:
            self._states[key] = _CounterState(first_tick=tags[0], last_tick=tags[0], last_event=events[0])
        state = self._states[key]

        steps_back = -np.diff(tags, prepend=state.last_tick - state.added_ticks)
        is_wrap = steps_back > self._period // 16
        periods_back = (steps_back + self._period - 1) // self._period  # rounded up
        added_ticks = state.added_ticks + self._period * np.cumsum(np.where(is_wrap, periods_back, 0))
        ticks = tags + added_ticks

        # Where the tags rise and have yet to wrap they stand as they are, whatever the event counter does.
        self._refuse_restart(state, events, affects_time=(steps_back > 0) | (added_ticks > 0))
        self._warn_of_gaps(state, ticks, is_wrap)

        state.last_tick = ticks[-1]
        state.last_event = events[-1]
        state.added_ticks = added_ticks[-1]
        state.hits += len(ticks)
        return ticks

    def _refuse_restart(self, state: _CounterState, events: np.ndarray, affects_time: np.ndarray) -> None:
        """Refuse an event counter that falls, unless it has only wrapped."""
        steps = np.diff(events, prepend=state.last_event)
        steps_if_wrapped = steps % _EVENT_COUNTER_PERIOD
        has_wrapped = steps_if_wrapped < np.minimum(-steps, _MAX_EVENTS_SKIPPED_AT_WRAP)
        restarts = (steps < 0) & ~has_wrapped & affects_time
        if restarts.any():
            row = int(np.argmax(restarts))
            self._request.refuse_second_clock(
                self._request.place,
                f"the event counter starts again, from {events[row] - steps[row]} to {events[row]}",
            )

    def _resets(
        self, state: _CounterState, ticks: np.ndarray, gaps: np.ndarray, is_wrap: np.ndarray
    ) -> np.ndarray:
        """The rows of the wraps that look like a reset, by equation 3 of docs/formats.md."""
        hits_before = state.hits + np.arange(len(ticks))
        rows = np.flatnonzero(is_wrap & (hits_before >= _MIN_HITS_FOR_SPACING))
        ticks_before_gap = ticks[rows] - gaps[rows]
        mean_spacings = (ticks_before_gap - state.first_tick) / (hits_before[rows] - 1)
        after_long_gap = gaps[rows] > _RESET_GAP_SPACINGS * mean_spacings
        near_zero = np.minimum(
            _RESET_RESUME_SPACINGS * mean_spacings, gaps[rows] / _RESET_GAP_TO_RESUME_RATIO
        )
        resumes_near_zero = ticks[rows] % self._period < near_zero
        return rows[after_long_gap & resumes_near_zero]

    def _warn_of_gaps(self, state: _CounterState, ticks: np.ndarray, is_wrap: np.ndarray) -> None:
        gaps = np.diff(ticks, prepend=state.last_tick)
        resets = self._resets(state, ticks, gaps, is_wrap)
        if (np.delete(gaps, resets) > _LONG_GAP_PERIODS * self._period).any():
            self._request.warn(
                f"{self._request.name}: its clock wraps every {self._period_s:.3g} s, and hits come nearly "
                "that far apart. A longer silence cannot be seen, so the run may have lasted longer than it "
                "reads; do not trust its rates, or coincidences between channels that trigger separately"
            )
        if len(resets):
            self._request.warn(
                f"{self._request.file.path}: the hits stop, and resume just as the clock passes zero, so it "
                "was probably reset. The later hits are kept after the earlier, but the time between them is "
                "unknown; for rates, give each acquisition as a run of its own"
            )


def nanoseconds(request: Request, ticks: np.ndarray, default_tick_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """The times as whole nanoseconds, and the fraction of a nanosecond that remains."""
    tick_ns = request.options.tick_ns or default_tick_ns
    if len(ticks):
        largest_ns = max(-float(ticks.min()), float(ticks.max())) * tick_ns
        if not largest_ns < 2.0**63:  # written so as to catch NaN too
            raise InputError(
                f"{request.name}: a time is not a number, or is past 2^63 ns; the file is damaged or "
                f"{option_name('tick_ns')} is wrong"
            )
    if ticks.dtype.kind == "f":
        times_ns = ticks.astype(np.longdouble) * tick_ns
        whole_ns = np.floor(times_ns)
        return whole_ns.astype(np.int64), (times_ns - whole_ns).astype(np.float32)
    return _exact_nanoseconds(ticks, Fraction(tick_ns).limit_denominator(_MAX_TICK_DENOMINATOR))


def _exact_nanoseconds(ticks: np.ndarray, tick_ns: Fraction) -> tuple[np.ndarray, np.ndarray]:
    """Multiply by p/q in integers, since a float64 loses nanoseconds after 104 days.

    Every q ticks make exactly p ns. Taking those out first keeps the products within 64 bits.
    See equation 4 of docs/formats.md.
    """
    if ticks.dtype != np.uint64:
        ticks = ticks.astype(np.int64)
    groups, spare_ticks = np.divmod(ticks, tick_ns.denominator)
    spare_ns, remainder = np.divmod(spare_ticks.astype(np.int64) * tick_ns.numerator, tick_ns.denominator)
    whole_ns = groups.astype(np.int64) * tick_ns.numerator + spare_ns
    return whole_ns, (remainder / tick_ns.denominator).astype(np.float32)
