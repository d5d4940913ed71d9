"""A folder of figures, each as PDF and PNG, with a list of them for the pages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import matplotlib
from matplotlib.figure import Figure

from naipsd.report.listing import LISTING, Entry
from naipsd.report.style import ALERT, RC
from naipsd.storage.plainfiles import write_json
from naipsd.storage.provenance import Provenance
from naipsd.version import __version__

Item = TypeVar("Item")


class Gallery:
    """`kind` chooses a figure's caption; `subject`, such as a tagger, tells those of one kind apart."""

    def __init__(self, folder: Path, dpi: int, simulated: bool) -> None:
        self._folder, self._dpi, self._simulated = folder, dpi, simulated
        self.entries: list[Entry] = []

    def add(self, kind: str, figure: Figure, subject: str = "") -> None:
        name = f"{kind}-{subject}" if subject else kind
        if self._simulated:
            width, height = figure.get_size_inches()
            place = 1 - 0.18 / width, 1 - 0.08 / height
            figure.text(*place, "Simulated data", ha="right", va="top", color=ALERT)
        maker = f"naipsd {__version__}"
        figure.savefig(
            self._folder / f"{name}.png",
            dpi=self._dpi,
            metadata={"Software": maker},
            pil_kwargs={"compress_level": 4},
        )
        # Without a date, so that the same figure is the same file.
        figure.savefig(self._folder / f"{name}.pdf", metadata={"Creator": maker, "CreationDate": None})
        self.entries.append(Entry(kind, subject, f"{name}.png", ""))

    def omit(self, kind: str, reason: str, subject: str = "") -> None:
        self.entries.append(Entry(kind, subject, "", reason))


@contextmanager
def open_gallery(folder: Path, dpi: int, simulated: bool) -> Iterator[Gallery]:
    """Figures that are made within it have our style, whatever the user's matplotlibrc says."""
    folder.mkdir(parents=True, exist_ok=True)
    for old in [*folder.glob(LISTING), *folder.glob("*.png"), *folder.glob("*.pdf")]:
        old.unlink()
    gallery = Gallery(folder, dpi, simulated)
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(RC)
        yield gallery
    figures = [entry._asdict() for entry in gallery.entries]
    write_json(folder / LISTING, Provenance(simulated=simulated).record("figures", figures=figures))


def pages(items: Sequence[Item], per_page: int) -> Iterator[tuple[str, Sequence[Item]]]:
    """The subject and the items of each figure. A lone figure needs no subject."""
    for page, start in enumerate(range(0, len(items), per_page), start=1):
        yield str(page) if len(items) > per_page else "", items[start : start + per_page]
