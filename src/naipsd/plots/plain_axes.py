"""Axes that draw their frame, ticks and tick labels directly.

Matplotlib makes five artists of each tick, and those took half the time of a figure. Locators, formatters,
scales and limits work as usual; `tick_params`, `grid` and `spines` do nothing.
"""

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.ticker import NullLocator
from matplotlib.transforms import IdentityTransform

_LINE_PT, _MAJOR_PT, _MINOR_PT, _PAD_PT = 0.8, 3.5, 2.0, 3.5
_X_LABEL_PT, _Y_LABEL_PT = 21.0, 36.0  # from the frame
_WIDEST_PT = 32.0  # wider labels of y ticks shrink, or they would reach the next panel
_DIGIT_HEIGHT = 0.68  # of the font's size


class _Tickless(Axis):
    axes: Any
    majorTicks: Any = ()
    minorTicks: Any = ()

    def get_major_ticks(self, numticks: int | None = None) -> list[Any]:
        return []

    get_minor_ticks = get_major_ticks

    def set_tick_params(self, *_: Any, **__: Any) -> None:
        pass

    def shares(self, values: Any) -> np.ndarray:
        """How far along the axis they lie; NaN beyond its ends."""
        start, end, *places = self.get_transform().transform(np.array([*self.get_view_interval(), *values]))
        shares = (np.array(places) - start) / (end - start)
        return np.where(abs(shares - 0.5) <= 0.5 + 1e-9, shares, np.nan)

    def labelled(self) -> list[tuple[float, str]]:
        """The share and the text of each major tick. A common power of ten would lie on the title."""
        values, formatter = self.get_majorticklocs(), self.get_major_formatter()
        texts = formatter.format_ticks(list(values))
        if formatter.get_offset():
            texts = [short(value) for value in values]
        return [pair for pair in zip(self.shares(values), texts, strict=True) if np.isfinite(pair[0])]

    def draw(self, renderer: Any) -> None:
        """Its ticks and label, and the two sides of the frame that run along it."""
        axes, point, upright = self.axes, renderer.points_to_pixels(1.0), isinstance(self, YAxis)
        (start, near), (end, far) = axes.bbox.get_points()[:, :: -1 if upright else 1]
        near, far, out = (far, near, point) if self.get_label_position() == "right" else (near, far, -point)
        major = [(start + share * (end - start), text) for share, text in self.labelled()]
        strokes = [(start, side, end, side) for side in (near, far)]
        strokes += [(place, near, place, near + _MAJOR_PT * out) for place, _ in major]
        if not isinstance(self.get_minor_locator(), NullLocator):
            minor = start + self.shares(self.get_minorticklocs()) * (end - start)
            strokes += [(place, near, place, near + _MINOR_PT * out) for place in minor[np.isfinite(minor)]]
        ends = np.reshape(strokes, (-1, 2))[:, :: -1 if upright else 1]
        pen = renderer.new_gc()
        pen.set_linewidth(_LINE_PT)
        pen.set_capstyle("projecting")
        renderer.draw_path(pen, Path(ends, [Path.MOVETO, Path.LINETO] * len(strokes)), IdentityTransform())

        font, edge = axes.tick_font.copy(), near + (_MAJOR_PT + _PAD_PT) * out
        widths = np.array([renderer.get_text_width_height_descent(text, font, False)[0] for _, text in major])
        shrink = _WIDEST_PT / max(_WIDEST_PT, upright * widths.max(initial=0) / point)
        font.set_size(shrink * font.get_size())
        height, top = _DIGIT_HEIGHT * font.get_size() * point, renderer.get_canvas_width_height()[1]
        for (place, text), width in zip(major, shrink * widths, strict=True):
            beside, below = (edge - width * (out < 0), place - height / 2), (place - width / 2, edge - height)
            x, y = beside if upright else below
            renderer.draw_text(pen, x, top - y if renderer.flipy() else y, text, font, 0.0)
        pen.restore()
        if self.label.get_text():
            room_pt = _MAJOR_PT + _PAD_PT + shrink * widths.max(initial=0) / point + _PAD_PT / 2
            away_pt = max(room_pt, _Y_LABEL_PT * (out < 0)) if upright else _X_LABEL_PT
            across = float(out > 0) + away_pt * out / abs(far - near)
            self.set_label_coords(*((across, 0.5) if upright else (0.5, across)))
            self.label.draw(renderer)


class _XAxis(_Tickless, XAxis):
    pass


class _YAxis(_Tickless, YAxis):
    pass


def short(value: float, _: float = 0) -> str:
    """A tick's label, with a power of ten where the digits would not fit."""
    if value == 0 or 9e-4 < abs(value) < 1e4:
        return f"{value:g}".replace("-", "−")
    digits, power = f"{value:.5e}".split("e")
    return f"{float(digits):g}e{int(power)}".replace("-", "−")


class PlainAxes(Axes):
    """With the y label on the right, the y ticks are there too."""

    xaxis: _XAxis
    yaxis: _YAxis

    def _gen_axes_spines(self) -> dict[str, Any]:
        return {}

    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _XAxis(self, clear=False), _YAxis(self, clear=False)
        self.tick_font = FontProperties(size=rcParams["xtick.labelsize"])

    def grid(self, *_: Any, **__: Any) -> None:
        pass
