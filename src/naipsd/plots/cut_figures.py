"""Each pair's events with its cuts, and the spectra that the cuts leave."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.core.table import Table
from naipsd.plots.marks import draw_steps, robust_limits
from naipsd.plots.pair_events import PairEvents
from naipsd.plots.panels import Panels, explain_empty, set_titles
from naipsd.plots.style import (
    CLASS_STYLES,
    ENERGY_LABEL,
    PALE_GREY,
    Style,
    class_legend,
    legend_line,
    legend_patch,
)
from naipsd.selection.sync import wrapped
from naipsd.selection.timing import Window, width_of
from naipsd.settings.cuts import PairCuts

# Grey, so that the cuts stand out, and dark enough that a single event shows.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0.38, 1, 48))).with_extremes(bad="white")
_CUT_LINE: Style = {"color": "black", "linestyle": ":", "linewidth": 1.2}
# These three are choices that suit a panel's size.
_CELLS_PER_AXIS = 90
_ZOOM_MARGIN_NS = 20.0  # round the timing windows
_ZOOM_WITHOUT_CUTS_NS = 100.0  # to either side of the fullest cell


class Box(NamedTuple):
    """A rectangle, by its limits in x and in y."""

    x: Window
    y: Window

    def moved(self, dx: float, dy: float) -> "Box":
        left, right = self.x
        bottom, top = self.y
        return Box((left + dx, right + dx), (bottom + dy, top + dy))

    def overlaps(self, other: "Box") -> bool:
        return _windows_overlap(self.x, other.x) and _windows_overlap(self.y, other.y)


class _Histogram2d(NamedTuple):
    counts: np.ndarray  # (x, y)
    box: Box


def _windows_overlap(first: Window, second: Window) -> bool:
    return first[0] < second[1] and second[0] < first[1]


def _histogram(x: np.ndarray, y: np.ndarray, box: Box) -> _Histogram2d:
    counts, _, _ = np.histogram2d(x, y, _CELLS_PER_AXIS, box)
    return _Histogram2d(counts, box)


def _draw_histograms(panels: Panels, histograms: Sequence[_Histogram2d]) -> None:
    """Draw one in each panel, on a common logarithmic scale of greys."""
    max_count = max(10, *(histogram.counts.max() for histogram in histograms))
    norm = LogNorm(1, max_count)
    for axes, (counts, box) in zip(panels.axes, histograms, strict=True):
        image = axes.imshow(
            np.ma.masked_equal(counts.T, 0),
            cmap=_GREYS,
            norm=norm,
            aspect="auto",
            interpolation="none",
            origin="lower",
            extent=(*box.x, *box.y),
        )
        axes.set(xlim=box.x, ylim=box.y)
    decades = [10**power for power in range(int(np.log10(max_count)) + 1)]
    panels.add_colour_bar(image, "Events per cell", decades)


def _draw_box(axes: Axes, box: Box, label: int) -> None:
    """Outline a cut in the style of the class `label`."""
    left, right = box.x
    bottom, top = box.y
    style = CLASS_STYLES[label]
    outline = Rectangle(
        (left, bottom),
        right - left,
        top - bottom,
        fill=False,
        edgecolor=style["color"],
        linestyle=style["linestyle"],
        linewidth=1.3,
    )
    axes.add_artist(outline)


def _including(limits: Window, low: float, high: float) -> Window:
    """The limits, widened as far as needed to take in `low` and `high`."""
    return min(limits[0], low), max(limits[1], high)


def _ratio_limits(ratio: np.ndarray) -> Window:
    """Limits for the charge ratio. They keep near its physical range of 0 to 1 if any event lies there."""
    low, high = robust_limits(ratio)
    physical_low = max(low, -0.05)
    physical_high = min(high, 1.1)
    if physical_low < physical_high:
        return physical_low, physical_high
    return low, high


def _charge_ratio_plane(axes: Axes, events: Table, cuts: PairCuts | None) -> _Histogram2d:
    """Draw the cuts on the tagger's charge and charge ratio, and count the events. x is log10(charge)."""
    positive = events["tagger_charge"] > 0
    log_charge = np.log10(events["tagger_charge"][positive])
    ratio = events["tagger_ratio"][positive]
    charge_limits = robust_limits(log_charge, tail=0.001)
    ratio_limits = _ratio_limits(ratio)
    if cuts:
        bands = {NUCLEAR: _given(cuts.neutron_ratio), ELECTRON: _given(cuts.gamma_ratio)}
        band_ends = np.clip(list(bands.values()), 0, 1)
        ratio_limits = _including(ratio_limits, band_ends.min() - 0.03, band_ends.max() + 0.03)
        band_start = charge_limits[0] - 1  # a decade outside the panel, where a band is open
        if cuts.min_charge:
            band_start = float(np.log10(cuts.min_charge))
            charge_limits = _including(charge_limits, band_start - 0.1, band_start + 0.1)
            axes.axvline(band_start, zorder=3, **_CUT_LINE)
        band_end = charge_limits[1] + 1
        for label, band in bands.items():
            _draw_box(axes, Box((band_start, band_end), band), label)
    return _histogram(log_charge, ratio, Box(charge_limits, ratio_limits))


def _set_log10_ticks(axes: Axes, low: float, high: float) -> None:
    """Label an x axis that holds log10 of the values, from `low` to `high`, with the values themselves."""
    decades = high - low
    if decades < 1.3:
        multiples = [1, 2, 5]
    elif decades < 2.5:
        multiples = [1, 3]
    else:
        multiples = [1]
    powers = range(int(np.floor(low)), int(high) + 1, 1 + int(decades / 5))
    ticks = [multiple * 10.0**power for power, multiple in product(powers, multiples)]
    ticks = [tick for tick in ticks if low <= np.log10(tick) <= high]
    if len(ticks) < 2:
        quartiles = low + decades * np.array([0.25, 0.75])
        ticks = [float(f"{10**quartile:.3g}") for quartile in quartiles]
    axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])


def _given(window: Window | None) -> Window:
    assert window is not None, "the cuts that were applied to a pair are complete"
    return window


def _beside(window: Window | None, reference: Window | None, period_ns: float) -> Window:
    """A timing window, moved by whole periods to start within half a period of the reference window."""
    window = _given(window)
    reference_ns, _ = _given(reference)
    start_ns = reference_ns % period_ns + float(wrapped(np.array(window[0] - reference_ns), period_ns))
    return start_ns, start_ns + min(width_of(window, period_ns), period_ns)


def timing_boxes(cuts: PairCuts, period_ns: float) -> dict[int, Box]:
    """Each class's windows in tagger time (x) and crystal time (y), moved to lie beside the gamma rays'."""
    return {
        NUCLEAR: Box(
            _beside(cuts.neutron_tagger_ns, cuts.gamma_tagger_ns, period_ns),
            _beside(cuts.neutron_crystal_ns, cuts.gamma_crystal_ns, period_ns),
        ),
        ELECTRON: Box(
            _beside(cuts.gamma_tagger_ns, cuts.gamma_tagger_ns, period_ns),
            _beside(cuts.gamma_crystal_ns, cuts.gamma_crystal_ns, period_ns),
        ),
    }


def _zoom_limits(windows: Sequence[Window], fullest_cell: int, period_ns: float) -> Window:
    """Limits round the windows, or without any round the fullest cell. They span one period at most."""
    if windows:
        low_ns = np.min(windows) - _ZOOM_MARGIN_NS
        high_ns = np.max(windows) + _ZOOM_MARGIN_NS
    else:
        centre_ns = (fullest_cell + 0.5) * period_ns / _CELLS_PER_AXIS
        low_ns = centre_ns - _ZOOM_WITHOUT_CUTS_NS
        high_ns = centre_ns + _ZOOM_WITHOUT_CUTS_NS
    return float(low_ns), float(min(high_ns, low_ns + period_ns))


def _zoom(boxes: dict[int, Box], whole_period: _Histogram2d, period_ns: float) -> Box:
    fullest_x, fullest_y = np.unravel_index(whole_period.counts.argmax(), whole_period.counts.shape)
    return Box(
        _zoom_limits([box.x for box in boxes.values()], int(fullest_x), period_ns),
        _zoom_limits([box.y for box in boxes.values()], int(fullest_y), period_ns),
    )


def _timing_plane(
    axes: Axes, events: Table, boxes: dict[int, Box], view: Box, period_ns: float
) -> _Histogram2d:
    """Draw the timing windows that lie in `view`, and count the events there. Both times are periodic."""
    shifts_ns = (-period_ns, 0, period_ns)
    for label, box in boxes.items():
        for dx_ns, dy_ns in product(shifts_ns, shifts_ns):
            moved = box.moved(dx_ns, dy_ns)
            if moved.overlaps(view):
                _draw_box(axes, moved, label)
    axes.set(xlabel="Tagger time (ns)", ylabel="Crystal time (ns)")

    left_ns, _ = view.x
    bottom_ns, _ = view.y
    tagger_ns = left_ns + (events["tagger_time_ns"] - left_ns) % period_ns
    crystal_ns = bottom_ns + (events["crystal_time_ns"] - bottom_ns) % period_ns
    return _histogram(tagger_ns, crystal_ns, view)


def pair_cuts(
    name: str, events: Table, cuts: PairCuts | None, period_ns: float, stride: int = 1
) -> Figure | str:
    """The planes in which a pair's events are cut, or the reason why there is no figure.

    `events` are one in `stride` of those that have passed the cuts before the tagger's.
    """
    if not len(events["tagger_charge"]):
        return "No coincidence is left to draw; the cut flow shows where they went."
    heading = name if cuts else f"{name}: its cuts were not found"
    if stride > 1:
        heading += f" (1 event in {stride})"
    legend = [*class_legend(), legend_line(label="Minimum charge", **_CUT_LINE)] if cuts else []
    panels = Panels(heading, 3, legend=legend, height_in=2.6, colour_bar=True)
    ratio_axes, period_axes, zoom_axes = panels.axes

    charge_ratio = _charge_ratio_plane(ratio_axes, events, cuts)
    boxes = timing_boxes(cuts, period_ns) if cuts else {}
    one_period = Box((0.0, period_ns), (0.0, period_ns))
    whole_period = _timing_plane(period_axes, events, boxes, one_period, period_ns)
    zoomed = _timing_plane(zoom_axes, events, boxes, _zoom(boxes, whole_period, period_ns), period_ns)
    _draw_histograms(panels, [charge_ratio, whole_period, zoomed])

    _set_log10_ticks(ratio_axes, *charge_ratio.box.x)
    ratio_axes.set(xlabel="Tagger charge (ADC counts × samples)", ylabel="Fast charge / total charge")
    set_titles(ratio_axes, "(a) Charge ratio")
    set_titles(period_axes, "(b) The whole period", f"modulo {period_ns:g} ns")
    set_titles(zoom_axes, "(c) Zoom", f"modulo {period_ns:g} ns")
    return panels.figure


def tagged_spectra(pairs: Sequence[PairEvents], kept_kev: Window) -> Figure:
    """Each pair's spectra of both classes before the energy cut, which keeps `kept_kev`."""
    edges_kev = pairs[0].edges_kev
    panels = Panels(
        "Tagged spectra",
        len(pairs),
        xlabel=ENERGY_LABEL,
        ylabel=f"Events per {edges_kev[1] - edges_kev[0]:.3g} keV",
        legend=[*class_legend(), legend_patch("Energies kept", PALE_GREY)],
    )
    for axes, pair in zip(panels.axes, pairs, strict=True):
        set_titles(axes, pair.name)
        if not pair.spectra.any():
            explain_empty(axes, "Its cuts were not found." if pair.failed else "No event passes the cuts.")
            continue
        axes.axvspan(*kept_kev, color=PALE_GREY, linewidth=0)
        for label, style in CLASS_STYLES.items():
            draw_steps(axes, edges_kev, pair.spectra[label], linewidth=1, **style)
        axes.set(xlim=(edges_kev[0], edges_kev[-1]), ylim=(0, None))
    return panels.figure


def asymmetry(pairs: Sequence[PairEvents], max_asymmetry: float) -> Figure:
    """The imbalance of the two PMTs' charges against energy, for all pairs together."""
    legend = [legend_line(label=f"Cut: below {max_asymmetry:g}", **_CUT_LINE)] if max_asymmetry <= 1 else []
    panels = Panels(
        "Asymmetry of the PMTs",
        xlabel=ENERGY_LABEL,
        ylabel="|Q1 − Q2| / (Q1 + Q2)",
        legend=legend,
        colour_bar=True,
    )
    (axes,) = panels.axes
    axes.axhline(max_asymmetry, **_CUT_LINE)
    counts = np.sum([pair.asymmetry for pair in pairs], axis=0)
    box = Box((0.0, pairs[0].edges_kev[-1]), (0.0, 1.0))
    _draw_histograms(panels, [_Histogram2d(counts, box)])
    return panels.figure
