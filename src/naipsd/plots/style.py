"""The colours, fonts and line styles that all figures have in common."""

from typing import Any

from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.settings.methods import METHODS

Style = dict[str, Any]  # keyword arguments of `Axes.plot`

FONT_PT = 12
RC_PARAMS: dict[Any, Any] = {
    "font.family": "STIXGeneral",  # it comes with matplotlib, in bold and italic too
    "font.size": FONT_PT,
    "axes.titlesize": FONT_PT,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares measuring every tick label
    "axes.titlepad": 4,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "axes.axisbelow": False,
    "xtick.labelsize": 11,
    "ytick.labelsize": 11,
    "ytick.major.pad": 2.5,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0,
    "legend.labelspacing": 0.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.3,
    "image.interpolation_stage": "rgba",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # TrueType, since journals refuse Type 3
    "text.hinting": "no_hinting",  # a text is then as wide in the PNG as in the PDF
    "text.parse_math": False,  # the name of a run or a PMT may hold dollar signs
}

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
SKY_BLUE = "#56B4E9"
GREEN = "#009E73"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
PINK = "#CC79A7"
# Our additions to it.
VIOLET = "#5D3A9B"
GREY = "#666666"
PALE_GREY = "#e4e4e4"
ALERT_RED = "#b3261e"

FIT_COLOUR = GREEN
ENERGY_LABEL = "Energy (keVee)"  # `Gallery.add` adds the anchor of the scale

# Dashes and markers repeat what the colour says, for print in black and white.
CLASS_STYLES: dict[int, Style] = {
    NUCLEAR: {"label": "Nuclear recoils", "color": BLUE, "linestyle": "-"},
    ELECTRON: {"label": "Electron recoils", "color": VERMILION, "linestyle": (0, (4, 1))},
}
_METHOD_STYLES: list[Style] = [
    {"color": SKY_BLUE, "marker": "o", "linestyle": "-"},
    {"color": PINK, "marker": "s", "linestyle": "-"},
    {"color": "black", "marker": "D", "linestyle": (0, (4, 1.5))},
    {"color": GREEN, "marker": "^", "linestyle": "-"},
    {"color": ORANGE, "marker": "v", "linestyle": (0, (1, 1))},
    {"color": VIOLET, "marker": "P", "linestyle": (0, (5, 1.5, 1, 1.5))},
    {"color": GREY, "marker": "X", "linestyle": (0, (2, 2))},
]
GUIDE_LINE: Style = {"color": GREY, "linewidth": 0.6}  # marks a reference value, such as zero


def method_style(method: str) -> Style:
    """A method's label, colour, marker and dashes. They do not depend on which other methods are run."""
    index = list(METHODS).index(method) % len(_METHOD_STYLES)
    return {"label": METHODS[method].title, **_METHOD_STYLES[index]}


def as_points(style: Style) -> Style:
    """The same style without the line between the markers."""
    return style | {"linestyle": ""}


def legend_line(**style: Any) -> Line2D:
    """A legend entry for a line or for markers."""
    return Line2D([], [], **style)


def legend_patch(label: str, color: str) -> Patch:
    """A legend entry for a shaded area."""
    return Patch(label=label, facecolor=color)


def class_legend(**changes: Any) -> list[Line2D]:
    """The legend entries of nuclear and electron recoils, with any `changes` to their style."""
    return [legend_line(**style | changes) for style in CLASS_STYLES.values()]
