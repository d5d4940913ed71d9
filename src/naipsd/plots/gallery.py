"""A folder of figures, each as PDF and PNG, with a list of them for the pages."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TypeVar

import matplotlib.style
from matplotlib.figure import Figure

from naipsd.core.heap import keep_freed_memory
from naipsd.plots.listing import LISTING, Entry
from naipsd.plots.saving import save_pdf, save_png
from naipsd.plots.style import ALERT, GREY, RC
from naipsd.storage.plainfiles import write_json
from naipsd.storage.provenance import Provenance

Item = TypeVar("Item")


def _name_the_scale(figure: Figure, anchor_kev: float) -> None:
    """On each axis in keVee or, failing that, in a corner if the figure gives energies at all."""
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    for label in labels:
        label.set_text(label.get_text().replace("(keVee)", f"(keVee, {anchor_kev:g} keV anchor)"))
    said = " ".join(text.get_text() for text in [*figure.texts, *labels])
    said += " ".join(axes.get_title("left") for axes in figure.axes)
    if "keV" in said and "anchor" not in said:
        corner = 1 - 0.18 / figure.get_figwidth(), 0.03 / figure.get_figheight()
        figure.text(*corner, f"keVee, {anchor_kev:g} keV anchor", ha="right", va="bottom", size=8, color=GREY)


class Gallery:
    """`kind` chooses a figure's caption; `subject`, such as a tagger, tells those of one kind apart."""

    def __init__(self, folder: Path, dpi: int, simulated: bool, anchor_kev: float | None = None) -> None:
        self._folder, self._dpi, self._simulated = folder, dpi, simulated
        self._anchor_kev = anchor_kev
        self.entries: list[Entry] = []

    def add(self, kind: str, figure: Figure | str, subject: str = "") -> None:
        """A text in place of the figure says why there is none."""
        if isinstance(figure, str):
            self.entries.append(Entry(kind, subject, "", figure))
            return
        name, (width, height) = f"{kind}-{subject}" if subject else kind, figure.get_size_inches()
        if self._anchor_kev:
            _name_the_scale(figure, self._anchor_kev)
        if self._simulated:
            figure.text(
                1 - 0.18 / width, 1 - 0.08 / height, "Simulated data", ha="right", va="top", color=ALERT
            )
        save_png(figure, self._folder / f"{name}.png", self._dpi)
        save_pdf(figure, self._folder / f"{name}.pdf")
        self.entries.append(Entry(kind, subject, f"{name}.png", ""))


def our_style() -> AbstractContextManager[None]:
    """Figures that are made within it have our style, whatever the user's matplotlibrc says."""
    return matplotlib.style.context(RC, after_reset=True)


@contextmanager
def open_gallery(
    folder: Path, dpi: int, simulated: bool, anchor_kev: float | None = None
) -> Iterator[Gallery]:
    folder.mkdir(parents=True, exist_ok=True)
    for old in [*folder.glob(LISTING), *folder.glob("*.png"), *folder.glob("*.pdf")]:
        old.unlink()
    keep_freed_memory()
    gallery = Gallery(folder, dpi, simulated, anchor_kev)
    with our_style():
        yield gallery
    figures = [entry._asdict() for entry in gallery.entries]
    write_json(folder / LISTING, Provenance(simulated=simulated).record("figures", figures=figures))


def pages(items: Sequence[Item], per_page: int) -> Iterator[tuple[str, Sequence[Item]]]:
    """The subject and the items of each figure. A lone figure needs no subject."""
    for page, start in enumerate(range(0, len(items), per_page), start=1):
        yield str(page) if len(items) > per_page else "", items[start : start + per_page]
