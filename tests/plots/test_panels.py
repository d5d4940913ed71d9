"""The panels are ordinary matplotlib axes, and their texts fit and reach the files."""

import numpy as np
import pytest
from figures import assert_well_laid_out
from matplotlib.axes import Axes
from PIL import Image

from naipsd.plots.gallery import open_gallery, our_style
from naipsd.plots.panels import Panels, set_y_tick_labels
from naipsd.plots.style import legend_line

pytestmark = pytest.mark.filterwarnings("error")

FONTS = {
    "STIXGeneral-Regular": {},
    "STIXGeneral-Bold": {"weight": "bold"},
    "STIXGeneral-Italic": {"style": "italic"},
    "STIXGeneral-BoldItalic": {"weight": "bold", "style": "italic"},
}


@pytest.fixture(autouse=True)
def style():
    with our_style():
        yield


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("L"), float)


def test_bold_and_italic_reach_the_png_and_the_pdf(tmp_path):
    with open_gallery(tmp_path, 100, simulated=False) as gallery:
        for name, font in FONTS.items():
            panels = Panels("Heading", height_in=0.5)
            panels.axes[0].set_title("Nuclear recoils", **font)
            gallery.add(name, panels.figure)
    images = {name: pixels(tmp_path / f"{name}.png") for name in FONTS}
    assert len({image.tobytes() for image in images.values()}) == len(FONTS)
    assert images["STIXGeneral-Bold"].mean() < images["STIXGeneral-Regular"].mean()  # it takes more ink
    for name in FONTS:
        assert name.encode() in (tmp_path / f"{name}.pdf").read_bytes()


def test_grids_spines_and_tick_settings_take_effect(tmp_path):
    changes = {
        "none": lambda axes: None,
        "grid": lambda axes: axes.grid(True),
        "spines": lambda axes: axes.spines["top"].set_visible(False),
        "ticks": lambda axes: axes.tick_params(direction="in"),
    }
    with open_gallery(tmp_path, 50, simulated=False) as gallery:
        for name, change in changes.items():
            panels = Panels("Heading", height_in=1)
            assert type(panels.axes[0]) is Axes
            change(panels.axes[0])
            gallery.add(name, panels.figure)
    assert len({pixels(tmp_path / f"{name}.png").tobytes() for name in changes}) == len(changes)


@pytest.mark.parametrize("strips", [False, True])
@pytest.mark.parametrize(
    ("top", "label"), [(60_000, "60000"), (1.5e6, "1.5e6"), (3e-5, "3e−5"), (-6e-3, "−0.006")]
)
def test_long_tick_labels_are_whole_and_clear_of_the_axis_label(top, label, strips):
    panels = Panels("Heading", 2, xlabel="Time", ylabel="Height (gy)", height_in=1.5, strips=strips)
    for axes in panels.axes:
        axes.set(ylim=(0, top), title="Title")
    for strip in panels.strips:
        strip.set_yticks([])
    assert_well_laid_out(panels.figure)
    y_axis = panels.axes[0].yaxis
    assert label in [text.get_text() for text in y_axis.get_ticklabels()]
    assert y_axis.get_offset_text().get_text() == ""


def test_tick_labels_that_are_wider_than_the_margin_shrink():
    panels = Panels("Heading", 2, xlabel="Time", ylabel="Energy bin")
    for axes in panels.axes:
        set_y_tick_labels(axes, [0, 1], ["2.001–12.125", "2–2.001"])
    assert_well_laid_out(panels.figure)


def test_a_long_legend_wraps_above_the_panels_and_its_energies_get_their_anchor(tmp_path):
    legend = [legend_line(label=f"{low}–{low + 1} keV") for low in range(40)]
    figure = Panels("Heading", legend=legend).figure
    with open_gallery(tmp_path, 50, simulated=False, anchor_kev=59.5) as gallery:
        gallery.add("scan", figure)
    assert_well_laid_out(figure)
    assert "keVee, 59.5 keV anchor" in [text.get_text() for text in figure.texts]


def test_a_pdf_reader_finds_the_words(tmp_path):
    pypdf = pytest.importorskip("pypdf")
    with open_gallery(tmp_path, 50, simulated=False) as gallery:
        gallery.add("figure", Panels("Run $a_$ at 5–10 ns", xlabel="χ²/ndf", ylabel="Ångström").figure)
    (page,) = pypdf.PdfReader(tmp_path / "figure.pdf", strict=True).pages
    text = page.extract_text()
    for words in ("Run $a_$ at 5–10 ns", "χ²/ndf", "Ångström", "0.4"):
        assert words in text
