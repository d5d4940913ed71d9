"""Telling the user what has to be known before a result is used."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from naipsd.core.errors import DataWarning


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """When the block ends, the list has the texts of its warnings, and they are given as usual."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield texts
    for each in caught:
        texts.append(str(each.message))
        warnings.warn(each.message, stacklevel=3)
