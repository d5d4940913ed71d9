"""Each pair's events with its cuts, and the spectra that they leave."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from naipsd.core.table import Table
from naipsd.plots.pair_events import PairEvents
from naipsd.plots.panels import Panels, explain, span_of, steps, title
from naipsd.plots.style import CLASSES, ENERGY, PALE, class_keys, key, swatch
from naipsd.selection.sync import wrapped
from naipsd.selection.timing import Window, width_of
from naipsd.settings.cuts import PairCuts

_PARTICLES = {1: "neutron", 0: "gamma"}
# Grey, so that the cuts stand out, and dark enough that one event shows.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0.38, 1, 64))).with_extremes(bad="white")
_CELLS = 90
_ZOOM_MARGIN_NS, _BLIND_ZOOM_NS = 20.0, 100.0
_CUT: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}

Box = tuple[Window, Window]  # the limits of x and of y


def _counts(x: np.ndarray, y: np.ndarray, box: Box) -> np.ndarray:
    return np.histogram2d(x, y, _CELLS, box)[0]


def _show_densities(panels: Panels, densities: Sequence[tuple[np.ndarray, Box]]) -> None:
    """On one scale of greys."""
    norm = LogNorm(1, max(10, *(counts.max() for counts, _ in densities)))
    for axes, (counts, (x, y)) in zip(panels.axes, densities, strict=True):
        image = axes.imshow(
            np.ma.masked_equal(counts.T, 0),
            _GREYS,
            norm,
            aspect="auto",
            interpolation="none",
            origin="lower",
            extent=(*x, *y),
        )
        axes.set(xlim=x, ylim=y)
    panels.colour_bar(
        image, "Events per cell", [10**power for power in range(int(np.log10(norm.vmax or 1)) + 1)]
    )


def _outline(axes: Axes, box: Box, label: int) -> None:
    (left, right), (bottom, top) = box
    look = CLASSES[label]
    axes.add_artist(
        Rectangle(
            (left, bottom),
            right - left,
            top - bottom,
            fill=False,
            edgecolor=look["color"],
            linestyle=look["linestyle"],
            linewidth=1.3,
        )
    )


def timing_boxes(cuts: PairCuts, period_ns: float) -> dict[int, Box]:
    """Each class's tagger and crystal window, moved by whole periods to lie beside the gamma rays'."""

    def beside_gammas(particle: str, detector: str) -> Window:
        window, gamma = (getattr(cuts, f"{name}_{detector}_ns") for name in (particle, "gamma"))
        start_ns = gamma[0] % period_ns + float(wrapped(window[0] - gamma[0], period_ns))
        return start_ns, start_ns + min(width_of(window, period_ns), period_ns)

    return {
        label: (beside_gammas(particle, "tagger"), beside_gammas(particle, "crystal"))
        for label, particle in _PARTICLES.items()
    }


def _zoom(boxes: dict[int, Box], whole: np.ndarray, period_ns: float) -> Box:
    """Round the windows, or without any round the fullest cell."""
    fullest = np.unravel_index(whole.argmax(), whole.shape)

    def limits(axis: int) -> Window:
        if boxes:
            ends = [end for box in boxes.values() for end in box[axis]]
            low, high = min(ends) - _ZOOM_MARGIN_NS, max(ends) + _ZOOM_MARGIN_NS
        else:
            middle = (fullest[axis] + 0.5) * period_ns / _CELLS
            low, high = middle - _BLIND_ZOOM_NS, middle + _BLIND_ZOOM_NS
        return float(low), float(min(high, low + period_ns))

    return limits(0), limits(1)


def _label_decades(axes: Axes, low: float, high: float) -> None:
    """For an axis that holds log10 of the values."""
    factors = (1, 2, 5) if high - low < 1.3 else (1, 3) if high - low < 2.5 else (1,)
    powers = range(int(np.floor(low)), int(high) + 1, 1 + int((high - low) / 5))
    ticks = [factor * 10.0**power for power in powers for factor in factors]
    ticks = [tick for tick in ticks if low <= np.log10(tick) <= high]
    if len(ticks) < 2:
        ticks = [float(f"{10**place:.3g}") for place in np.linspace(low, high, 5)[1::2]]
    axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])


def pair_cuts(
    name: str, events: Table, cuts: PairCuts | None, period_ns: float, stride: int = 1
) -> Figure | str:
    """`events` are one in `stride` of those that have passed the cuts before the tagger's."""
    if not len(events["tagger_charge"]):
        return "No coincidence is left to draw; the cut flow shows where they went."
    heading = name + ": its cuts were not found" * (not cuts) + f" (1 event in {stride})" * (stride > 1)
    legend = [*class_keys(), key(label="Least charge", **_CUT)] if cuts else []
    panels = Panels(heading, 3, legend=legend, height=2.6, spare_right=0.8)
    of_ratio, of_period, of_zoom = panels.axes

    lit = events["tagger_charge"] > 0
    decades, ratio = np.log10(events["tagger_charge"][lit]), events["tagger_ratio"][lit]
    low, high = span_of(ratio)
    charge_limits, ratio_limits = span_of(decades, 0.001), (max(low, -0.05), min(high, 1.1))
    if not ratio_limits[0] < ratio_limits[1]:
        ratio_limits = low, high
    least = float(np.log10(cuts.min_charge)) if cuts and cuts.min_charge else -np.inf
    bands = {label: getattr(cuts, f"{name}_ratio") for label, name in _PARTICLES.items() if cuts}
    if cuts:
        ends = np.clip([end for band in bands.values() for end in band], 0, 1)
        ratio_limits = min(ratio_limits[0], ends.min() - 0.03), max(ratio_limits[1], ends.max() + 0.03)
    if np.isfinite(least):
        charge_limits = min(charge_limits[0], least - 0.1), max(charge_limits[1], least + 0.1)
        of_ratio.axvline(least, **_CUT, zorder=3)
    for label, band in bands.items():
        _outline(of_ratio, ((max(least, charge_limits[0] - 1), charge_limits[1] + 1), band), label)

    times_ns = events["tagger_time_ns"], events["crystal_time_ns"]
    period = (0.0, period_ns), (0.0, period_ns)
    whole = _counts(*times_ns, period)
    boxes = timing_boxes(cuts, period_ns) if cuts else {}
    zoom = _zoom(boxes, whole, period_ns)
    x, y = (start + (time - start) % period_ns for time, (start, _) in zip(times_ns, zoom, strict=True))
    for (label, box), (right, up) in product(boxes.items(), product((-1, 0, 1), repeat=2)):
        moved = np.array(box) + period_ns * np.array([[right], [up]])
        for axes, view in ((of_period, np.array(period)), (of_zoom, np.array(zoom))):
            if np.all((moved[:, 0] < view[:, 1]) & (moved[:, 1] > view[:, 0])):
                _outline(axes, (tuple(moved[0]), tuple(moved[1])), label)

    plane = charge_limits, ratio_limits
    _show_densities(
        panels, [(_counts(decades, ratio, plane), plane), (whole, period), (_counts(x, y, zoom), zoom)]
    )
    _label_decades(of_ratio, *charge_limits)
    of_ratio.set(xlabel="Tagger charge (ADC counts × samples)", ylabel="Fast charge / total charge")
    title(of_ratio, "(a) Charge ratio")
    for axes, text in ((of_period, "(b) The whole period"), (of_zoom, "(c) Zoom")):
        axes.set(xlabel="Tagger time (ns)", ylabel="Crystal time (ns)")
        title(axes, text, f"modulo {period_ns:g} ns")
    return panels.figure


def tagged_spectra(pairs: Sequence[PairEvents], kept_kev: Window) -> Figure:
    edges_kev = pairs[0].edges_kev
    legend = [*class_keys(), swatch("Energies kept", PALE)]
    labels = ENERGY, f"Events per {edges_kev[1] - edges_kev[0]:.3g} keV"
    panels = Panels("Tagged spectra", len(pairs), labels=labels, legend=legend)
    for axes, pair in zip(panels.axes, pairs, strict=True):
        title(axes, pair.name)
        if not pair.spectra.any():
            explain(axes, "Its cuts were not found." if pair.failed else "No event passes the cuts.")
            continue
        axes.axvspan(*kept_kev, color=PALE, linewidth=0)
        for label, look in CLASSES.items():
            steps(axes, edges_kev, pair.spectra[label], linewidth=1, **look)
        axes.set(xlim=edges_kev[[0, -1]], ylim=(0, None))
    return panels.figure


def asymmetry(pairs: Sequence[PairEvents], limit: float) -> Figure:
    counts, top_kev = np.sum([pair.asymmetry for pair in pairs], axis=0), pairs[0].edges_kev[-1]
    labels = ENERGY, "|Q1 − Q2| / (Q1 + Q2)"
    legend = [key(label=f"Cut: below {limit:g}", **_CUT)] if limit <= 1 else []
    panels = Panels("Asymmetry of the PMTs", labels=labels, legend=legend, spare_right=0.8)
    panels.axes[0].axhline(limit, **_CUT)
    _show_densities(panels, [(counts, ((0.0, top_kev), (0.0, 1.0)))])
    return panels.figure
