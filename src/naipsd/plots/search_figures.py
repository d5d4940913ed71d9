"""The noise filter's efficiency, and what the untagged runs hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.model.scoring import Model, point_name
from naipsd.plots.gallery import Gallery
from naipsd.plots.numbers import bin_title, number
from naipsd.plots.panels import Panels, centres, error_bars, log_y, steps, title
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import ALERT, CLASSES, ENERGY, FIT, GREY, class_keys, key
from naipsd.search.efficiency import FILTER, RECOILS, SCINTILLATION
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.rates import rate_dru, rate_rows
from naipsd.search.tally import (
    NOISE_SCORE_EDGES,
    PERIODS,
    RunTally,
    main_method,
    noise_score_counts,
    spectrum_edges_kev,
    together,
)
from naipsd.settings.methods import METHODS

_POINTS: dict[str, Any] = {"color": "black", "marker": "o", "linestyle": ""}
_STEPS = {
    "all": ("All triggers", "#b5b5b5"),
    "live": ("In live time", GREY),
    "sound": ("Crystal cuts", "#E69F00"),
    SCINTILLATION: ("Noise filter", FIT),
}
_DENSE = 10_000  # with fewer events, the spectrum has wider bins
_POINT_COLOURS = ("#5D3A9B", "#56B4E9")


def _points(model: Model, method: str) -> dict[str, str]:
    """The tightest and the loosest working point, with their titles."""
    acceptances = sorted(model.bins[0].thresholds[method])
    return {
        point_name(method, share): f"{METHODS[method].title} at {100 * share:g}%"
        for share in (acceptances[-1], acceptances[0])
    }


def _with_errors(axes: Axes, x: Any, y: Any, error: Any, colour: str = "black") -> None:
    error_bars(axes, x, np.subtract(y, error), np.add(y, error), colour)
    axes.plot(x, y, color=colour, marker="o", linestyle="")


def efficiency(model: Model, method: str) -> Figure | str:
    if not model.efficiency:
        return "The model has no noise filter and no efficiencies."
    selections = {FILTER: "The noise filter", SCINTILLATION: "It and all crystal cuts"}
    selections |= {name: f"Those and {text}" for name, text in _points(model, method).items()}
    labels = ENERGY, "Share of tagged events kept"
    panels = Panels(
        "Efficiency, held out",
        len(selections),
        labels=labels,
        legend=class_keys(),
        most_columns=2,
        height=2.2,
    )
    for axes, (selection, text) in zip(panels.axes, selections.items(), strict=True):
        for recoil, label in RECOILS.items():
            rows = [
                row for row in model.efficiency if (row["selection"], row["recoil"]) == (selection, recoil)
            ]
            low_kev, high_kev, value, low, high = (
                np.array([row[name] for row in rows])
                for name in ("e_low_kev", "e_high_kev", "efficiency", "low", "high")
            )
            at_kev = low_kev + (0.46 + 0.08 * label) * (high_kev - low_kev)
            error_bars(axes, at_kev, low, high, CLASSES[label]["color"])
            axes.plot(at_kev, value, marker="o", **CLASSES[label])
        axes.set_xlim(model.bins[0].low_kev, model.bins[-1].high_kev)
        axes.set_ylim(min(0.8, axes.get_ylim()[0]) if selection in (FILTER, SCINTILLATION) else 0, 1.005)
        title(axes, text)
    return panels.figure


def noise_scores(model: Model, total: RunTally) -> Figure:
    legend = [key(label="Untagged", color="black"), *class_keys(), key(label="The cut", color=ALERT)]
    panels = Panels("Noise score", labels=("Noise score", "Events"), legend=legend)
    axes, counts, edges = panels.axes[0], total.counts["noise_score"].sum(axis=0), np.log2(NOISE_SCORE_EDGES)
    steps(axes, edges, counts, color="black")
    kept = NOISE_SCORE_EDGES[:-1] < 0.999 * NOISE_CUT
    for label, look in CLASSES.items():
        scores = [bin_.held_out["noise_score"][bin_.held_out["label"] == label] for bin_ in model.bins]
        tagged = noise_score_counts(np.concatenate(scores))
        steps(axes, edges, tagged * counts[kept].sum() / max(tagged[kept].sum(), 1), **look)
    axes.axvline(np.log2(NOISE_CUT), color=ALERT)
    axes.set_xticks(edges[::12], [f"{edge:.3g}" for edge in NOISE_SCORE_EDGES[::12]])
    log_y(axes, 0.5, 2 * max(counts.max(), 1))
    return panels.figure


def spectrum(model: Model, total: RunTally, method: str, mass_kg: float | None) -> Figure:
    """In dru where there is a mass and a live time."""
    looks = _STEPS | {
        name: (text, colour)
        for (name, text), colour in zip(_points(model, method).items(), _POINT_COLOURS, strict=False)
    }
    edges_kev, exposure = spectrum_edges_kev(model.energy_bins_kev), (mass_kg or np.nan) * total.live_s
    rows = (
        rate_rows(total, model.energy_bins_kev, model.efficiency, mass_kg) if mass_kg and exposure > 0 else []
    )
    rows = [row for row in rows if row["selection"] == SCINTILLATION]
    group = next(
        size for size in (1, 2, 3) if total.counts["spectrum/all"].sum() * size > _DENSE or size == 3
    )
    edges_kev = edges_kev[::group]
    per_event = (rate_dru(1, exposure)[0] if exposure > 0 else 1) / np.diff(edges_kev)[0]
    legend = [key(label=text, color=colour) for text, colour in looks.values()]
    legend += [key(label="Scintillation, corrected", **_POINTS)] * bool(rows)
    labels = ENERGY, "Counts per kg, day and keV" if exposure > 0 else "Counts per keV"
    panels = Panels("Spectrum after each step", labels=labels, legend=legend)
    axes = panels.axes[0]
    for step, (_, colour) in looks.items():
        steps(
            axes,
            edges_kev,
            per_event * total.counts[f"spectrum/{step}"].reshape(-1, group).sum(axis=1),
            color=colour,
        )
    middle_kev = [(row["e_low_kev"] + row["e_high_kev"]) / 2 for row in rows]
    _with_errors(axes, middle_kev, [row["rate_dru"] for row in rows], [row["rate_error_dru"] for row in rows])
    axes.set_xlim(edges_kev[0], edges_kev[-1])
    log_y(axes, 0.7 * per_event, 1.5 * group * per_event * max(total.counts["spectrum/all"].max(), 1))
    return panels.figure


def rate_against_time(tallies: Sequence[RunTally]) -> Figure | str:
    """The runs lie end to end. The more there are, the fewer periods each has."""
    if not all(tally.times for tally in tallies):
        return "The files have no timestamps."
    group = next(size for size in (1, 2, 4, 8, 12, PERIODS) if len(tallies) <= 2 * size or size == PERIODS)
    lengths_s = np.array([tally.times["edges_s"][-1] for tally in tallies])
    unit, unit_s = next(
        pair for pair in (("days", 86400), ("hours", 3600), ("s", 0)) if lengths_s.sum() >= 3 * pair[1]
    )
    starts_s = np.cumsum(lengths_s) - lengths_s
    time_s = np.concatenate(
        [
            start + centres(tally.times["edges_s"][::group])
            for start, tally in zip(starts_s, tallies, strict=True)
        ]
    )

    def grouped(name: str) -> np.ndarray:
        return np.concatenate([tally.times[name].reshape(-1, group).sum(axis=1) for tally in tallies])

    live_s = np.where(grouped("live_s") > 1e-6 * np.median(lengths_s), grouped("live_s"), np.nan)
    label = f"Time in the run ({unit})" if len(tallies) == 1 else f"Time, with the runs end to end ({unit})"
    panels = Panels("Rate in the energy bins", 2, labels=(label, "Events per live second"), height=2.2)
    for axes, name, text in zip(
        panels.axes, ("selected", "rejected"), ("Scintillation", "Rejected as noise"), strict=True
    ):
        events = grouped(name)
        _with_errors(axes, time_s / max(unit_s, 1), events / live_s, np.sqrt(np.maximum(events, 1)) / live_s)
        if np.nansum(live_s):
            axes.axhline(events.sum() / np.nansum(live_s), color=GREY, linewidth=0.8)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        title(axes, text)
    return panels.figure


def nuclear_fits(model: Model, total: RunTally, method: str, most_bins: int) -> Figure:
    places = spread(range(len(model.bins)), most_bins)
    legend = [key(label="Untagged", **_POINTS), key(label="Fit", color=FIT), *class_keys()]
    legend += [key(label="Noise", color=GREY)]
    labels = "Cell of the score; nuclear is right", "Events"
    heading = f"Nuclear recoils by {METHODS[method].title}"
    panels = Panels(
        heading, len(places), labels=labels, legend=legend, most_columns=3, height=1.9, residuals=True
    )
    for axes, strip, place in zip(panels.axes, panels.strips, places, strict=True):
        fit = model.fit_nuclear(place, method, total.scores(method, place))
        mixture, edges = fit.mixture, np.arange(len(fit.counts) + 1) + 0.5
        steps(axes, edges, mixture.parts.sum(axis=0), color=FIT, linewidth=2.2)
        for part, look in zip(mixture.parts, (CLASSES[0], CLASSES[1], {"color": GREY}), strict=True):
            if part.sum() > 1e-3:
                steps(axes, edges, part, **look)
        _with_errors(axes, centres(edges), fit.counts, np.sqrt(fit.counts))
        strip.axhline(0, color=GREY, linewidth=0.6)
        strip.plot(
            centres(edges),
            np.clip((fit.counts - mixture.parts.sum(axis=0)) / mixture.error, -3.8, 3.8),
            **_POINTS,
        )
        strip.set(
            ylim=(-4, 4), yticks=[-2, 2], xlim=edges[[0, -1]], xticks=centres(edges)[:: 1 + len(edges) // 8]
        )
        axes.set(xlim=edges[[0, -1]], ylim=(0, None))
        found = (
            f"{mixture.nuclear:.0f} ({mixture.low:.0f}–{mixture.high:.0f})"
            if fit.is_signal
            else f"< {mixture.limit:.0f}"
        )
        title(
            axes, bin_title(*model.energy_bins_kev[place]), f"{found}; p = {number(mixture.p_value, '.2f')}"
        )
    return panels.figure


def draw(
    gallery: Gallery, model: Model, tallies: Sequence[RunTally], mass_kg: float | None, most_bins: int
) -> None:
    total = together(tallies) if tallies else None
    method = main_method(total.methods if total else model.methods)
    gallery.add("efficiency", efficiency(model, method))
    if total:
        gallery.add("search_spectrum", spectrum(model, total, method, mass_kg))
        gallery.add("search_rate", rate_against_time(tallies))
    if total and model.efficiency:
        gallery.add("noise_score", noise_scores(model, total))
        gallery.add("nuclear_fraction", nuclear_fits(model, total, method, most_bins))
