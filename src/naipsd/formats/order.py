"""The order of a run's files. The Snakefile imports this, so it uses only the standard library."""

import re
from collections.abc import Iterable
from pathlib import PurePath
from typing import TypeVar

AnyPath = TypeVar("AnyPath", bound=PurePath | str)


def _split_at_numbers(text: str) -> list[str | int]:
    """Text and numbers by turns, starting and ending with text: `run10.bin` gives ["run", 10, ".bin"]."""
    pieces = re.split("([0-9]+)", text)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _natural_key(name: PurePath | str) -> tuple[object, ...]:
    path = PurePath(name)
    folder = _split_at_numbers(str(path.parent).casefold())
    stem = _split_at_numbers(path.stem.casefold())
    suffix = _split_at_numbers(path.suffix.casefold())
    return folder, stem, suffix, str(path)


def natural_order(paths: Iterable[AnyPath]) -> list[AnyPath]:
    """Sorted with numbers by value: part 10 follows part 9, and `run.bin` precedes `run-1.bin`."""
    return sorted(paths, key=_natural_key)


def number_step(earlier: PurePath, later: PurePath) -> int | None:
    """By how much the one number that tells two paths apart rises; None if they differ in another way."""
    old_pieces = _split_at_numbers(str(earlier))
    new_pieces = _split_at_numbers(str(later))
    same_text = old_pieces[::2] == new_pieces[::2]
    if not same_text:
        return None
    numbers = zip(old_pieces[1::2], new_pieces[1::2], strict=True)
    steps = [int(new) - int(old) for old, new in numbers if new != old]
    return steps[0] if len(steps) == 1 else None
