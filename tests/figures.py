"""Drawing in this process, with a check of every figure's layout, and reading the pages back."""

import contextlib
import warnings
from html.parser import HTMLParser
from itertools import combinations
from unittest import mock

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.transforms import Affine2D, Bbox

from naipsd.plots.gallery import Gallery


class _TextRecorder(RendererAgg):
    """Draws a figure, and records the box of each line of text in place of drawing it."""

    def __init__(self, figure):
        super().__init__(*map(int, figure.bbox.size), figure.dpi)
        self._page_height = figure.bbox.height
        self.boxes = []
        figure.draw(self)

    def draw_text(self, gc, x, y, s, prop, angle, **_):
        width, height, descent = self.get_text_width_height_descent(s, prop, False)
        to_page = Affine2D().rotate_deg(angle).translate(x, self._page_height - y)
        corners = to_page.transform([(0, -descent), (width, height - descent)])
        self.boxes.append((s, Bbox(np.sort(corners, axis=0))))


def assert_well_laid_out(figure, name=""):
    """No text, a tick's included, is cut off or lies on another, and the legend covers no panel."""
    renderer = _TextRecorder(figure)
    boxes = renderer.boxes
    page = figure.bbox.padded(1)
    for text, box in boxes:
        assert page.contains(*box.min) and page.contains(*box.max), f"{name}: {text} is cut off"
    for (first, box), (second, other) in combinations(boxes, 2):
        assert not box.overlaps(other), f"{name}: {first} lies on {second}"
    for artist in [*figure.texts, *figure.legends]:
        box = artist.get_window_extent(renderer)
        assert not any(box.overlaps(axes.bbox) for axes in figure.axes), name


@contextlib.contextmanager
def checking_layouts():
    """Gives every figure that is saved meanwhile, by kind and subject. Any warning in drawing is an error."""
    figures = {}
    add = Gallery.add

    def add_and_check(gallery, kind, figure, subject=""):
        with warnings.catch_warnings(action="error"):
            add(gallery, kind, figure, subject)
            if not isinstance(figure, str):
                assert_well_laid_out(figure, kind)
                figures[kind, subject] = figure

    with mock.patch.object(Gallery, "add", add_and_check):
        yield figures


class Page(HTMLParser):
    """Its text, the rows of each table that has an id, and all that it links to or loads."""

    def __init__(self, path):
        super().__init__()
        self.tables = {}
        self.addresses = []
        self.ids = set()
        self._words = []
        self._rows = []
        self._cell = []
        self._in_code = False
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
