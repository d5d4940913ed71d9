"""Histogram outlines, error bars and axis limits, as many figures draw them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike


def bin_centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def draw_steps(axes: Axes, edges: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A histogram's outline. One line is several times quicker to draw than `Axes.stairs`."""
    axes.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", **style)


def _separate_segments(starts: ArrayLike, ends: ArrayLike) -> np.ndarray:
    """One coordinate of many segments as one line. Matplotlib leaves a gap at each NaN."""
    gaps = np.full(np.shape(starts), np.nan)
    return np.column_stack([starts, ends, gaps]).ravel()


def draw_y_errors(axes: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
    """A vertical bar from `low` to `high` at each `x`. One line is quicker to draw than `Axes.errorbar`."""
    axes.plot(_separate_segments(x, x), _separate_segments(low, high), color=colour, linewidth=0.8)


def draw_x_errors(axes: Axes, y: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
    """A horizontal bar from `low` to `high` at each `y`."""
    axes.plot(_separate_segments(low, high), _separate_segments(y, y), color=colour, linewidth=0.8)


def robust_limits(values: np.ndarray, tail: float = 0.005) -> tuple[float, float]:
    """Axis limits that outliers cannot stretch: the quantiles `tail` and 1 − `tail`, with a margin.

    The two limits differ even if all the values are equal, or none is finite.
    """
    finite = values[np.isfinite(values)]
    if not len(finite):
        finite = np.array([0.0, 1.0])
        tail = 0.0
    low, high = np.quantile(finite, [tail, 1 - tail])
    values_differ = high - low > 1e-9 * abs(high)
    margin = 0.06 * (high - low) if values_differ else max(0.5, 0.1 * abs(high))
    return float(low - margin), float(high + margin)
