"""Counts with a fitted curve, and their residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from naipsd.plots.panels import centres, error_bars
from naipsd.plots.style import FIT, GREY, PALE, key


def fit_keys() -> list[Line2D]:
    return [key(label="Data", color="black", marker="o", linestyle=""), key(label="Fit", color=FIT)]


def pulls(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Signed roots of the Poisson deviance, which stay near a unit Gaussian in bins with few counts."""
    expected = np.maximum(expected, 1e-12)
    deviance = 2 * (expected - counts + counts * np.log(np.maximum(counts, 1e-12) / expected))
    return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))


def draw_fit(
    axes: Axes,
    strip: Axes,
    edges: ArrayLike,
    counts: ArrayLike,
    expected: ArrayLike,
    *,
    scale: float = 1.0,
    colour: str = FIT,
) -> None:
    """`scale` turns counts into the unit of the upper panel."""
    edges, counts, expected = (np.asarray(values, float) for values in (edges, counts, expected))
    x, error = centres(edges), np.sqrt(counts)
    error_bars(axes, x, scale * (counts - error), scale * (counts + error), "black")
    axes.plot(x, scale * counts, "o", color="black", markersize=2.5)
    axes.plot(x, scale * expected, color=colour, linewidth=1.6)
    axes.set(xlim=edges[[0, -1]], ylim=(0, None))

    residuals = pulls(counts, expected)
    reach = max(3.0, float(np.ceil(np.abs(residuals).max())))
    strip.axhspan(-1, 1, color=PALE, linewidth=0)
    strip.axhline(0, color=GREY, linewidth=0.6)
    strip.plot(x, residuals, "o", color="black", markersize=2)
    tick = round(2 * reach / 3)
    strip.set(xlim=edges[[0, -1]], ylim=(-1.15 * reach, 1.15 * reach), yticks=[-tick, tick])
    if axes.get_ylabel():
        strip.set_ylabel("Pull (σ)", size=11)
