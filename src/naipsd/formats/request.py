"""What a reader is asked for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from naipsd.core.errors import DataWarning
from naipsd.settings.reading import ReadOptions


@dataclass(frozen=True)
class Request:
    """Part `part` of `parts` of a run. The files exist, are not empty, and are in order.

    A reader calls `progress` with each number of bytes that it has got through.
    """

    paths: list[Path]
    options: ReadOptions
    chunk_bytes: int
    part: int
    parts: int
    progress: Callable[[int], None]
    _warned: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        """The run, as a message names it."""
        return str(self.paths[0]) + (f" to {self.paths[-1].name}" if len(self.paths) > 1 else "")

    def share(self, sizes: list[int]) -> list[tuple[int, int]]:
        """The start and stop that fall to this part within each of several things laid end to end."""
        total = sum(sizes)
        start, stop = total * self.part // self.parts, total * (self.part + 1) // self.parts
        shares = []
        for size in sizes:
            shares.append((min(max(start, 0), size), min(max(stop, 0), size)))
            start, stop = start - size, stop - size
        return shares

    def warn(self, message: str) -> None:
        """Warn once, however many chunks give cause."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, DataWarning, stacklevel=2)

    def warn_of_run(self, message: str) -> None:
        """Warn of something that every part finds; only the first says so."""
        if self.part == 0:
            self.warn(message)
