"""From a board's time counter to exact nanoseconds."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

MADE_UP_SPACING_NS = 1_000_000
NO_TIMES = "the times are made up, 1 ms apart: rates mean nothing, and only hits of one entry coincide"
_SHORT_PERIOD = 1 << 31


def unwrap_long(ticks: np.ndarray, first_tick: int, bits: int) -> np.ndarray:
    """Unwrap a counter that takes weeks to wrap, from the run's first value alone, so parts agree."""
    period = 1 << bits
    if first_tick < period - period // 8:
        return ticks
    return np.where(ticks < period // 4, ticks + period, ticks)


@dataclass(frozen=True)
class LongCounter:
    """Unwraps a file that is shorter than the counter's period, from its first time. A run may be longer."""

    bits: int
    first_tick: int

    def unwrap(self, ticks: np.ndarray) -> np.ndarray:
        period = 1 << self.bits
        earliest = max(0, self.first_tick - period // 16)
        return earliest + (ticks - earliest) % period

    def following(self, earlier: "LongCounter | None") -> "LongCounter":
        """This file's counter, given that of the same board's file before it."""
        if earlier is None:
            return self
        return replace(self, first_tick=int(earlier.unwrap(np.array([self.first_tick]))[0]))


class ShortCounters:
    """Unwraps CAEN's time tags, a counter for each key, from chunk to chunk.

    Bit 31 counts on some boards and on others stays set after the first wrap. Either way a step back is
    undone by whole periods of 2^31. A step back of under a sixteenth of that is disorder, and stays.
    """

    def __init__(self) -> None:
        self._last: dict[int, tuple[int, int]] = {}

    def unwrap(self, keys: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        unwrapped = ticks.astype(np.int64)
        for key in np.unique(keys).tolist():
            rows = keys == key
            own = unwrapped[rows]
            previous, added = self._last.get(key, (own[0], 0))
            back = -np.diff(own, prepend=previous)
            wraps = np.where(back > _SHORT_PERIOD // 16, -(-back // _SHORT_PERIOD), 0)
            additions = added + np.cumsum(wraps) * _SHORT_PERIOD
            unwrapped[rows] = own + additions
            self._last[key] = own[-1], additions[-1]
        return unwrapped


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
