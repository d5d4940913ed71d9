"""The list of the figures in a folder. Reading it needs no matplotlib."""

from pathlib import Path
from typing import NamedTuple

from naipsd.storage.plainfiles import read_json

LISTING = "figures.json"


class Entry(NamedTuple):
    """One figure. The names of the fields are the keys in the file."""

    kind: str  # selects the caption
    subject: str  # tells figures of one kind apart
    file: str  # the PNG; empty if the figure could not be drawn
    reason: str  # why it could not


def read_listing(folder: Path) -> list[Entry]:
    return [Entry(**entry) for entry in read_json(folder / LISTING, "figures")["figures"]]
