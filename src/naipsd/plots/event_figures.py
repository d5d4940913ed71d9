"""Single events: what was recorded, beside what either class of recoil would give."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from naipsd.plots.gallery import our_style, pages
from naipsd.plots.numbers import number
from naipsd.plots.panels import Panels
from naipsd.plots.style import ALERT, CLASSES, FIT, GREY, class_keys, key
from naipsd.settings.methods import METHODS
from naipsd.storage.atomic import atomic_path

_EVENTS_PER_PAGE, _DPI = 4, 130
_PMT_COLOURS = ("#000000", "#5D3A9B")
_TICK: dict[str, Any] = {"color": FIT, "marker": "|", "markersize": 7, "linestyle": ""}
_FLAWS = {"saturated": "saturated", "pileup": "pile-up"}


@dataclass(frozen=True)
class ShownEvent:
    """Times are from the event's arrival."""

    row: dict[str, Any]  # of the applied tree
    traces: dict[str, tuple[np.ndarray, np.ndarray]]  # by PMT: times, and ADC counts above the baseline
    charge: tuple[np.ndarray, np.ndarray]  # times, and the share of the charge that has come by then
    photons_ns: np.ndarray | None  # None where photoelectrons cannot be counted
    templates: tuple[np.ndarray, np.ndarray] | None  # times, and that share for each label


def _verdict(row: dict[str, Any]) -> str:
    flaws = [text for column, text in _FLAWS.items() if row[column]]
    flaws += ["noise"] * (not row.get("scintillation", True)) + ["outside the bins"] * (not row["in_range"])
    return "selected" if row["selected"] else ", ".join(flaws) or "asymmetric"


def _traces(axes: Axes, event: ShownEvent) -> None:
    """The second PMT points down, so that neither hides the other."""
    for place, (time_ns, height) in enumerate(event.traces.values()):
        axes.plot(time_ns, height * (-1) ** place, color=_PMT_COLOURS[place], linewidth=0.6)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.14 * (high - low))
    if event.photons_ns is not None:
        axes.plot(event.photons_ns, np.full(len(event.photons_ns), high + 0.06 * (high - low)), **_TICK)
    row = event.row
    axes.set_title(f"{row['energy_kev']:.3g} keV at {row['timestamp_ns']} ns", size=11)
    axes.set_title(_verdict(row), loc="right", size=11, color=GREY if row["selected"] else ALERT)
    axes.set_ylabel("ADC counts")


def _charge(axes: Axes, event: ShownEvent) -> None:
    if event.templates:
        for label, look in CLASSES.items():
            axes.plot(event.templates[0], event.templates[1][label], **look)
    axes.plot(*event.charge, color=GREY, linewidth=1.0)
    axes.set(ylim=(-0.08, 1.08), ylabel="Share of the charge")
    titles = {"noise_score": "Noise score"} | {name: method.title for name, method in METHODS.items()}
    scores = [f"{text}  {number(event.row[name])}" for name, text in titles.items() if name in event.row]
    lines = [";  ".join(scores[start : start + 2]) for start in range(1, len(scores), 2)]
    axes.text(
        0.98,
        0.04,
        "\n".join([scores[0], *lines]),
        transform=axes.transAxes,
        ha="right",
        va="bottom",
        size=9.5,
    )


def events_figure(heading: str, events: Sequence[ShownEvent]) -> Figure:
    """A row for each event, of which there must be one."""
    first = events[0]
    legend: list[Any] = [
        key(label=name + " (drawn downwards)" * place, color=_PMT_COLOURS[place])
        for place, name in enumerate(first.traces)
    ]
    legend += [key(label="Photoelectrons found", **_TICK)] * (first.photons_ns is not None)
    legend += [key(label="This event", color=GREY), *(class_keys() if first.templates else [])]
    panels = Panels(heading, 2 * len(events), legend=legend, most_columns=2, height=1.6)
    for event, left, right in zip(events, panels.axes[::2], panels.axes[1::2], strict=True):
        _traces(left, event)
        _charge(right, event)
        right.set_xlim(left.get_xlim())
        for axes in (left, right):
            axes.set_xlabel("Time after the arrival (ns)")
    return panels.figure


def write_events(
    path: Path, heading: str, events: Sequence[ShownEvent], anchor_kev: float, simulated: bool
) -> None:
    """A PDF of several pages, or one PNG."""
    heading += " (simulated data)" * simulated + f"; energies anchored at {anchor_kev:g} keV"
    with our_style(), atomic_path(path) as partial:
        if path.suffix.lower() == ".png":
            events_figure(heading, events).savefig(partial, format="png", dpi=_DPI)
            return
        with PdfPages(partial, metadata={"CreationDate": None}) as pdf:
            for _, own in pages(events, _EVENTS_PER_PAGE):
                pdf.savefig(events_figure(heading, own))
