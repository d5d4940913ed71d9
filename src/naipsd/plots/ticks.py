"""Tick labels that fit beside a small panel, and logarithmic axes that use them."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, ScalarFormatter


def short_label(value: float, _position: int | None = None) -> str:
    """A tick's label, such as 0.002 or 1.5e6. Values from 0.001 to below 10,000 are written out."""
    if value == 0 or 9e-4 < abs(value) < 1e4:  # 9e-4, so that a tick rounded to just below 0.001 counts
        text = f"{value:g}"
    else:
        mantissa, exponent = f"{value:.5e}".split("e")
        text = f"{float(mantissa):g}e{int(exponent)}"
    return text.replace("-", "−")


class WholeValueFormatter(ScalarFormatter):
    """Writes a power of ten in each label. Matplotlib writes it once above the axis, where our title is."""

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        labels = super().format_ticks(list(values))
        if super().get_offset():
            return [short_label(value) for value in values]
        return labels

    def get_offset(self) -> str:
        return ""


def set_log_ticks(axis: Axis, *, decades_only: bool, max_ticks: int) -> None:
    """Put ticks at each power of ten of a logarithmic axis, and unless `decades_only` at 2 and 5 times it."""
    multiples = (1.0,) if decades_only else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=multiples, numticks=max_ticks))
    axis.set_major_formatter(FuncFormatter(short_label))
    axis.set_minor_locator(NullLocator())


def set_log_y(axes: Axes, low: float, high: float) -> None:
    """Make the y axis logarithmic, between these limits."""
    axes.set_yscale("log")
    axes.set_ylim(low, high)
    set_log_ticks(axes.yaxis, decades_only=high > 200 * low, max_ticks=8)
