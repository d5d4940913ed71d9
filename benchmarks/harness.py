"""Timing our code beside a peer: one process, one core, the same input."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Comparison:
    """One line of the table. A benchmark raises, in place of returning one, if the two answers differ."""

    work: str
    peer: str
    unit: str
    our_rate: float
    peer_rate: float
    agreement: str  # what was checked, with its figures
    target_ratio: float | None = None  # unused

    @property
    def ratio(self) -> float:
        return self.our_rate / self.peer_rate


def best_time(work: Callable[[], Result], repeats: int = 3) -> tuple[float, Result]:
    """The least processor time in seconds, which leaves out compilation and other tenants, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result
