"""Each tagger's sodium peak, and the quenching factors beside published ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.plots.panels import Panels, centres, error_bars, explain, steps, title
from naipsd.plots.style import CLASSES, ENERGY, FIT, GREY, key
from naipsd.quenching.curves import published_quenching

Fit = dict[str, Any]  # a row of quenching.csv, with the histogram and curves of its fit
_OURS = CLASSES[1]["color"]
_MARKERS, _DASHES = "s^vD<>", ("-", ":")


def quenching_fits(fits: Sequence[Fit]) -> Figure:
    looks: dict[str, dict[str, Any]] = {
        "counts": {"label": "Tagged neutrons", "color": _OURS},
        "curve": {"label": "Fit", "color": FIT},
        "beneath": {"label": "Without the sodium peak", "color": GREY, "linestyle": "--"},
    }
    labels = ENERGY, "Events per keV"
    legend = [key(**look) for look in looks.values()]
    panels = Panels("Sodium peaks", len(fits), labels=labels, legend=legend)
    for axes, fit in zip(panels.axes, fits, strict=True):
        title(
            axes,
            fit["tagger"],
            f"{fit['quenching']:.3f} ± {fit['error']:.3f}" if fit["healthy"] else "no fit",
        )
        if not any(fit["counts"]):
            explain(axes, fit["problem"].capitalize())
            continue
        edges = np.array(fit["edges_kev"])
        steps(axes, edges, fit["counts"] / np.diff(edges), **looks["counts"])
        for name in ("beneath", "curve") if fit["curve"] else ():
            axes.plot(centres(edges), fit[name] / np.diff(edges), **looks[name])
        axes.set(
            xlim=(0, min(4 * fit["light_kev"], edges[-1]) if fit["healthy"] else edges[-1]), ylim=(0, None)
        )
    return panels.figure


def quenching_factors(fits: Sequence[Fit]) -> Figure:
    anchor_kev, good = fits[0]["anchor_kev"], [fit for fit in fits if fit["healthy"]]
    ours: dict[str, Any] = {
        "label": "This analysis",
        "color": _OURS,
        "marker": "o",
        "linestyle": "",
        "markersize": 6,
    }
    markers, dashes = iter(_MARKERS), iter(_DASHES)
    published = []
    for curve in published_quenching("Na-23", anchor_kev).values():
        points = {} if curve.smooth else {"marker": next(markers), "markerfacecolor": "none"}
        look: dict[str, Any] = {
            "label": curve.title,
            "color": GREY,
            "linestyle": next(dashes) if curve.smooth else "",
            **points,
        }
        published.append((curve, look))
    labels = "Sodium recoil energy (keV)", f"Quenching factor, anchored at {anchor_kev:g} keV"
    legend = [key(**ours), *(key(**look) for _, look in published)]
    panels = Panels("Quenching of sodium recoils", labels=labels, legend=legend, height=3.4)
    (axes,) = panels.axes
    for curve, look in published:
        axes.plot(curve.recoil_kev, curve.factor, **look)
    recoil_kev, factor, error = (
        np.array([fit[name] for fit in good]) for name in ("recoil_kev", "quenching", "error")
    )
    error_bars(axes, recoil_kev, factor - error, factor + error, _OURS)
    axes.plot(recoil_kev, factor, **ours)
    axes.set(
        xscale="log",
        xlim=(0.8 * recoil_kev.min(initial=5), 1.2 * recoil_kev.max(initial=420)),
        ylim=(0, None),
    )
    axes.xaxis.set_major_formatter("{x:g}")
    return panels.figure
