"""The order of a run's files. The Snakefile imports this, so it uses only the standard library."""

import re
from collections.abc import Iterable
from pathlib import PurePath
from typing import TypeVar

AnyPath = TypeVar("AnyPath", bound=PurePath | str)


def _pieces(text: str) -> list[str | int]:
    """Text and numbers by turns, starting and ending with text."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split("([0-9]+)", text))]


def natural_order(paths: Iterable[AnyPath]) -> list[AnyPath]:
    """Sorted with numbers by value: part 10 follows part 9, and `run.bin` precedes `run-1.bin`."""

    def key(name: AnyPath) -> tuple[object, ...]:
        path = PurePath(name)
        return *(_pieces(text.casefold()) for text in (str(path.parent), path.stem, path.suffix)), str(path)

    return sorted(paths, key=key)


def number_step(earlier: PurePath, later: PurePath) -> int | None:
    """By how much the one number that tells two paths apart rises; None if they differ in another way."""
    first, second = _pieces(str(earlier)), _pieces(str(later))
    if len(first) != len(second) or first[::2] != second[::2]:
        return None
    steps = [int(new) - int(old) for old, new in zip(first[1::2], second[1::2], strict=True) if new != old]
    return steps[0] if len(steps) == 1 else None
