"""Gain, afterglow and afterpulses in a panel for each run, and the energy scale from run to run."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.calibration.conditions import Curve, Followed, RunConditions
from naipsd.plots.marks import draw_steps, draw_y_errors, robust_limits
from naipsd.plots.panels import Panels, explain_empty, set_titles, text_width_in
from naipsd.plots.style import GREEN, GUIDE_LINE, VIOLET, Style, as_points, legend_line

_PMT_STYLES: list[Style] = [{"color": GREEN, "marker": "o"}, {"color": VIOLET, "marker": "s"}]
_LINE_POINTS = 200
_MAX_NAMES = 24  # of runs, along an axis
_NAME_PT = 9
_LEAST_RANGE_PERCENT = 1.0  # to each side of zero, so that a steady detector looks steady


class _Quantity(NamedTuple):
    """Something that is followed through a run."""

    attribute: str  # of RunConditions
    heading: str
    axis_label: str
    unit: float  # the unit of the axis, in that of the stored values
    neutral: float  # the value that needs no correction


_GAIN = _Quantity("gain", "Gain", "Relative gain", unit=1.0, neutral=1.0)
_AFTERGLOW = _Quantity("afterglow_hz", "Afterglow", "Rate (kHz)", unit=1e3, neutral=0.0)


def _draw_run(
    axes: Axes, curves: Sequence[Curve], span_ns: Sequence[int], quantity: _Quantity
) -> list[float]:
    """Draw each PMT's measurements and the correction that is applied. Returns the ends of the error bars."""
    first_ns, last_ns = span_ns
    elapsed_ns = np.linspace(0, max(last_ns - first_ns, 1), _LINE_POINTS).astype(np.int64)
    axes.axhline(quantity.neutral, **GUIDE_LINE)
    bar_ends: list[float] = []
    for curve, style in zip(curves, _PMT_STYLES, strict=False):
        time_s = 1e-9 * (np.array(curve.time_ns, np.int64) - first_ns)
        measured = np.array(curve.measured) / quantity.unit
        error = np.array(curve.error) / quantity.unit
        applied = curve.at(first_ns + elapsed_ns, quantity.neutral) / quantity.unit
        draw_y_errors(axes, time_s, measured - error, measured + error, style["color"])
        axes.plot(time_s, measured, markersize=3, **as_points(style))
        axes.plot(1e-9 * elapsed_ns, applied, color=style["color"])
        bar_ends.extend(measured - error)
        bar_ends.extend(measured + error)
    axes.set_xlim(0, 1e-9 * elapsed_ns[-1])
    return bar_ends


def _against_time(runs: Mapping[str, RunConditions], quantity: _Quantity) -> Figure:
    """One panel for each run, all with the same limits of y."""
    pmts = next(iter(runs.values())).names
    legend = [
        legend_line(label=pmt, **as_points(style)) for pmt, style in zip(pmts, _PMT_STYLES, strict=False)
    ]
    legend.append(legend_line(label="Corrected for", color="black"))
    panels = Panels(
        quantity.heading,
        len(runs),
        xlabel="Time in the run (s)",
        ylabel=quantity.axis_label,
        legend=legend,
        max_columns=3,
        height_in=1.8,
    )
    shown_values = [quantity.neutral]
    for axes, (run, conditions) in zip(panels.axes, runs.items(), strict=True):
        set_titles(axes, run)
        curves = getattr(conditions, quantity.attribute)
        if any(curve.time_ns for curve in curves):
            shown_values += _draw_run(axes, curves, conditions.span_ns, quantity)
        else:
            explain_empty(axes, "Not measured.")
    y_limits = robust_limits(np.array(shown_values), tail=0)
    for axes in panels.axes:
        axes.set_ylim(y_limits)
    return panels.figure


def gain(runs: Mapping[str, RunConditions]) -> Figure | str:
    """Each PMT's gain against time, or the reason why there is no figure."""
    if not any(conditions.gain_from for conditions in runs.values()):
        return "No run has lone photoelectrons or a line by which to follow the gain."
    return _against_time(runs, _GAIN)


def _draw_followed(axes: Axes, followed: Sequence[Followed | None], applied: Sequence[float]) -> None:
    """Each run's measurement as a point, and what is corrected for as a step, in percent."""
    axes.axhline(0, **GUIDE_LINE)
    for place, of_run in enumerate(followed):
        if of_run and of_run.measured and of_run.error:
            change = 100 * (of_run.measured - 1)
            error = 100 * of_run.error
            draw_y_errors(axes, [place], [change - error], [change + error], GREEN)
            axes.plot(place, change, markersize=3, **as_points(_PMT_STYLES[0]))
    axes.stairs(
        100 * (np.array(applied) - 1), np.arange(len(applied) + 1) - 0.5, baseline=None, color="black"
    )
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -_LEAST_RANGE_PERCENT), max(high, _LEAST_RANGE_PERCENT))


def scale_by_run(runs: Mapping[str, RunConditions]) -> Figure | str:
    """The gain and the light of the untagged `runs`, in their order, or the reason why there is no figure."""
    gains = [run.mean_gain for run in runs.values()]
    lights = [run.light for run in runs.values()]
    if not any(gains) and not any(lights):
        return "Neither the gain nor the light could be followed from run to run."
    step = math.ceil(len(runs) / _MAX_NAMES)
    names = list(runs)[::step]
    legend = [
        legend_line(label="Each run alone", **as_points(_PMT_STYLES[0])),
        legend_line(label="Corrected for", color="black"),
    ]
    panels = Panels(
        "Energy scale from run to run",
        2,
        xlabel="Run, in the order of the run sheet",
        ylabel="Change (%)",
        legend=legend,
        height_in=2.2,
        tick_room_in=max(text_width_in(name, _NAME_PT) for name in names),
    )
    gain_axes, light_axes = panels.axes
    set_titles(gain_axes, "Gain of the PMTs")
    set_titles(light_axes, "Light of the crystal")
    if any(gains):
        _draw_followed(gain_axes, gains, [np.exp(run.mean_log_gains.mean()) for run in runs.values()])
    else:
        explain_empty(gain_axes, "Not followed: there are no lone photoelectrons.")
    if any(lights):
        _draw_followed(light_axes, lights, [run.applied_light for run in runs.values()])
    else:
        explain_empty(light_axes, "Not followed: that takes a line, search.line_kev.")
    for axes, followed in zip(panels.axes, (gains, lights), strict=True):
        if any(followed):
            axes.set_xticks(range(0, len(runs), step), names, size=_NAME_PT, rotation=90)
            axes.set_xticks([], minor=True)
            axes.set_xlim(-0.5, len(runs) - 0.5)
    return panels.figure


def _afterglow_is_corrected(conditions: RunConditions) -> bool:
    return any(any(curve.applied) for curve in conditions.afterglow_hz)


def afterglow(runs: Mapping[str, RunConditions]) -> Figure | str:
    """Each PMT's rate of afterglow against time, or the reason why there is no figure."""
    if not any(_afterglow_is_corrected(conditions) for conditions in runs.values()):
        return "No run shows enough afterglow to correct for."
    return _against_time(runs, _AFTERGLOW)


def afterpulse_delays(runs: Mapping[str, RunConditions]) -> Figure | str:
    """The probability of an afterpulse against its delay, or the reason why there is no figure."""
    by_run = {run: conditions.afterpulses for run, conditions in runs.items() if conditions.afterpulses}
    if not by_run:
        return "No run shows afterpulses."
    panels = Panels(
        "Afterpulses",
        len(by_run),
        xlabel="Delay (ns)",
        ylabel="Per photoelectron and µs (%)",
        max_columns=3,
        height_in=2.2,
    )
    for axes, (run, afterpulses) in zip(panels.axes, by_run.items(), strict=True):
        probabilities = np.array(afterpulses["delays"])
        step_ns = afterpulses["step_ns"]
        edges_ns = step_ns * (np.arange(len(probabilities) + 1) - 0.5)
        percent_per_us = 100 * probabilities / (1e-3 * step_ns)
        draw_steps(axes, edges_ns, percent_per_us, color="black")
        axes.set_ylim(bottom=0)
        set_titles(axes, run, f"{afterpulses['probability']:.2%}, of {afterpulses['size_pe']:.1f} p.e.")
    return panels.figure
