"""The decay time of the untagged runs, against that of the tagged ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.plots import run_axis
from naipsd.plots.fit_panels import DATA_POINTS
from naipsd.plots.marks import draw_steps, draw_y_errors
from naipsd.plots.panels import Panels
from naipsd.plots.style import FIT_COLOUR, GUIDE_LINE, legend_line
from naipsd.search.tally import ALL_RUNS, main_method


def decay_time(fits: Sequence[Mapping[str, Any]]) -> Figure:
    """The change of the mean time in each run, from the rows of nuclear_fraction.csv."""
    method = main_method([row["method"] for row in fits])
    by_run = {row["run"]: row for row in fits if row["method"] == method and row["run"] != ALL_RUNS}

    def percent(column: str) -> np.ndarray:
        return 100 * np.array([float(row[column]) for row in by_run.values()])

    axis = run_axis.RunAxis(list(by_run))
    corrected = {"label": "Corrected for in the scores", "color": FIT_COLOUR}
    panels = Panels(
        "Decay time, against the tagged runs'",
        xlabel=run_axis.LABEL,
        ylabel="Change of the mean time (%)",
        legend=[legend_line(label="Measured", **DATA_POINTS), legend_line(**corrected)],
        height_in=2.2,
        tick_room_in=axis.tick_room_in,
    )
    (axes,) = panels.axes
    edges = np.arange(len(by_run) + 1)
    change = percent("mean_time_change")
    error = percent("mean_time_change_error")
    axes.axhline(0, **GUIDE_LINE)
    draw_steps(axes, edges, percent("mean_time_correction"), **corrected)
    draw_y_errors(axes, edges[:-1] + 0.5, change - error, change + error, "black")
    axes.plot(edges[:-1] + 0.5, change, **DATA_POINTS)
    reach = 1.15 * max((np.abs(change) + error).max(), 1)
    axes.set_ylim(-reach, reach)
    axis.draw(axes)
    return panels.figure
