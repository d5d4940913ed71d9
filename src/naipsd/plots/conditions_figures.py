"""Gain, afterglow and afterpulses, by run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.calibration.conditions import RunConditions
from naipsd.plots.panels import Panels, error_bars, explain, span_of, steps, title
from naipsd.plots.style import GREY, key

_PMT_LOOKS: list[dict[str, Any]] = [{"color": "#009E73", "marker": "o"}, {"color": "#5D3A9B", "marker": "s"}]


def gain(runs: Mapping[str, RunConditions]) -> Figure | str:
    if not any(own.gain_from for own in runs.values()):
        return "No run has lone photoelectrons or a line by which to follow the gain."
    return _against_time(runs, "gain", "Gain", "Relative gain", unit=1.0, neutral=1.0)


def afterglow(runs: Mapping[str, RunConditions]) -> Figure | str:
    if not any(any(curve.applied) for own in runs.values() for curve in own.afterglow_hz):
        return "No run shows enough afterglow to correct for."
    return _against_time(runs, "afterglow_hz", "Afterglow", "Rate (kHz)", unit=1e3, neutral=0.0)


def _against_time(
    runs: Mapping[str, RunConditions], quantity: str, heading: str, label: str, unit: float, neutral: float
) -> Figure:
    """One panel for each run, all on one scale."""
    names = next(iter(runs.values())).names
    legend = [key(label=name, linestyle="", **look) for name, look in zip(names, _PMT_LOOKS, strict=False)]
    legend.append(key(label="Corrected for", color="black"))
    labels = "Time in the run (s)", label
    panels = Panels(heading, len(runs), labels=labels, legend=legend, most_columns=3, height=1.8)
    reach = [neutral]
    for axes, (run, own) in zip(panels.axes, runs.items(), strict=True):
        title(axes, run)
        curves, first_ns = getattr(own, quantity), own.span_ns[0]
        if not any(curve.time_ns for curve in curves):
            explain(axes, "Not measured.")
            continue
        axes.axhline(neutral, color=GREY, linewidth=0.6)
        along_ns = np.linspace(0, max(own.span_ns[1] - first_ns, 1), 200).astype(np.int64)
        for curve, look in zip(curves, _PMT_LOOKS, strict=False):
            time_s = 1e-9 * (np.array(curve.time_ns, np.int64) - first_ns)
            measured, error = np.array([curve.measured, curve.error]) / unit
            error_bars(axes, time_s, measured - error, measured + error, look["color"])
            axes.plot(time_s, measured, linestyle="", markersize=3, **look)
            axes.plot(1e-9 * along_ns, curve.at(first_ns + along_ns, neutral) / unit, color=look["color"])
            reach += [*(measured - error), *(measured + error)]
        axes.set_xlim(0, 1e-9 * along_ns[-1])
    for axes in panels.axes:
        axes.set_ylim(span_of(np.array(reach), 0))
    return panels.figure


def afterpulse_delays(runs: Mapping[str, RunConditions]) -> Figure | str:
    if not (found := {run: own.afterpulses for run, own in runs.items() if own.afterpulses}):
        return "No run shows afterpulses."
    labels = "Delay (ns)", "Per photoelectron and µs (%)"
    panels = Panels("Afterpulses", len(found), labels=labels, most_columns=3, height=2.2)
    for axes, (run, own) in zip(panels.axes, found.items(), strict=True):
        delays, step_ns = np.array(own["delays"]), own["step_ns"]
        steps(axes, step_ns * (np.arange(len(delays) + 1) - 0.5), 1e5 * delays / step_ns, color="black")
        axes.set_ylim(bottom=0)
        title(axes, run, f"{own['probability']:.2%}, of {own['size_pe']:.1f} p.e.")
    return panels.figure
