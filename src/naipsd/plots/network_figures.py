"""How the convolutional network learned, and which times of a pulse it relies on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.plots.marks import bin_centres, draw_steps
from naipsd.plots.panels import Panels, set_strip_label, set_titles
from naipsd.plots.pulse_figures import Template
from naipsd.plots.style import BLUE, GREEN, GREY, GUIDE_LINE, Style, legend_line, method_style
from naipsd.plots.ticks import short_label

Record = dict[str, Any]

_LOSS_STYLES: dict[str, Style] = {
    "training_loss": {"label": "Training", "color": GREY, "linestyle": (0, (4, 1))},
    "validation_loss": {"label": "Validation", "color": BLUE},
}
_KEPT_STEP: Style = {"label": "Kept", "color": "black", "marker": "o", "linestyle": ""}
_GUESSING_LINE: Style = {"label": "Guessing", "color": GREEN, "linestyle": (0, (1, 1))}
_NETWORK_LINE: Style = {"label": "CNN", "color": "black"}
_GUESSING_LOSS = np.log(2)  # the cross-entropy of giving either class a probability of 1/2
_LABELLING_TITLES = {"label": "Tagged labels", "shuffled_label": "Shuffled labels"}
# A choice: the time axis is linear over this fraction of the window, and beyond it logarithmic, as the
# network's cells are.
_LINEAR_FRACTION = 0.01


def _draw_learning_curve(axes: Axes, curve: Record) -> None:
    for loss, style in _LOSS_STYLES.items():
        axes.plot(curve["step"], curve[loss], linewidth=0.7, **style)
    kept = np.argmax(curve["kept"])
    axes.plot(curve["step"][kept], curve["validation_loss"][kept], markersize=3, zorder=3, **_KEPT_STEP)


def learning_curves(curves: list[Record]) -> Figure:
    """The losses against the training step, of the networks that leave out one fold or none."""
    styles = [*_LOSS_STYLES.values(), _KEPT_STEP, _GUESSING_LINE]
    legend = [legend_line(**style) for style in styles]
    panels = Panels("Learning curves", 2, xlabel="Step", ylabel="Cross-entropy", legend=legend)
    shown = [curve for curve in curves if len(curve["left_out_folds"]) < 2]
    losses = [_GUESSING_LOSS]
    for curve in shown:
        losses += [*curve["training_loss"], *curve["validation_loss"]]
    for axes, (labelling, title) in zip(panels.axes, _LABELLING_TITLES.items(), strict=True):
        panel_curves = [curve for curve in shown if curve["labelling"] == labelling]
        for curve in panel_curves:
            _draw_learning_curve(axes, curve)
        axes.axhline(_GUESSING_LOSS, **_GUESSING_LINE)
        axes.set(xlim=(0, None), ylim=(min(losses) - 0.01, max(losses) + 0.01))
        set_titles(axes, title, f"{len(panel_curves)} networks")
    return panels.figure


def _draw_template_ratio(
    axes: Axes, template: Template, energy_kev: float, edges_ns: np.ndarray, style: Style
) -> None:
    """Draw what a photoelectron adds to the photon method's score: the log of the templates' ratio."""
    times_ns = bin_centres(edges_ns[edges_ns >= 0])
    nuclear = template(NUCLEAR, energy_kev, times_ns)
    electron = template(ELECTRON, energy_kev, times_ns)
    positive = (nuclear > 0) & (electron > 0)  # a mean trace can undershoot
    axes.plot(times_ns[positive], np.log(nuclear[positive] / electron[positive]), **style)


def _set_time_axes(axes: Axes, strip: Axes, edges_ns: np.ndarray) -> None:
    """Give a panel and its strip a time axis that is linear near zero and logarithmic beyond."""
    first_ns = edges_ns[0]
    last_ns = edges_ns[-1]
    linear_ns = 10 ** np.round(np.log10(_LINEAR_FRACTION * last_ns))
    for panel in (axes, strip):
        panel.set_xscale("asinh", linear_width=linear_ns / 2)
        panel.set_xlim(first_ns, last_ns)
        panel.xaxis.set_minor_locator(NullLocator())
    ticks_ns = linear_ns * np.array([-10, 0, 1, 10, 100])
    axes.set_xticks([])
    strip.set_xticks(ticks_ns[(first_ns <= ticks_ns) & (ticks_ns <= last_ns)])
    strip.xaxis.set_major_formatter(FuncFormatter(short_label))


def network_times(
    by_energy: Sequence[Record], cell_edges_ns: list[float], template: Template | None
) -> Figure:
    """The network's response to a photoelectron against its time, in a panel for each energy.

    With the photon method's `template`, that method's response is drawn too.
    """
    edges_ns = np.array(cell_edges_ns)
    photon_line = method_style("photon") | {"marker": ""}
    legend = [legend_line(**_NETWORK_LINE)]
    if template:
        legend.append(legend_line(**photon_line))
    panels = Panels(
        "What the network relies on",
        len(by_energy),
        xlabel="Time after the arrival (ns)",
        ylabel="Score per photoelectron",
        legend=legend,
        strips=True,
    )
    for axes, strip, response in zip(panels.axes, panels.strips, by_energy, strict=True):
        axes.axhline(0, **GUIDE_LINE)
        draw_steps(axes, edges_ns, np.array(response["weight"]), **_NETWORK_LINE)
        if template:
            _draw_template_ratio(axes, template, response["energy_kev"], edges_ns, photon_line)
        reliance_percent = 100 * np.array(response["reliance"])
        strip.fill_between(edges_ns, np.append(reliance_percent, 0), step="post", color=GREY, linewidth=0)
        strip.set_ylim(0, None)
        _set_time_axes(axes, strip, edges_ns)
        set_titles(axes, f"{response['energy_kev']:.3g} keV")
        set_strip_label(axes, strip, "Use (%)")
    return panels.figure
