"""Our axes, lettering and files against matplotlib's own."""

import io

import numpy as np
import pytest
from figures import assert_well_laid_out
from fontTools.ttLib import TTFont
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from PIL import Image

from naipsd.plots.gallery import our_style
from naipsd.plots.lettering import EM, FAMILY, USUAL, line_of
from naipsd.plots.panels import Panels
from naipsd.plots.plain_axes import PlainAxes
from naipsd.plots.saving import save_pdf, save_png

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def style():
    with our_style():
        yield


@pytest.mark.parametrize("text", ["AVATAR, To 2–5 keV", "".join(sorted(USUAL))])
def test_a_line_has_the_outline_and_kerning_that_matplotlib_gives_it(text):
    theirs, ours = TextPath((0, 0), text, EM, FontProperties(family=FAMILY)), line_of(text).outline
    drawn = ours.codes != ours.CLOSEPOLY
    np.testing.assert_array_equal(ours.codes, theirs.codes)
    np.testing.assert_allclose(ours.vertices[drawn], theirs.vertices[drawn], atol=5)


@pytest.mark.parametrize(
    ("scale", "limits"),
    [("linear", (-0.3, 0.2)), ("linear", (900, 35)), ("log", (3, 500)), ("asinh", (-40, 2e3))],
)
def test_ticks_lie_where_matplotlib_puts_them(scale, limits):
    figure = Figure()
    theirs, ours = (figure.add_axes((0.1, 0.1, 0.8, 0.8), axes_class=kind) for kind in (None, PlainAxes))
    for axes in (theirs, ours):
        axes.set(xscale=scale, xlim=limits)
    expected = [
        ((theirs.transData - theirs.transAxes).transform((label.get_position()[0], 0))[0], label.get_text())
        for label in theirs.get_xticklabels()
    ]
    expected = [
        (pytest.approx(share, abs=1e-9), text) for share, text in expected if -1e-9 < share < 1 + 1e-9
    ]
    assert len(expected) > 1 and ours.xaxis.labelled() == expected


@pytest.mark.parametrize(
    ("top", "last"), [(80_000, "80000"), (1.5e6, "1.5e6"), (3e-5, "3e−5"), (-6e-3, "−0.006")]
)
def test_long_tick_labels_are_whole_and_push_the_label_aside(top, last):
    panels = Panels("Heading", 2, labels=("Time", "Height (gy)"), height=1.5)
    for axes in panels.axes:
        axes.set(ylim=(0, top), title="Title")
    assert max(panels.axes[0].yaxis.labelled()) == (pytest.approx(1), last)
    assert_well_laid_out(panels.figure)


def test_tick_labels_that_are_wider_than_the_margin_shrink():
    panels = Panels("Heading", 2, labels=("Time", "Energy bin"))
    for axes in panels.axes:
        axes.set_yticks([0, 1], ["2.001–12.125", "2–2.001"])
    assert_well_laid_out(panels.figure)


def test_the_png_is_the_picture_that_savefig_gives(tmp_path):
    panels = Panels("Ångström in an unusual letter", labels=("χ²/ndf", "Rate (µs)"))
    panels.axes[0].plot([0, 1, 3], [2, -1, 5], color="red")
    save_png(panels.figure, tmp_path / "ours.png", 200)
    panels.figure.savefig(tmp_path / "theirs.png", dpi=200)
    ours, theirs = (Image.open(tmp_path / f"{name}.png") for name in ("ours", "theirs"))
    assert ours.size == theirs.size and ours.info["dpi"] == theirs.info["dpi"]
    # Letters may differ by a pixel, so compare blocks. Those of a missing letter would differ by over 100.
    ours, theirs = (np.asarray(image.convert("RGB").reduce(16), float) for image in (ours, theirs))
    assert abs(ours - theirs).max() < 45 < np.ptp(theirs)


def test_a_pdf_reader_finds_the_words_and_their_glyphs(tmp_path):
    pypdf = pytest.importorskip("pypdf")
    save_pdf(Panels("AV at 5–10 µs", labels=("χ²/ndf", "Ångström")).figure, tmp_path / "figure.pdf")
    (page,) = pypdf.PdfReader(tmp_path / "figure.pdf", strict=True).pages
    text = page.extract_text()
    assert [words for words in ("AV at 5–10 µs", "χ²/ndf", "Ångström", "0.4") if words not in text] == []
    # What is drawn does not go by the table that gave those words, but by the numbers of the glyphs.
    inner = page["/Resources"]["/Font"]["/Usual"]["/DescendantFonts"][0].get_object()
    font = TTFont(io.BytesIO(inner["/FontDescriptor"]["/FontFile2"].get_data()))
    names = [font.getBestCmap()[ord(letter)] for letter in "χ²/ndf"]
    numbers = [font.getGlyphID(name) for name in names]
    assert "".join(f"{number:04x}" for number in numbers).encode() in page.get_contents().get_data()
    widths = dict(zip(inner["/W"][::2], inner["/W"][1::2], strict=True))
    assert [widths[number][0] for number in numbers] == [font["hmtx"][name][0] for name in names]
