"""Single events: what was recorded, beside what either class of recoil would give."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from naipsd.plots.gallery import our_style, pages
from naipsd.plots.numbers import number
from naipsd.plots.panels import Panels
from naipsd.plots.style import ALERT_RED, CLASS_STYLES, GREEN, GREY, VIOLET, Style, class_legend, legend_line
from naipsd.settings.methods import METHODS
from naipsd.storage.atomic import atomic_path

_EVENTS_PER_PAGE = 4
_PNG_DPI = 130
_PHOTOELECTRON_MARK: Style = {"color": GREEN, "marker": "|", "markersize": 7, "linestyle": ""}
_TIME_LABEL = "Time after the arrival (ns)"


class _PmtStyle(NamedTuple):
    colour: str
    sign: int
    legend_note: str


# The second PMT points down, so that neither hides the other.
_PMT_STYLES = (_PmtStyle("black", 1, ""), _PmtStyle(VIOLET, -1, " (drawn downwards)"))


class TimeSeries(NamedTuple):
    time_ns: np.ndarray  # from the event's arrival
    values: np.ndarray


@dataclass(frozen=True)
class ShownEvent:
    """All that is drawn of one event."""

    row: dict[str, Any]  # of the applied tree
    traces: dict[str, TimeSeries]  # by PMT, in ADC counts above the baseline
    charge: TimeSeries  # the fraction of the charge that has come by each time
    photons_ns: np.ndarray | None  # None where photoelectrons cannot be counted
    templates: TimeSeries | None  # that fraction for the mean pulses, with a row for each class


def _selection_text(row: dict[str, Any]) -> str:
    """Whether an event was selected, or else which cuts it failed."""
    if row["selected"]:
        return "selected"
    reasons = []
    if row["saturated"]:
        reasons.append("saturated")
    if row["pileup"]:
        reasons.append("pile-up")
    if not row.get("scintillation", True):
        reasons.append("noise")
    if not row["in_range"]:
        reasons.append("outside the bins")
    return ", ".join(reasons) or "asymmetric"  # the only cut that is left


def _scores_text(row: dict[str, Any]) -> str:
    """The event's first score on a line to itself, and the others two to a line."""
    titles = {"noise_score": "Noise score"} | {name: method.title for name, method in METHODS.items()}
    scores = [f"{title}  {number(row[name])}" for name, title in titles.items() if name in row]
    lines = [scores[0]]
    for start in range(1, len(scores), 2):
        lines.append(";  ".join(scores[start : start + 2]))
    return "\n".join(lines)


def _draw_traces(axes: Axes, event: ShownEvent) -> None:
    for trace, style in zip(event.traces.values(), _PMT_STYLES, strict=False):
        axes.plot(trace.time_ns, style.sign * trace.values, color=style.colour, linewidth=0.6)

    # The photoelectrons are marked in a band above the traces.
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + 0.14 * (top - bottom))
    if event.photons_ns is not None:
        heights = np.full(len(event.photons_ns), top + 0.06 * (top - bottom))
        axes.plot(event.photons_ns, heights, **_PHOTOELECTRON_MARK)

    row = event.row
    axes.set_title(f"{row['energy_kev']:.3g} keV at {row['timestamp_ns']} ns", size=11)
    axes.set_title(_selection_text(row), loc="right", size=11, color=GREY if row["selected"] else ALERT_RED)
    axes.set(xlabel=_TIME_LABEL, ylabel="ADC counts")


def _draw_cumulative_charge(axes: Axes, event: ShownEvent) -> None:
    if event.templates:
        for label, style in CLASS_STYLES.items():
            axes.plot(event.templates.time_ns, event.templates.values[label], **style)
    axes.plot(event.charge.time_ns, event.charge.values, color=GREY, linewidth=1.0)
    axes.set(ylim=(-0.08, 1.08), xlabel=_TIME_LABEL, ylabel="Fraction of the charge")
    axes.text(
        0.98, 0.04, _scores_text(event.row), transform=axes.transAxes, ha="right", va="bottom", size=9.5
    )


def _legend(event: ShownEvent) -> list[Line2D]:
    legend = []
    for pmt, style in zip(event.traces, _PMT_STYLES, strict=False):
        legend.append(legend_line(label=pmt + style.legend_note, color=style.colour))
    if event.photons_ns is not None:
        legend.append(legend_line(label="Photoelectrons found", **_PHOTOELECTRON_MARK))
    legend.append(legend_line(label="This event", color=GREY))
    if event.templates:
        legend += class_legend()
    return legend


def events_figure(heading: str, events: Sequence[ShownEvent]) -> Figure:
    """A row for each of one or more events, with its traces and its cumulative charge."""
    panels = Panels(heading, 2 * len(events), legend=_legend(events[0]), max_columns=2, height_in=1.6)
    for event, left, right in zip(events, panels.axes[::2], panels.axes[1::2], strict=True):
        _draw_traces(left, event)
        _draw_cumulative_charge(right, event)
        right.set_xlim(left.get_xlim())
    return panels.figure


def write_events(
    path: Path, heading: str, events: Sequence[ShownEvent], anchor_kev: float, simulated: bool
) -> None:
    """Write the events as one PNG, or as a PDF of several pages, according to the ending of `path`."""
    if simulated:
        heading += " (simulated data)"
    heading += f"; energies anchored at {anchor_kev:g} keV"
    with our_style(), atomic_path(path) as partial_path:
        if path.suffix.lower() == ".png":
            events_figure(heading, events).savefig(partial_path, format="png", dpi=_PNG_DPI)
            return
        with PdfPages(partial_path, metadata={"CreationDate": None}) as pdf:
            for _, page_events in pages(events, _EVENTS_PER_PAGE):
                pdf.savefig(events_figure(heading, page_events))
