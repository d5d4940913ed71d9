"""A histogram with its fitted curve, and a strip of residuals below it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from naipsd.plots.marks import bin_centres, draw_y_errors
from naipsd.plots.panels import set_strip_label
from naipsd.plots.style import FIT_COLOUR, GUIDE_LINE, PALE_GREY, Style, legend_line

DATA_POINTS: Style = {"color": "black", "marker": "o", "linestyle": ""}
_TINY_COUNT = 1e-12  # stands for zero in a logarithm or a divisor


def fit_legend() -> list[Line2D]:
    return [legend_line(label="Data", **DATA_POINTS), legend_line(label="Fit", color=FIT_COLOUR)]


def pulls(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Poisson deviance residuals (docs/report.md, equation 2).

    Unlike (counts − expected) / √expected, they stay near a unit Gaussian in bins with few counts.
    """
    expected = np.maximum(expected, _TINY_COUNT)
    log_ratio = np.log(np.maximum(counts, _TINY_COUNT) / expected)
    deviance = 2 * (expected - counts + counts * log_ratio)
    return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))


def _draw_pulls(strip: Axes, x: np.ndarray, residuals: np.ndarray) -> None:
    strip.axhspan(-1, 1, color=PALE_GREY, linewidth=0)
    strip.axhline(0, **GUIDE_LINE)
    strip.plot(x, residuals, markersize=2, **DATA_POINTS)
    largest = max(3.0, float(np.ceil(np.abs(residuals).max())))
    tick = round(2 * largest / 3)
    strip.set(ylim=(-1.15 * largest, 1.15 * largest), yticks=[-tick, tick])


def draw_fit(
    axes: Axes,
    strip: Axes,
    edges: ArrayLike,
    counts: ArrayLike,
    expected: ArrayLike,
    *,
    scale: float = 1.0,
    colour: str = FIT_COLOUR,
) -> None:
    """Draw counts with √N errors and the `expected` counts. `scale` turns counts into the panel's unit."""
    edges = np.asarray(edges, float)
    counts = np.asarray(counts, float)
    expected = np.asarray(expected, float)
    x = bin_centres(edges)
    error = np.sqrt(counts)
    draw_y_errors(axes, x, scale * (counts - error), scale * (counts + error), "black")
    axes.plot(x, scale * counts, markersize=2.5, **DATA_POINTS)
    axes.plot(x, scale * expected, color=colour, linewidth=1.6)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))

    _draw_pulls(strip, x, pulls(counts, expected))
    strip.set_xlim(edges[0], edges[-1])
    set_strip_label(axes, strip, "Pull (σ)")
