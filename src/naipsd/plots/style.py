"""The look that all figures share."""

from typing import Any

from matplotlib.lines import Line2D

from naipsd.plots.lettering import FAMILY
from naipsd.settings.methods import METHODS

RC: dict[Any, Any] = {
    "font.family": FAMILY,
    "font.size": 12,
    "axes.titlesize": 12,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares measuring every tick label
    "axes.titlepad": 4,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "axes.axisbelow": False,
    "xtick.labelsize": 11,
    "image.interpolation_stage": "rgba",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "text.parse_math": False,
}

# Okabe and Ito's colours, and a violet. Dashes and markers repeat what the colour says.
GREY, PALE, ALERT = "#666666", "#e4e4e4", "#b3261e"
CLASSES: dict[int, dict[str, Any]] = {
    1: {"label": "Nuclear recoils", "color": "#0072B2", "linestyle": "-"},
    0: {"label": "Electron recoils", "color": "#D55E00", "linestyle": (0, (4, 1))},
}
FIT = "#009E73"
ENERGY = "Energy (keVee)"  # a gallery adds the anchor
_METHOD_LOOKS = [
    ("#56B4E9", "o", "-"),
    ("#CC79A7", "s", "-"),
    ("#000000", "D", (0, (4, 1.5))),
    ("#009E73", "^", "-"),
    ("#E69F00", "v", (0, (1, 1))),
    ("#5D3A9B", "P", (0, (5, 1.5, 1, 1.5))),
    (GREY, "X", (0, (2, 2))),
]


def method_look(name: str) -> dict[str, Any]:
    """The same whichever other methods are run."""
    colour, marker, dashes = _METHOD_LOOKS[list(METHODS).index(name) % len(_METHOD_LOOKS)]
    return {"label": METHODS[name].title, "color": colour, "marker": marker, "linestyle": dashes}


def as_points(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"linestyle": ""}


def key(**look: Any) -> Line2D:
    """An entry of a legend."""
    return Line2D([], [], **look)


def swatch(label: str, color: str) -> Line2D:
    return key(label=label, color=color, linewidth=8, solid_capstyle="butt")


def class_keys() -> list[Line2D]:
    return [key(**look) for look in CLASSES.values()]
