"""How the network learned, and what."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from naipsd.plots.panels import Panels, centres, steps, title
from naipsd.plots.plain_axes import short
from naipsd.plots.style import FIT, GREY, key, method_look

_LOSSES: dict[str, dict[str, Any]] = {
    "training_loss": {"label": "Training", "color": GREY, "linestyle": (0, (4, 1))},
    "validation_loss": {"label": "Validation", "color": "#0072B2"},
}
_KEPT: dict[str, Any] = {"label": "Kept", "color": "black", "marker": "o", "linestyle": ""}
_CHANCE: dict[str, Any] = {"label": "Chance", "color": FIT, "linestyle": (0, (1, 1))}
_NETWORK: dict[str, Any] = {"label": "CNN", "color": "black"}
_LINEAR_SHARE = 0.01  # of the window; beyond it the time axis is logarithmic, like the cells


def learning_curves(curves: list[dict[str, Any]]) -> Figure:
    legend = [key(**look) for look in (*_LOSSES.values(), _KEPT, _CHANCE)]
    panels = Panels("Learning curves", 2, labels=("Step", "Cross-entropy"), legend=legend)
    shown = [curve for curve in curves if len(curve["left_out_folds"]) < 2]
    losses = [np.log(2), *(loss for curve in shown for name in _LOSSES for loss in curve[name])]
    headings = {"label": "Tagged labels", "shuffled_label": "Shuffled labels"}
    for axes, (labelling, heading) in zip(panels.axes, headings.items(), strict=True):
        own = [curve for curve in shown if curve["labelling"] == labelling]
        for curve in own:
            for name, look in _LOSSES.items():
                axes.plot(curve["step"], curve[name], **look, linewidth=0.7)
            kept = np.argmax(curve["kept"])
            axes.plot(curve["step"][kept], curve["validation_loss"][kept], **_KEPT, markersize=3, zorder=3)
        axes.axhline(np.log(2), **_CHANCE)
        axes.set(xlim=(0, None), ylim=(min(losses) - 0.01, max(losses) + 0.01))
        title(axes, heading, f"{len(own)} networks")
    return panels.figure


def network_times(
    times: list[dict[str, Any]],
    cell_edges_ns: list[float],
    template: Callable[[int, float, np.ndarray], np.ndarray] | None,
) -> Figure:
    """`template` is the photon method's density of a class at an energy."""
    edges_ns = np.array(cell_edges_ns)
    photon: dict[str, Any] = method_look("photon") | {"marker": ""}
    legend = [key(**_NETWORK), *([key(**photon)] if template else [])]
    labels = "Time after the arrival (ns)", "Score per photoelectron"
    panels = Panels("What the network relies on", len(times), labels=labels, legend=legend, residuals=True)
    linear_ns = 10 ** np.round(np.log10(_LINEAR_SHARE * edges_ns[-1]))
    ticks = [
        tick for tick in linear_ns * np.array([-10, 0, 1, 10, 100]) if edges_ns[0] <= tick <= edges_ns[-1]
    ]
    for axes, strip, own in zip(panels.axes, panels.strips, times, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        steps(axes, edges_ns, np.array(own["weight"]), **_NETWORK)
        if template:
            times_ns = centres(edges_ns[edges_ns >= 0])
            electron, nuclear = (template(label, own["energy_kev"], times_ns) for label in (0, 1))
            lit = (electron > 0) & (nuclear > 0)  # a mean trace can undershoot
            axes.plot(times_ns[lit], np.log(nuclear[lit] / electron[lit]), **photon)
        percent = 100 * np.array(own["reliance"])
        strip.fill_between(edges_ns, np.append(percent, 0), step="post", color=GREY, linewidth=0)
        strip.set_ylim(0, None)
        for each in (axes, strip):
            each.set_xscale("asinh", linear_width=linear_ns / 2)
            each.set(xlim=edges_ns[[0, -1]], xticks=ticks if each is strip else [])
            each.xaxis.set_minor_locator(NullLocator())
        strip.xaxis.set_major_formatter(short)
        title(axes, f"{own['energy_kev']:.3g} keV")
        if axes.get_ylabel():
            strip.set_ylabel("Use (%)", size=11)
    return panels.figure
