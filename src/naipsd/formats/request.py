"""What a reader is asked for, and how it reports back."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import RawFile
from naipsd.settings.reading import ReadOptions, option_name

_BOUNDARIES_ONLY = -1  # in place of the number of a part


class SecondClockError(InputError):
    """The hits are not all of one acquisition."""


class Piece(NamedTuple):
    """A range of bytes or entries within one of a run's streams or files, whose index is `source`."""

    source: int
    start: int
    stop: int


def _ranges_around(points: list[int], margin: int) -> list[tuple[int, int]]:
    """The ranges within `margin` of these rising points. Those that touch are merged."""
    ranges: list[tuple[int, int]] = []
    for point in points:
        start = point - margin
        if ranges and start <= ranges[-1][1]:
            start, _ = ranges.pop()
        ranges.append((start, point + margin))
    return ranges


@dataclass
class Request:
    """Asks for part number `part` of a run that is divided into `parts`.

    The files exist, are not empty, and are in order. A reader calls `enter` with the file that its next hits
    are from, and `progress` with each number of bytes that it has got through. A reader that cannot divide
    a run reads it all in part 0, and nothing in any other.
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
        if len(self.paths) == 1:
            return str(self.paths[0])
        return f"{self.paths[0]} to {self.paths[-1].name}"

    def enter(self, path: Path, offset: int | None = None) -> None:
        """Note the file, and the byte offset in it, that the next hits are from."""
        self.file = self._files.setdefault(path, RawFile(path))
        self.place = str(path) if offset is None else f"{path}: at or after byte offset {offset}"

    def boundaries_only(self) -> "Request":
        """A request for just what lies around the ends of the files and of the parts.

        It gives no warnings and reports no progress, since the same data are read again.
        """
        return replace(self, part=_BOUNDARIES_ONLY, progress=lambda _: None)

    def pieces(self, sizes: list[int], margin: int) -> list[Piece]:
        """What this part is to read of streams or files of these sizes.

        They are laid end to end, and the whole is divided evenly among the parts. A request for the
        boundaries gets `margin` on either side of each.
        """
        origins = list(accumulate(sizes, initial=0))
        total_size = origins[-1]
        part_edges = [total_size * part // self.parts for part in range(self.parts + 1)]
        if self.part == _BOUNDARIES_ONLY:
            wanted = _ranges_around(sorted({*origins, *part_edges}), margin)
        else:
            wanted = [(part_edges[self.part], part_edges[self.part + 1])]

        pieces = []
        for source, size in enumerate(sizes):
            for start, stop in wanted:
                piece = Piece(source, max(start - origins[source], 0), min(stop - origins[source], size))
                if piece.start < piece.stop:
                    pieces.append(piece)
        return pieces

    def warn(self, message: str) -> None:
        """Warn once, however many chunks give cause."""
        if message not in self._warned and self.part != _BOUNDARIES_ONLY:
            self._warned.add(message)
            warnings.warn(message, DataWarning, stacklevel=2)

    def warn_in_first_part(self, message: str) -> None:
        """Warn of something that every part finds, so that the run has the warning once."""
        if self.part == 0:
            self.warn(message)

    def refuse_second_clock(self, place: Path | str, evidence: str) -> None:
        """Refuse a run that holds two acquisitions, unless the user has turned `check_clock` off."""
        if self.options.check_clock:
            raise SecondClockError(
                f"{place}: {evidence}. So the clock was reset or a time is damaged, or the run holds two "
                "acquisitions (or two boards under one number), whose hits would make false coincidences. "
                "Give each acquisition as a run of its own. If the hits of one were only reordered, set "
                f"{option_name('check_clock')} to false"
            )
