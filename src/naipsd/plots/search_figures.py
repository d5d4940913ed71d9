"""The efficiency of the cuts, and what the untagged runs hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from naipsd.core.curve import Curve
from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.model.fitting import Templates
from naipsd.model.scoring import Model, point_name
from naipsd.plots.fit_panels import DATA_POINTS
from naipsd.plots.gallery import Gallery
from naipsd.plots.marks import draw_steps, draw_y_errors
from naipsd.plots.numbers import bin_title, number
from naipsd.plots.panels import Panels, set_strip_label, set_titles
from naipsd.plots.rate_figures import rate_against_time
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import (
    ALERT_RED,
    CLASS_STYLES,
    ENERGY_LABEL,
    FIT_COLOUR,
    GREEN,
    GREY,
    GUIDE_LINE,
    ORANGE,
    SKY_BLUE,
    VIOLET,
    Style,
    class_legend,
    legend_line,
)
from naipsd.plots.ticks import set_log_y
from naipsd.search.efficiency import FILTER, RECOILS, SCINTILLATION
from naipsd.search.joint_fit import NuclearFit
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.rates import rate_dru, rate_rows
from naipsd.search.tally import (
    NOISE_SCORE_EDGES,
    RunTally,
    main_method,
    noise_score_counts,
    spectrum_edges_kev,
    together,
)
from naipsd.settings.methods import METHODS

Row = dict[str, Any]

_CUT_STEP_STYLES: dict[str, Style] = {  # by the step's name in a tally
    "all": {"label": "All triggers", "color": "#b5b5b5"},
    "live": {"label": "In live time", "color": GREY},
    "sound": {"label": "Crystal cuts", "color": ORANGE},
    SCINTILLATION: {"label": "Noise filter", "color": GREEN},
}
_WORKING_POINT_COLOURS = (VIOLET, SKY_BLUE)
_NOISE: Style = {"label": "Noise and fast events", "color": GREY}
_PLACE_IN_BIN = {ELECTRON: 0.46, NUCLEAR: 0.54}  # as a fraction of its width, so that error bars lie apart
_EVENTS_FOR_FINE_BINS = 10_000  # a choice: with fewer, two or three bins of the spectrum are merged


def _working_point_titles(model: Model, method: str) -> dict[str, str]:
    """The titles of the loosest and the tightest working point, by the names of their selections."""
    acceptances = model.bins[0].thresholds[method]
    titles = {}
    for acceptance in (max(acceptances), min(acceptances)):
        titles[point_name(method, acceptance)] = f"{METHODS[method].title} at {100 * acceptance:g}%"
    return titles


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def _merge_bins(counts: np.ndarray, merged: int) -> np.ndarray:
    """Add up every `merged` neighbouring bins."""
    return counts.reshape(-1, merged).sum(axis=1)


def _draw_points(axes: Axes, x: ArrayLike, y: np.ndarray, error: np.ndarray) -> None:
    draw_y_errors(axes, x, y - error, y + error, "black")
    axes.plot(x, y, **DATA_POINTS)


def _draw_efficiency(axes: Axes, rows: Sequence[Row], label: int) -> None:
    """Draw one class's efficiency for one selection, with its binomial intervals."""
    low_kev = _column(rows, "e_low_kev")
    high_kev = _column(rows, "e_high_kev")
    energy_kev = low_kev + _PLACE_IN_BIN[label] * (high_kev - low_kev)
    style = CLASS_STYLES[label]
    draw_y_errors(axes, energy_kev, _column(rows, "low"), _column(rows, "high"), style["color"])
    axes.plot(energy_kev, _column(rows, "efficiency"), marker="o", **style)


def efficiency(model: Model, method: str) -> Figure | str:
    """The efficiency against energy, in a panel for each selection, or the reason why there is no figure."""
    if not model.efficiency:
        return "The model has no noise filter and no efficiencies."
    titles = {FILTER: "The noise filter", SCINTILLATION: "It and all crystal cuts"}
    for selection, title in _working_point_titles(model, method).items():
        titles[selection] = f"Those and {title}"
    panels = Panels(
        "Efficiency, held out",
        len(titles),
        xlabel=ENERGY_LABEL,
        ylabel="Fraction of tagged events kept",
        legend=class_legend(),
        max_columns=2,
        height_in=2.2,
    )
    for axes, (selection, title) in zip(panels.axes, titles.items(), strict=True):
        rows = [row for row in model.efficiency if row["selection"] == selection]
        for recoil, label in RECOILS.items():
            _draw_efficiency(axes, [row for row in rows if row["recoil"] == recoil], label)
        bottom = 0.0
        if selection in (FILTER, SCINTILLATION):  # these keep nearly all events
            lowest_drawn, _ = axes.get_ylim()
            bottom = min(0.8, lowest_drawn)
        axes.set(xlim=(model.bins[0].low_kev, model.bins[-1].high_kev), ylim=(bottom, 1.005))
        set_titles(axes, title)
    return panels.figure


def _tagged_noise_scores(model: Model, label: int) -> np.ndarray:
    """The held-out noise scores of one class's tagged events, in all energy bins."""
    scores = []
    for bin_ in model.bins:
        in_class = bin_.held_out["label"] == label
        scores.append(bin_.held_out["noise_score"][in_class])
    return np.concatenate(scores)


def noise_scores(model: Model, total: RunTally) -> Figure:
    """The noise scores of untagged events, and of tagged ones scaled to the same number below the cut."""
    legend = [
        legend_line(label="Untagged", color="black"),
        *class_legend(),
        legend_line(label="The cut", color=ALERT_RED),
    ]
    panels = Panels("Noise score", xlabel="Noise score", ylabel="Events", legend=legend)
    (axes,) = panels.axes
    log_edges = np.log2(NOISE_SCORE_EDGES)
    untagged = total.counts["noise_score"].sum(axis=0)
    draw_steps(axes, log_edges, untagged, color="black")

    below_cut = NOISE_SCORE_EDGES[:-1] < 0.999 * NOISE_CUT  # the cut is an edge, apart from rounding
    for label, style in CLASS_STYLES.items():
        tagged = noise_score_counts(_tagged_noise_scores(model, label))
        scale = untagged[below_cut].sum() / max(tagged[below_cut].sum(), 1)
        draw_steps(axes, log_edges, scale * tagged, **style)
    axes.axvline(np.log2(NOISE_CUT), color=ALERT_RED)

    ticks = NOISE_SCORE_EDGES[::12]  # a factor of four apart
    axes.set_xticks(np.log2(ticks), [f"{tick:.3g}" for tick in ticks])
    set_log_y(axes, 0.5, 2 * max(untagged.max(), 1))
    return panels.figure


def _spectrum_bins_merged(events: int) -> int:
    """How many of the tally's bins make one bin of the drawn spectrum."""
    if events > _EVENTS_FOR_FINE_BINS:
        return 1
    if 2 * events > _EVENTS_FOR_FINE_BINS:
        return 2
    return 3


def spectrum(
    model: Model, total: RunTally, method: str, mass_kg: float | None, trigger: Curve | None = None
) -> Figure:
    """The untagged spectrum after each cut.

    Where there is a mass and a live time it is in counts per kg, day and keV (dru), and the rate of
    scintillation is also drawn corrected for efficiency.
    """
    styles = dict(_CUT_STEP_STYLES)
    working_points = _working_point_titles(model, method)
    for (selection, title), colour in zip(working_points.items(), _WORKING_POINT_COLOURS, strict=False):
        styles[selection] = {"label": title, "color": colour}

    all_triggers = total.counts["spectrum/all"]
    merged = _spectrum_bins_merged(all_triggers.sum())
    edges_kev = spectrum_edges_kev(model.energy_bins_kev)[::merged]
    height_per_event = 1 / (edges_kev[1] - edges_kev[0])
    ylabel = "Counts per keV"
    corrected = []
    if mass_kg and total.live_s > 0:
        dru_per_event, _, _ = rate_dru(1, mass_kg * total.live_s)
        height_per_event *= dru_per_event
        ylabel = "Counts per kg, day and keV"
        rates = rate_rows(total, model.energy_bins_kev, model.efficiency, mass_kg, trigger)
        corrected = [row for row in rates if row["selection"] == SCINTILLATION]

    legend = [legend_line(**style) for style in styles.values()]
    if corrected:
        legend.append(legend_line(label="Scintillation, corrected", **DATA_POINTS))
    panels = Panels("Spectrum after each step", xlabel=ENERGY_LABEL, ylabel=ylabel, legend=legend)
    (axes,) = panels.axes
    for step, style in styles.items():
        counts = _merge_bins(total.counts[f"spectrum/{step}"], merged)
        draw_steps(axes, edges_kev, height_per_event * counts, **style)
    centres_kev = (_column(corrected, "e_low_kev") + _column(corrected, "e_high_kev")) / 2
    _draw_points(axes, centres_kev, _column(corrected, "rate_dru"), _column(corrected, "rate_error_dru"))
    axes.set_xlim(edges_kev[0], edges_kev[-1])
    max_count = merged * max(all_triggers.max(), 1)  # no merged bin holds more
    set_log_y(axes, 0.7 * height_per_event, 1.5 * max_count * height_per_event)
    return panels.figure


def _draw_nuclear_fit(axes: Axes, strip: Axes, fit: NuclearFit) -> None:
    """Draw the untagged counts in each cell of the score, the fitted components, and the pulls."""
    cell_count = len(fit.counts)
    cells = np.arange(1, cell_count + 1)
    edges = np.arange(cell_count + 1) + 0.5
    fitted = fit.mixture.parts.sum(axis=0)
    draw_steps(axes, edges, fitted, color=FIT_COLOUR, linewidth=2.2)
    component_styles = (CLASS_STYLES[ELECTRON], CLASS_STYLES[NUCLEAR], _NOISE)
    for component, style in zip(fit.mixture.parts, component_styles, strict=True):
        if component.sum() > 1e-3:  # an empty one would only lie on the axis
            draw_steps(axes, edges, component, **style)
    _draw_points(axes, cells, fit.counts, np.sqrt(fit.counts))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))

    pulls = (fit.counts - fitted) / fit.mixture.error
    strip.axhline(0, **GUIDE_LINE)
    strip.plot(cells, np.clip(pulls, -3.8, 3.8), **DATA_POINTS)  # a larger pull shows at the edge
    strip.set(ylim=(-4, 4), yticks=[-2, 2], xlim=(edges[0], edges[-1]), xticks=cells[:: 1 + len(edges) // 8])
    set_strip_label(axes, strip, "Pull (σ)")


def _nuclear_fit_text(fit: NuclearFit) -> str:
    """The number of nuclear recoils with its interval, or its upper limit, and the fit's p-value."""
    mixture = fit.mixture
    if fit.is_signal:
        result = f"{mixture.nuclear:.0f} ({mixture.low:.0f}–{mixture.high:.0f})"
    else:
        result = f"< {mixture.limit:.0f}"
    return f"{result}; p = {number(mixture.p_value, '.2f')}"


def nuclear_fits(model: Model, total: RunTally, method: str, max_bins: int) -> Figure:
    """The fit for nuclear recoils among the untagged events, in up to `max_bins` energy bins."""
    bin_indices = spread(range(len(model.bins)), max_bins)
    legend = [
        legend_line(label="Untagged", **DATA_POINTS),
        legend_line(label="Fit", color=FIT_COLOUR),
        *class_legend(),
        legend_line(**_NOISE),
    ]
    panels = Panels(
        f"Nuclear recoils by {METHODS[method].title}",
        len(bin_indices),
        xlabel="Cell of the score; nuclear is right",
        ylabel="Events",
        legend=legend,
        max_columns=3,
        height_in=1.9,
        strips=True,
    )
    fits = Templates(model, total.methods).fit(method, total.scores, total.state).fits()
    for axes, strip, index in zip(panels.axes, panels.strips, bin_indices, strict=True):
        fit = fits[index]
        _draw_nuclear_fit(axes, strip, fit)
        set_titles(axes, bin_title(*model.energy_bins_kev[index]), _nuclear_fit_text(fit))
    return panels.figure


def draw(
    gallery: Gallery,
    model: Model,
    tallies: Sequence[RunTally],
    mass_kg: float | None,
    max_bins: int,
    trigger: Curve | None = None,
) -> None:
    """Add the efficiency to a gallery, and the figures of the untagged runs if there are any."""
    if not tallies:
        gallery.add("efficiency", efficiency(model, main_method(model.methods)))
        return
    total = together(tallies)
    method = main_method(total.methods)
    gallery.add("efficiency", efficiency(model, method))
    gallery.add("search_spectrum", spectrum(model, total, method, mass_kg, trigger))
    gallery.add("search_rate", rate_against_time(tallies))
    if model.efficiency:
        gallery.add("noise_score", noise_scores(model, total))
        gallery.add("nuclear_fraction", nuclear_fits(model, total, method, max_bins))
