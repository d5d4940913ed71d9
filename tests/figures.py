"""Drawing in this process, with a check of every figure's layout, and reading the pages back."""

import contextlib
import warnings
from html.parser import HTMLParser
from itertools import combinations
from unittest import mock

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from naipsd.report.gallery import Gallery


def _texts(figure):
    yield from figure.texts
    for axes in figure.axes:
        yield from (text for text in axes.get_children() if isinstance(text, Text))
        if axes.axison:
            yield from (axes.xaxis.label, axes.yaxis.label)


def assert_well_laid_out(figure, name=""):
    """No title or label is cut off or lies on another, and the legend covers no panel."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    boxes = [
        (text.get_text(), text.get_window_extent(renderer)) for text in _texts(figure) if text.get_text()
    ]
    boxes += [("legend", legend.get_window_extent(renderer)) for legend in figure.legends]
    page = figure.bbox.padded(1)
    for text, box in boxes:
        assert page.contains(*box.min) and page.contains(*box.max), f"{name}: {text} is cut off"
    for (first, box), (second, other) in combinations(boxes, 2):
        assert not box.padded(-2).overlaps(other.padded(-2)), f"{name}: {first} lies on {second}"
    for legend in figure.legends:
        assert not any(legend.get_window_extent(renderer).overlaps(axes.bbox) for axes in figure.axes), name


@contextlib.contextmanager
def checking_layouts():
    """Gives every figure that is saved meanwhile, by kind and subject. Any warning in drawing is an error."""
    figures, add = {}, Gallery.add

    def add_and_check(gallery, kind, figure, subject=""):
        with warnings.catch_warnings(action="error"):
            add(gallery, kind, figure, subject)
            assert_well_laid_out(figure, kind)
        figures[kind, subject] = figure

    with mock.patch.object(Gallery, "add", add_and_check):
        yield figures


class Page(HTMLParser):
    """Its text, the rows of each table that has an id, and all that it links to or loads."""

    def __init__(self, path):
        super().__init__()
        self.tables, self.addresses, self.ids = {}, [], set()
        self._words, self._rows, self._cell, self._in_code = [], [], [], False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.addresses += [attrs[name] for name in ("src", "href") if name in attrs]
        self.ids.add(attrs.get("id"))
        self._in_code = tag in ("style", "script")
        if tag == "table":
            self._rows = self.tables[attrs.get("id")] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = []

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self._rows[-1].append(" ".join("".join(self._cell).split()))
            self._words.append(" ")

    def handle_data(self, data):
        if not self._in_code:
            self._words.append(data)
            self._cell.append(data)
