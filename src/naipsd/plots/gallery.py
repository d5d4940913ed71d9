"""A folder of figures, each as PDF and PNG, with a list of them for the HTML pages."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TypeVar

# `savefig` would import the two backends itself. Here they are loaded once for all forked jobs.
import matplotlib.backends.backend_agg
import matplotlib.backends.backend_pdf
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.text import Text

from naipsd.core.heap import keep_freed_memory
from naipsd.plots.listing import LISTING, Entry
from naipsd.plots.panels import RIGHT_MARGIN_IN, TOP_MARGIN_IN
from naipsd.plots.style import ALERT_RED, GREY, RC_PARAMS
from naipsd.storage.plainfiles import write_json
from naipsd.storage.provenance import Provenance
from naipsd.version import __version__

Item = TypeVar("Item")

_SOFTWARE = f"naipsd {__version__}"
_PNG_COMPRESSION = 3  # of 9. A choice: the default of 6 takes longer for files that are hardly smaller


def _axis_labels(figure: Figure) -> list[Text]:
    labels = []
    for axes in figure.axes:
        labels += [axes.xaxis.label, axes.yaxis.label]
    return labels


def _wording(figure: Figure) -> str:
    """The heading, the legend, the axis labels and the titles of a figure, as one text."""
    texts = [*figure.texts, *_axis_labels(figure)]
    for legend in figure.legends:
        texts += legend.get_texts()
    titles = [axes.get_title("left") for axes in figure.axes]
    return " ".join([text.get_text() for text in texts] + titles)


def _state_anchor(figure: Figure, anchor_kev: float) -> None:
    """Name the anchor of the energy scale on each axis in keVee, or else in a corner if energies appear."""
    scale = f"keVee, {anchor_kev:g} keV anchor"
    for label in _axis_labels(figure):
        label.set_text(label.get_text().replace("(keVee)", f"({scale})"))
    wording = _wording(figure)
    if "keV" in wording and "anchor" not in wording:
        x = 1 - RIGHT_MARGIN_IN / figure.get_figwidth()
        y = 0.03 / figure.get_figheight()
        figure.text(x, y, scale, ha="right", va="bottom", size=8, color=GREY)


def _mark_simulated(figure: Figure) -> None:
    x = 1 - RIGHT_MARGIN_IN / figure.get_figwidth()
    y = 1 - TOP_MARGIN_IN / figure.get_figheight()
    figure.text(x, y, "Simulated data", ha="right", va="top", color=ALERT_RED)


class Gallery:
    """Saves figures in one folder, and keeps a list of them in `entries`."""

    def __init__(self, folder: Path, dpi: int, simulated: bool, anchor_kev: float | None = None) -> None:
        self._folder = folder
        self._dpi = dpi
        self._simulated = simulated
        self._anchor_kev = anchor_kev
        self.entries: list[Entry] = []

    def add(self, kind: str, figure: Figure | str, subject: str = "") -> None:
        """Save a figure as KIND-SUBJECT.png and .pdf. A text in place of the figure says why there is none.

        `kind` selects the caption. `subject`, such as a tagger's name, tells figures of one kind apart.
        """
        if isinstance(figure, str):
            self.entries.append(Entry(kind, subject, file="", reason=figure))
            return
        if self._anchor_kev:
            _state_anchor(figure, self._anchor_kev)
        if self._simulated:
            _mark_simulated(figure)
        name = f"{kind}-{subject}" if subject else kind
        figure.savefig(
            self._folder / f"{name}.png",
            dpi=self._dpi,
            metadata={"Software": _SOFTWARE},
            pil_kwargs={"compress_level": _PNG_COMPRESSION},
        )
        # Without a date, the same figure gives the same file.
        figure.savefig(self._folder / f"{name}.pdf", metadata={"Creator": _SOFTWARE, "CreationDate": None})
        self.entries.append(Entry(kind, subject, file=f"{name}.png", reason=""))


def our_style() -> AbstractContextManager[None]:
    """A context in which figures have naipsd's style, whatever the user's matplotlibrc says."""
    return matplotlib.style.context(RC_PARAMS, after_reset=True)


@contextmanager
def open_gallery(
    folder: Path, dpi: int, simulated: bool, anchor_kev: float | None = None
) -> Iterator[Gallery]:
    """Clear a folder of its old figures, and give a gallery that fills it. The listing is written last."""
    folder.mkdir(parents=True, exist_ok=True)
    for old_file in [*folder.glob(LISTING), *folder.glob("*.png"), *folder.glob("*.pdf")]:
        old_file.unlink()
    keep_freed_memory()
    gallery = Gallery(folder, dpi, simulated, anchor_kev)
    with our_style():
        yield gallery
    figures = [entry._asdict() for entry in gallery.entries]
    write_json(folder / LISTING, Provenance(simulated=simulated).record("figures", figures=figures))


def pages(items: Sequence[Item], per_page: int) -> Iterator[tuple[str, Sequence[Item]]]:
    """Divide items among figures. Each has its page number as subject, or no subject if it is alone."""
    several_pages = len(items) > per_page
    for page, start in enumerate(range(0, len(items), per_page), start=1):
        subject = str(page) if several_pages else ""
        yield subject, items[start : start + per_page]
