"""Telling the user what has to be known before a result is used."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from naipsd.core.errors import DataWarning


def warn(message: str) -> None:
    """Issue a `DataWarning`."""
    warnings.warn(message, DataWarning, stacklevel=2)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Give a list that gets the texts of a `with` block's warnings when it ends. They are issued then."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield texts
    for warning in caught:
        texts.append(str(warning.message))
        warnings.warn(warning.message, stacklevel=3)
