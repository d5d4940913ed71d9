"""An axis on which each run has a place of the same width, under its name."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from naipsd.plots.panels import text_width_in
from naipsd.plots.style import GREY

LABEL = "Run, in the order of the run sheet"

# Choices.
_NAME_PT = 9
_MAX_NAMES = 31  # so many fit side by side along the axis, when they are upright
_LEVEL_NAMES_IN = 3.5  # names that need more room than this are turned upright


class RunAxis:
    """Run `i` has the place from `i` to `i + 1`."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        widest_in = max(text_width_in(name, _NAME_PT) for name in names)
        self._upright = widest_in * len(names) > _LEVEL_NAMES_IN
        self.tick_room_in = widest_in if self._upright else 0.0

    def draw(self, axes: Axes) -> None:
        """Write as many names as fit, and part the runs if all are named."""
        step = math.ceil(len(self._names) / _MAX_NAMES)
        places = np.arange(len(self._names))
        rotation = 90 if self._upright else 0
        axes.set_xticks(places[::step] + 0.5, self._names[::step], size=_NAME_PT, rotation=rotation)
        axes.set_xticks([], minor=True)
        axes.tick_params(axis="x", top=False)
        axes.set_xlim(0, len(self._names))
        if step == 1:
            for boundary in places[1:]:
                axes.axvline(boundary, color=GREY, linewidth=0.3)
