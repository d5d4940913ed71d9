"""What a reader is asked for, and how it reports back."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import RawFile
from naipsd.settings.reading import ReadOptions, option_name

_SEAMS = -1


class SecondClockError(InputError):
    """The hits are not all of one acquisition."""


@dataclass
class Request:
    """Part `part` of `parts` of a run. The files exist, are not empty, and are in order.

    A reader calls `enter` with the file that its next hits are from, and `progress` with each number of bytes
    that it has got through. One that cannot share a run reads it all in part 0, and nothing in any other.
    """

    paths: list[Path]
    options: ReadOptions
    chunk_bytes: int
    part: int
    parts: int
    progress: Callable[[int], None]
    file: RawFile = field(init=False)
    place: str = field(init=False)  # where the latest chunk begins, as a message names it
    _files: dict[Path, RawFile] = field(init=False, default_factory=dict)
    _warned: set[str] = field(init=False, default_factory=set)

    def __post_init__(self) -> None:
        self.enter(self.paths[0])

    @property
    def name(self) -> str:
        """The run, as a message names it."""
        return str(self.paths[0]) + (f" to {self.paths[-1].name}" if len(self.paths) > 1 else "")

    def enter(self, path: Path, offset: int | None = None) -> None:
        self.file = self._files.setdefault(path, RawFile(path))
        self.place = str(path) if offset is None else f"{path}: at or after byte offset {offset}"

    def seams(self) -> "Request":
        """A silent request for just what lies around the ends of the files and the parts."""
        return replace(self, part=_SEAMS, progress=lambda _: None)

    def shares(self, sizes: list[int], margin: int) -> list[tuple[int, int, int]]:
        """What falls to this part of several things laid end to end: each one's index, a start and a stop.

        The seams reach `margin` to either side.
        """
        starts = list(accumulate(sizes, initial=0))
        cuts = [starts[-1] * part // self.parts for part in range(self.parts + 1)]
        wanted = [(cuts[self.part], cuts[self.part + 1])] if self.part != _SEAMS else []
        for seam in sorted({*starts, *cuts}) if self.part == _SEAMS else []:
            joins = bool(wanted) and seam - margin <= wanted[-1][1]
            wanted.append((wanted.pop()[0] if joins else seam - margin, seam + margin))
        return [
            (index, max(start - origin, 0), min(stop - origin, size))
            for index, (origin, size) in enumerate(zip(starts, sizes, strict=False))
            for start, stop in wanted
            if max(start - origin, 0) < min(stop - origin, size)
        ]

    def warn(self, message: str) -> None:
        """Warn once, however many chunks give cause."""
        if message not in self._warned and self.part != _SEAMS:
            self._warned.add(message)
            warnings.warn(message, DataWarning, stacklevel=2)

    def warn_of_run(self, message: str) -> None:
        """Warn of something that every part finds; only the first says so."""
        if self.part == 0:
            self.warn(message)

    def refuse_second_clock(self, place: Path | str, evidence: str) -> None:
        """Raise, unless the user vouches for the clock."""
        if self.options.check_clock:
            raise SecondClockError(
                f"{place}: {evidence}. So the clock was reset or a time is damaged, or the run holds two "
                "acquisitions (or two boards under one number), whose hits would make false coincidences. "
                "Give each acquisition as a run of its own. If the hits of one were only reordered, set "
                f"{option_name('check_clock')} to false"
            )
