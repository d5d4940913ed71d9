"""Gain, afterglow and afterpulses, by run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.calibration.conditions import Curve, RunConditions
from naipsd.report.style import GREY, Panels, error_bars, explain, key, steps, title

_PMT_LOOKS: list[dict[str, Any]] = [{"color": "#009E73", "marker": "o"}, {"color": "#5D3A9B", "marker": "s"}]


def against_time(
    heading: str, label: str, curves: Mapping[str, list[Curve]], names: list[str], unit: float, neutral: float
) -> Figure:
    """One panel for each run, all on one scale."""
    legend = [key(label=name, linestyle="", **look) for name, look in zip(names, _PMT_LOOKS, strict=False)]
    legend.append(key(label="Corrected for", color="black"))
    panels = Panels(
        heading, len(curves), labels=("Time in the run (s)", label), legend=legend, most_columns=3, height=1.8
    )
    every = [curve for own in curves.values() for curve in own]
    reach = [
        value + side * error
        for curve in every
        for value, error in zip(curve.measured, curve.error, strict=True)
        for side in (-1, 1)
    ]
    low, high = min([neutral, *reach]) / unit, max([neutral, *reach]) / unit
    for axes, (run, own) in zip(panels.axes, curves.items(), strict=True):
        title(axes, run)
        times_ns = [time_ns for curve in own for time_ns in curve.time_ns]
        if not times_ns:
            explain(axes, "Not measured.")
            continue
        # Stretches are marked at their middles.
        margin_ns = max(np.ptp(times_ns) / max(2 * len(own[0].time_ns) - 2, 1), 1e9)
        axes.axhline(neutral, color=GREY, linewidth=0.6)
        for curve, look in zip(own, _PMT_LOOKS, strict=False):
            time_s = 1e-9 * (np.array(curve.time_ns, np.int64) - min(times_ns) + margin_ns)
            measured, error, applied = np.array([curve.measured, curve.error, curve.applied]) / unit
            error_bars(axes, time_s, measured - error, measured + error, look["color"])
            axes.plot(time_s, measured, linestyle="", markersize=3, **look)
            axes.plot(
                time_s, applied, color=look["color"], marker="_" if len(time_s) == 1 else "", markersize=30
            )
        axes.set(
            xlim=(0, 1e-9 * (np.ptp(times_ns) + 2 * margin_ns)),
            ylim=(low - 0.06 * (high - low), high + 0.06 * (high - low)),
        )
    return panels.figure


def afterpulse_delays(runs: Mapping[str, RunConditions]) -> Figure:
    labels = "Delay (ns)", "Per photoelectron and µs (%)"
    panels = Panels("Afterpulses", len(runs), labels=labels, most_columns=3, height=2.2)
    for axes, (run, own) in zip(panels.axes, runs.items(), strict=True):
        assert own.afterpulses
        delays, step_ns = np.array(own.afterpulses["delays"]), own.afterpulses["step_ns"]
        steps(axes, step_ns * (np.arange(len(delays) + 1) - 0.5), 1e5 * delays / step_ns, color="black")
        axes.set_ylim(bottom=0)
        title(axes, run, f"{own.afterpulses['probability']:.2%}, of {own.afterpulses['size_pe']:.1f} p.e.")
    return panels.figure
