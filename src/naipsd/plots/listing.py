"""What a folder of figures holds. Reading it needs no matplotlib."""

from pathlib import Path
from typing import NamedTuple

from naipsd.storage.plainfiles import read_json

LISTING = "figures.json"


class Entry(NamedTuple):
    kind: str
    subject: str
    file: str  # the PNG; empty if the figure could not be drawn
    reason: str  # why not


def read_listing(folder: Path) -> list[Entry]:
    return [Entry(**entry) for entry in read_json(folder / LISTING, "figures")["figures"]]
