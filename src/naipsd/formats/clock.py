"""From a board's time counter to exact nanoseconds."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

MADE_UP_SPACING_NS = 1_000_000
NO_TIMES = "the times are made up, 1 ms apart: rates mean nothing, and only hits of one entry coincide"
_EVENT_COUNTER_PERIOD = 1 << 22  # the x742's; those of other boards are multiples of it


def unwrap_long(ticks: np.ndarray, first_tick: int, bits: int) -> np.ndarray:
    """Unwrap a counter that takes weeks to wrap, from the run's first value alone, so parts agree."""
    period = 1 << bits
    if first_tick < period - period // 8:
        return ticks
    return np.where(ticks < period // 4, ticks + period, ticks)


@dataclass(frozen=True)
class LongCounter:
    """Unwraps a file that is shorter than half the counter's period, from its first time.

    A run may be longer. A step back that this does not explain stays, and shows as a reset.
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
        return replace(self, first_tick=int(earlier.unwrap(np.array([self.first_tick]))[0]))


@dataclass
class _Counter:
    """How far one short counter has got. `latest` is unwrapped, by `added` ticks."""

    first: int
    latest: int
    event: int
    added: int = 0
    hits: int = 0


class ShortCounters:
    """Unwraps time tags that wrap within seconds, a counter for each key, from chunk to chunk.

    Bit 31 of CAEN's tags counts on some boards and on others stays set after the first wrap. Either way a
    step back is undone by whole periods of 2^31. A step back of under a sixteenth of a period is disorder,
    and stays. A new acquisition looks like a wrap too, except that its event counter starts again.
    """

    def __init__(self, request: Request, usual_tick_ns: float, bits: int = 31) -> None:
        self._request, self._period = request, 1 << bits
        self._period_s = self._period * (request.options.tick_ns or usual_tick_ns) / 1e9
        self._counters: dict[int, _Counter] = {}

    def unwrap(self, keys: np.ndarray, ticks: np.ndarray, events: np.ndarray | None = None) -> np.ndarray:
        unwrapped = ticks.astype(np.int64)
        for key in np.unique(keys).tolist():
            rows = keys == key
            own = unwrapped[rows]
            numbers = np.zeros(len(own), np.int64) if events is None else events[rows].astype(np.int64)
            counter = self._counters.setdefault(key, _Counter(own[0], own[0], numbers[0]))
            back = -np.diff(own, prepend=counter.latest - counter.added)
            wraps = np.where(back > self._period // 16, -(-back // self._period), 0)
            additions = counter.added + np.cumsum(wraps) * self._period
            self._refuse_restart(counter, numbers, (back > 0) | (additions > 0))
            unwrapped[rows] = own + additions
            self._doubt_silences(counter, own + additions, wraps > 0)
            counter.latest, counter.added, counter.event = own[-1] + additions[-1], additions[-1], numbers[-1]
            counter.hits += len(own)
        return unwrapped

    def _refuse_restart(self, counter: _Counter, numbers: np.ndarray, matters: np.ndarray) -> None:
        """One is harmless only where the tags rise and have yet to wrap, so that they stand as they are."""
        steps = np.diff(numbers, prepend=counter.event)
        rolled_over = steps % _EVENT_COUNTER_PERIOD < np.minimum(-steps, _EVENT_COUNTER_PERIOD // 64)
        if (restarts := (steps < 0) & ~rolled_over & matters).any():
            row = int(np.argmax(restarts))
            self._request.refuse_second_clock(
                self._request.place,
                f"the event counter starts again, from {numbers[row] - steps[row]} to {numbers[row]}",
            )

    def _doubt_silences(self, counter: _Counter, ticks: np.ndarray, wrapped: np.ndarray) -> None:
        silences = np.diff(ticks, prepend=counter.latest)
        rows = np.flatnonzero(wrapped & (counter.hits + np.arange(len(ticks)) >= 16))
        spacings = (ticks[rows] - silences[rows] - counter.first) / (counter.hits + rows - 1)
        soon_after_zero = ticks[rows] % self._period < np.minimum(10 * spacings, silences[rows] / 10)
        resets = rows[(silences[rows] > 30 * spacings) & soon_after_zero]
        if (np.delete(silences, resets) > 0.75 * self._period).any():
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


def nanoseconds(request: Request, ticks: np.ndarray, usual_tick_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole nanoseconds and the rest. Integer ticks never pass through a float."""
    tick_ns = request.options.tick_ns or usual_tick_ns
    if len(ticks) and not max(-float(ticks.min()), float(ticks.max())) * tick_ns < 2.0**63:
        raise InputError(
            f"{request.name}: a time is not a number, or is past 2^63 ns; the file is damaged or "
            f"{option_name('tick_ns')} is wrong"
        )
    if ticks.dtype.kind == "f":
        times_ns = ticks.astype(np.longdouble) * tick_ns
        whole = np.floor(times_ns)
        return whole.astype(np.int64), (times_ns - whole).astype(np.float32)
    tick = Fraction(tick_ns).limit_denominator(1_000_000)
    wide = ticks if ticks.dtype == np.uint64 else ticks.astype(np.int64)
    groups, left_over = (part.astype(np.int64) for part in np.divmod(wide, tick.denominator))
    whole, rest = np.divmod(left_over * tick.numerator, tick.denominator)
    return groups * tick.numerator + whole, (rest / tick.denominator).astype(np.float32)
