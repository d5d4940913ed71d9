"""Where the taggers stand, and how the beam drifted."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.core.table import Table
from naipsd.plots.numbers import number
from naipsd.plots.panels import Panels, error_bars, title
from naipsd.plots.style import CLASSES, FIT, GREY, PALE, key
from naipsd.selection.sync import wrapped
from naipsd.settings.setup import Beam, Tagger

_MOST_NAMES, _NAME_INCHES = 16, 0.65
_MOST_KNOTS, _MOST_SHADED = 2000, 100


def layout(taggers: dict[str, Tagger], beam: Beam) -> Figure:
    looks: dict[str, dict[str, Any]] = {
        "target": {"label": "Target", "color": GREY, "marker": "D", "markersize": 7},
        "crystal": {"label": "Crystal", "color": "black", "marker": "s", "markersize": 9},
        "tagger": {"label": "Tagger", "color": FIT, "marker": "o", "markersize": 9},
    }
    beam_look: dict[str, Any] = CLASSES[1] | {"label": "Beam"}
    legend = [*(key(linestyle="", **look) for look in looks.values()), key(**beam_look)]
    labels = "Along the beam (mm)", "Across the beam (mm)"
    panels = Panels("Layout, seen from above", labels=labels, legend=legend, height=3.8)
    (axes,) = panels.axes
    angles = np.radians([tagger.angle_deg for tagger in taggers.values()])
    distances_mm = np.array([tagger.distance_mm for tagger in taggers.values()])
    x, y = distances_mm * np.cos(angles), distances_mm * np.sin(angles)
    for place, (name, tagger) in enumerate(taggers.items()):
        axes.plot([0, x[place]], [0, y[place]], color=GREY, linewidth=0.6, linestyle=":")
        if len(taggers) <= _MOST_NAMES:
            outwards = 25 * np.cos(angles[place]), 20 * np.sin(angles[place])
            axes.annotate(
                f"{name}\n{number(tagger.angle_deg, 'g')}°",
                (x[place], y[place]),
                outwards,
                textcoords="offset points",
                ha="center",
                va="center",
                size=10,
                linespacing=0.95,
            )
    axes.plot([-beam.target_distance_mm, 0], [0, 0], **beam_look)
    for where, look in zip([(-beam.target_distance_mm, 0), (0, 0), (x, y)], looks.values(), strict=True):
        axes.plot(*where, linestyle="", **look)
    # Both axes on one scale, with room for the names.
    corners, sides = axes.dataLim.get_points(), np.array(axes.bbox.size) / panels.figure.dpi
    half_mm = sides / 2 * (np.ptp(corners, axis=0) / (sides - 2 * _NAME_INCHES)).max()
    low, high = corners.mean(axis=0) - half_mm, corners.mean(axis=0) + half_mm
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return panels.figure


def phase_drift(drifts: dict[str, Table], period_ns: float) -> Figure | str:
    """`drifts` are by run. The runs are laid end to end."""
    if not (drifts := {run: drift for run, drift in drifts.items() if len(drift.get("offset_ns", ()))}):
        return "The drift was not measured: there is no phase monitor, or it saw no gamma flash."
    labels = "Time, with the runs end to end (s)", "Gamma flash after the sync (ns)"
    panels = Panels("Drift of the beam's phase", labels=labels)
    (axes,) = panels.axes
    stride = -(-sum(len(drift["offset_ns"]) for drift in drifts.values()) // _MOST_KNOTS)
    first_ns = next(iter(drifts.values()))["offset_ns"][0] % period_ns
    start_s, knots, spans_s, above = 0.0, [], [], axes.get_xaxis_transform()
    for run, drift in drifts.items():
        time_s = 1e-9 * (drift["timestamp_ns"] - drift["timestamp_ns"][0])
        # Runs on either side of the wrap stay side by side.
        own_ns = drift["offset_ns"][0]
        offset_ns = drift["offset_ns"] - own_ns + first_ns + wrapped(own_ns - first_ns, period_ns)
        knots += [
            np.array([start_s + time_s, offset_ns, drift["error_ns"]])[:, ::stride],
            np.full((3, 1), np.nan),
        ]
        spans_s.append((start_s, time_s[-1]))
        if len(drifts) <= 4:
            axes.text(start_s + time_s[-1] / 2, 1.02, run, transform=above, ha="center", size=11)
        start_s += time_s[-1]
    x, y, error = np.hstack(knots)
    error_bars(axes, x, y - error, y + error, GREY)
    axes.plot(x, y, "o-", color="black", markersize=2, linewidth=0.7)
    if shaded := len(drifts) <= _MOST_SHADED:
        axes.broken_barh(spans_s[1::2], (0, 1), transform=above, color=PALE, linewidth=0, zorder=0)
    if len(drifts) > 4:
        title(axes, f"{len(drifts):,} runs" + ", every other one shaded" * shaded)
    return panels.figure
