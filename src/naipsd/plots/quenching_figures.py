"""Each tagger's sodium peak, and the quenching factors beside published ones."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from naipsd.plots.marks import bin_centres, draw_steps, draw_y_errors
from naipsd.plots.panels import Panels, explain_empty, set_titles
from naipsd.plots.style import BLUE, ENERGY_LABEL, FIT_COLOUR, GREY, Style, legend_line
from naipsd.quenching.curves import QuenchingCurve, published_quenching

Fit = dict[str, Any]  # a row of quenching.csv, with the histogram and curves of its fit

_SPECTRUM: Style = {"label": "Tagged neutrons", "color": BLUE}
_FIT: Style = {"label": "Fit", "color": FIT_COLOUR}
_BACKGROUND: Style = {"label": "Without the sodium peak", "color": GREY, "linestyle": "--"}
_MEASURED: Style = {"label": "This analysis", "color": BLUE, "marker": "o", "linestyle": "", "markersize": 6}
_PUBLISHED_MARKERS = ("s", "^", "v", "D", "<", ">")
_PUBLISHED_DASHES = ("-", ":")
# The axis of recoil energy spans at least this range, a choice that shows the published values.
_LOWEST_RECOIL_KEV = 5
_HIGHEST_RECOIL_KEV = 420


def _draw_sodium_peak(axes: Axes, fit: Fit) -> None:
    edges_kev = np.array(fit["edges_kev"])
    widths_kev = np.diff(edges_kev)
    draw_steps(axes, edges_kev, fit["counts"] / widths_kev, **_SPECTRUM)
    if fit["curve"]:
        axes.plot(bin_centres(edges_kev), fit["beneath"] / widths_kev, **_BACKGROUND)
        axes.plot(bin_centres(edges_kev), fit["curve"] / widths_kev, **_FIT)
    end_kev = edges_kev[-1]
    if fit["healthy"]:
        end_kev = min(end_kev, 4 * fit["light_kev"])  # so that a low peak is not squeezed against the axis
    axes.set(xlim=(0, end_kev), ylim=(0, None))


def quenching_fits(fits: Sequence[Fit]) -> Figure:
    """Each tagger's spectrum of neutrons with its fit, and the quenching factor from it."""
    legend = [legend_line(**style) for style in (_SPECTRUM, _FIT, _BACKGROUND)]
    panels = Panels("Sodium peaks", len(fits), xlabel=ENERGY_LABEL, ylabel="Events per keV", legend=legend)
    for axes, fit in zip(panels.axes, fits, strict=True):
        result = f"{fit['quenching']:.3f} ± {fit['error']:.3f}" if fit["healthy"] else "no fit"
        set_titles(axes, fit["tagger"], result)
        if any(fit["counts"]):
            _draw_sodium_peak(axes, fit)
        else:
            explain_empty(axes, fit["problem"].capitalize())
    return panels.figure


def _published_styles(curves: Iterable[QuenchingCurve]) -> list[Style]:
    """A grey line for each smooth curve, and hollow markers for each set of points."""
    markers = iter(_PUBLISHED_MARKERS)
    dashes = iter(_PUBLISHED_DASHES)
    styles = []
    for curve in curves:
        style: Style = {"label": curve.title, "color": GREY}
        if curve.smooth:
            style |= {"linestyle": next(dashes)}
        else:
            style |= {"linestyle": "", "marker": next(markers), "markerfacecolor": "none"}
        styles.append(style)
    return styles


def quenching_factors(fits: Sequence[Fit]) -> Figure:
    """The quenching factor of each good fit against the recoil energy, with the published ones."""
    anchor_kev = fits[0]["anchor_kev"]
    published = list(published_quenching("Na-23", anchor_kev).values())
    published_styles = _published_styles(published)
    panels = Panels(
        "Quenching of sodium recoils",
        xlabel="Sodium recoil energy (keV)",
        ylabel=f"Quenching factor, anchored at {anchor_kev:g} keV",
        legend=[legend_line(**style) for style in (_MEASURED, *published_styles)],
        height_in=3.4,
    )
    (axes,) = panels.axes
    for curve, style in zip(published, published_styles, strict=True):
        axes.plot(curve.recoil_kev, curve.factor, **style)

    good_fits = [fit for fit in fits if fit["healthy"]]
    recoil_kev = np.array([fit["recoil_kev"] for fit in good_fits])
    factor = np.array([fit["quenching"] for fit in good_fits])
    error = np.array([fit["error"] for fit in good_fits])
    draw_y_errors(axes, recoil_kev, factor - error, factor + error, BLUE)
    axes.plot(recoil_kev, factor, **_MEASURED)

    low_kev = 0.8 * recoil_kev.min(initial=_LOWEST_RECOIL_KEV)
    high_kev = 1.2 * recoil_kev.max(initial=_HIGHEST_RECOIL_KEV)
    axes.set(xscale="log", xlim=(low_kev, high_kev), ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    return panels.figure
