"""Whether a V1730 header's pattern field holds the high bits of the time.

A register that the data do not show decides that. It may as well hold the trigger's source or the levels at
the front panel. Times here have 48 bits, with the field as bits 47:32.
"""

import numpy as np

_DISORDER_TICKS = 1 << 27


def not_times(boards: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The hits that step far back from the board's hit before them, in a way that no reset or wrap does.

    Those take the high bits to zero, and the low bits back with them.
    """
    order = np.argsort(boards, kind="stable")
    earlier, later = ticks[order[:-1]], ticks[order[1:]]
    low_bits_rise = later & 0xFFFFFFFF >= earlier & 0xFFFFFFFF
    belied = np.zeros(len(ticks), bool)
    belied[order[1:]] = (
        (np.diff(boards[order]) == 0)
        & (earlier - later > _DISORDER_TICKS)
        & ((later >> 32 > 0) | low_bits_rise)
    )
    return belied


class PatternFields:
    """What each board's field has been seen to do."""

    def __init__(self) -> None:
        self._ranges: dict[int, tuple[int, int]] = {}
        self._steps_back: dict[int, set[int]] = {}
        self._last = np.zeros((2, 0), np.int64)

    def add(self, boards: np.ndarray, ticks: np.ndarray, follows: bool = False) -> None:
        """`follows` says that these hits come straight after the last ones added."""
        if follows:
            boards, ticks = np.hstack([self._last, [boards, ticks]])
        self._last = np.array([boards[-1:], ticks[-1:]])
        back = not_times(boards, ticks)
        for board in np.unique(boards).tolist():
            fields = [*self._ranges.get(board, ()), *np.unique(ticks[boards == board] >> 32).tolist()]
            self._ranges[board] = min(fields), max(fields)
            steps = self._steps_back.setdefault(board, set())
            if len(steps) < 2:
                steps.update(ticks[back & (boards == board)].tolist())

    @property
    def _belied(self) -> set[int]:
        """In a field that varies, one step back may be a damaged header, which must not move other hits."""
        varies = {board: low < high for board, (low, high) in self._ranges.items()}
        return {board for board, steps in self._steps_back.items() if len(steps) > varies[board]}

    @property
    def boards(self) -> set[int]:
        return set(self._ranges)

    @property
    def counting(self) -> set[int]:
        """The boards whose field changes as a time does."""
        return {board for board, (low, high) in self._ranges.items() if low < high} - self._belied

    @property
    def constant(self) -> set[int]:
        """Those whose field keeps one value, other than zero, that could be a time."""
        return {board for board, (low, high) in self._ranges.items() if 0 < low == high} - self._belied
