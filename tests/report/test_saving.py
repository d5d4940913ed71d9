"""Our axes, lettering and files against matplotlib's own."""

import io
import re
import zlib

import numpy as np
import pytest
from figures import assert_well_laid_out
from fontTools.ttLib import TTFont
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from PIL import Image

from naipsd.report.gallery import our_style
from naipsd.report.lettering import EM, FAMILY, USUAL, line_of
from naipsd.report.panels import Panels
from naipsd.report.plain_axes import PlainAxes
from naipsd.report.saving import save_pdf, save_png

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


def streams_of(pdf):
    return [
        zlib.decompress(own) for own in re.findall(rb"stream\n(.*?)\nendstream", pdf.read_bytes(), re.DOTALL)
    ]


def test_the_words_of_a_pdf_can_be_read_back_through_its_font(tmp_path):
    save_pdf(Panels("AV at 5–10 µs", labels=("χ²/ndf", "Ångström")).figure, tmp_path / "figure.pdf")
    streams = streams_of(tmp_path / "figure.pdf")
    fonts = [TTFont(io.BytesIO(own)) for own in streams if own.startswith(b"\0\1\0\0")]
    (usual,) = (font for font in fonts if ord("z") in font.getBestCmap())
    letters = {f"{usual.getGlyphID(name):04x}": chr(code) for code, name in usual.getBestCmap().items()}
    everything = b"".join(streams).decode("latin-1")
    meanings = re.findall(r"beginbfchar <(\w+)> <(\w+)>", everything)
    assert {glyph: chr(int(code, 16)) for glyph, code in meanings} == letters
    words = {
        "".join(letters[glyph] for glyph in re.findall(r"(\w{4})(?=(?:\w{4})*>)", shown))
        for shown in re.findall(r"/Usual .* Tm (.*) TJ", everything)
    }
    assert words >= {"AV at 5–10 µs", "χ²/ndf", "0.4"}
    assert any(ord("Å") in font.getBestCmap() for font in fonts)


def test_a_pdf_has_a_marker_at_each_finite_point(tmp_path):
    panels = Panels("Heading")
    points = np.array([[1, 2], [2, np.nan], [3, 50], [4, 7]])
    panels.axes[0].plot(*points.T, "o")
    panels.axes[0].set_yscale("log")
    panels.axes[0].set_yticks([])
    save_pdf(panels.figure, tmp_path / "figure.pdf")
    page = streams_of(tmp_path / "figure.pdf")[0].decode()
    found = np.array(re.findall(r"(\S+) (\S+) cm /M0 Do", page), float) * panels.figure.dpi / 72
    np.testing.assert_allclose(panels.axes[0].transData.inverted().transform(found), points[[0, 2, 3]], 1e-4)
