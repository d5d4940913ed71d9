"""Whether a V1730 header's pattern field holds the high bits of the time.

A register that the data do not show decides that. The field may as well hold the trigger's source, or the
levels at the front panel. Times here have 48 bits, with the field as bits 47:32.
"""

from dataclasses import dataclass, field

import numpy as np

from naipsd.formats.caen.v1730_events import TIME_TAG

_MAX_DISORDER_TICKS = 1 << 27  # a sixteenth of the time tag's period, as in `clock.ShortCounters`


def impossible_steps(boards: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Which hits step far back from the board's hit before them, in a way that no reset or wrap does.

    A reset or a wrap takes the high bits to zero, and the low bits back with them.
    """
    order = np.argsort(boards, kind="stable")
    earlier = ticks[order[:-1]]
    later = ticks[order[1:]]
    same_board = np.diff(boards[order]) == 0
    steps_far_back = earlier - later > _MAX_DISORDER_TICKS
    keeps_high_bits = (later >> TIME_TAG.width) > 0
    low_bits_rise = TIME_TAG.of(later) >= TIME_TAG.of(earlier)
    impossible = np.zeros(len(ticks), bool)
    impossible[order[1:]] = same_board & steps_far_back & (keeps_high_bits | low_bits_rise)
    return impossible


@dataclass
class _Pattern:
    """What one board's pattern field has been seen to do."""

    lowest: int
    highest: int
    impossible_ticks: set[int] = field(default_factory=set)  # a set, since a hit may be seen twice

    @property
    def varies(self) -> bool:
        return self.lowest < self.highest

    @property
    def could_be_time(self) -> bool:
        """In a field that varies, one impossible step may be a damaged header, and is let pass."""
        tolerated_steps = 1 if self.varies else 0
        return len(self.impossible_ticks) <= tolerated_steps


class PatternFields:
    """Collects what each board's pattern field does, over any stretches of a run."""

    def __init__(self) -> None:
        self._patterns: dict[int, _Pattern] = {}
        self._last_board = np.zeros(0, np.int64)
        self._last_tick = np.zeros(0, np.int64)

    def add(self, boards: np.ndarray, ticks: np.ndarray, follows: bool = False) -> None:
        """`follows` says that these hits come straight after the last ones added."""
        if follows:
            boards = np.concatenate([self._last_board, boards])
            ticks = np.concatenate([self._last_tick, ticks])
        self._last_board = boards[-1:]
        self._last_tick = ticks[-1:]
        impossible = impossible_steps(boards, ticks)
        for board in np.unique(boards).tolist():
            on_board = boards == board
            values = ticks[on_board] >> TIME_TAG.width
            pattern = self._patterns.setdefault(board, _Pattern(int(values[0]), int(values[0])))
            pattern.lowest = min(pattern.lowest, int(values.min()))
            pattern.highest = max(pattern.highest, int(values.max()))
            if len(pattern.impossible_ticks) < 2:  # two settle it
                pattern.impossible_ticks.update(ticks[impossible & on_board].tolist())

    @property
    def boards(self) -> set[int]:
        return set(self._patterns)

    @property
    def counting(self) -> set[int]:
        """The boards whose field changes as a time does."""
        return {board for board, seen in self._patterns.items() if seen.could_be_time and seen.varies}

    @property
    def constant(self) -> set[int]:
        """The boards whose field keeps one value, other than zero, that could be a time."""
        return {
            board
            for board, seen in self._patterns.items()
            if seen.could_be_time and not seen.varies and seen.lowest > 0
        }
