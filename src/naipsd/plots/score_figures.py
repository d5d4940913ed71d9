"""What each method makes of the events of an energy bin. All scores are held out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from naipsd.discriminants.lc import LinearCombination
from naipsd.discriminants.lc.angle_scan import project
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.discriminants.protocol import State
from naipsd.evaluation.roc import roc_curve
from naipsd.plots.gallery import Gallery
from naipsd.plots.numbers import method_label, number
from naipsd.plots.panels import Panels, error_bars, explain, span_of, steps, title
from naipsd.plots.pulse_figures import photon_templates
from naipsd.plots.results import Results, Row
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import CLASSES, GREY, class_keys, key, method_look
from naipsd.settings.methods import METHODS
from naipsd.storage.bins import EnergyBin, Trained

_LNMT = "lnMT (ln of ns)"
_AXES = {"lnmt": _LNMT, "llr": "LLR (log-likelihood ratio)", "photon": "Photon (log-likelihood ratio)"}
_MOST_POINTS = 600  # of each class, in a scatter plot
_ROC_BARS, _TEMPLATE_ENERGIES = 3, 3


@dataclass(frozen=True)
class ScoredBin:
    """With a `problem` it has no scores."""

    title: str
    problem: str
    labels: np.ndarray
    scores: dict[str, np.ndarray]
    aucs: dict[str, str]  # as they are to be printed
    combination: LinearCombination | None
    same_as: dict[str, str] = field(default_factory=dict)  # by method: the one that it repeats, or empty
    photon: State | None = None  # that method's model

    @classmethod
    def of(cls, results: Results, row: Row, bin_: EnergyBin, trained: Mapping[str, Trained]) -> "ScoredBin":
        """`row` is the bin's among the results."""
        return cls(
            row["title"],
            bin_.problem,
            bin_.events["label"],
            {method: own.scores["label"].held_out for method, own in trained.items()},
            {method: number(results.auc(row, method)["auc"], ".3f") for method in trained},
            LinearCombination.load(trained["lc"].state) if "lc" in trained else None,
            {method: results.same_as(row, method) for method in trained},
            trained["photon"].state if "photon" in trained else None,
        )


def _analysed(panels: Panels, bins: Sequence[ScoredBin]) -> Iterator[tuple[Axes, ScoredBin]]:
    """Every panel gets its title, and those of the other bins get the reason."""
    for axes, bin_ in zip(panels.axes, bins, strict=True):
        title(axes, bin_.title)
        if bin_.problem:
            explain(axes, f"Not analysed: {bin_.problem}.")
        else:
            yield axes, bin_


def _histograms(axes: Axes, scores: np.ndarray, labels: np.ndarray) -> None:
    """Each class sums to one. The outer bins take what lies beyond them."""
    limits = span_of(scores)
    edges = np.linspace(*limits, int(np.clip(1.4 * np.sqrt(np.bincount(labels).min()), 10, 60)) + 1)
    for label, look in CLASSES.items():
        counts = np.histogram(scores[labels == label].clip(*limits), edges)[0]
        steps(axes, edges, counts / counts.sum(), **look)
    axes.set(xlim=limits, ylim=(0, None))


def distributions(method: str, bins: Sequence[ScoredBin]) -> Figure:
    name = METHODS[method].title
    labels = _AXES.get(method, f"{name} score (no unit)"), "Share of the class per bin"
    panels = Panels(f"{name}, held out", len(bins), labels=labels, legend=class_keys())
    for axes, bin_ in _analysed(panels, bins):
        if twin := bin_.same_as.get(method):
            explain(axes, f"Same as {METHODS[twin].title}.")
            continue
        _histograms(axes, bin_.scores[method], bin_.labels)
        title(axes, bin_.title, f"AUC {bin_.aucs[method]}")
    return panels.figure


def roc_curves(methods: Sequence[str], bins: Sequence[ScoredBin]) -> Figure:
    labels = "Electron recoils accepted", "Nuclear recoils accepted"
    twins = {
        method: [bin_.same_as.get(method, "") for bin_ in bins if not bin_.problem] for method in methods
    }
    legend = [
        key(**method_look(method) | {"label": method_label(method, twins[method])}) for method in methods
    ]
    panels = Panels("ROC curves, held out", len(bins), labels=labels, legend=legend)
    for axes, bin_ in _analysed(panels, bins):
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.6, linestyle=":")
        for place, method in enumerate(methods):
            if bin_.same_as.get(method):
                continue
            roc, look = (
                roc_curve(METHODS[method].sign * bin_.scores[method], bin_.labels),
                method_look(method),
            )
            x, y = roc.false_positive, roc.true_positive
            # Errors at a few points, staggered along the curve so that the methods do not hide each other's.
            along = 0.25 + 1.5 * (np.arange(_ROC_BARS) + (place + 0.5) / len(methods)) / _ROC_BARS
            marked = np.searchsorted(x + y, along).clip(0, len(x) - 1)
            axes.plot(x, y, linewidth=0.9, markersize=3, markevery=marked.tolist(), **look)
            x, y, dx, dy = (
                values[marked] for values in (x, y, roc.false_positive_error, roc.true_positive_error)
            )
            error_bars(axes, x, y - dy, y + dy, look["color"])
            error_bars(axes, y, x - dx, x + dx, look["color"], across=True)
        axes.set(xlim=(-0.02, 1), ylim=(0, 1.02))
    return panels.figure


def _point_keys() -> list[Line2D]:
    return [key(**CLASSES[label] | {"linestyle": "", "marker": "xo"[label]}) for label in CLASSES]


def _plane(axes: Axes, bin_: ScoredBin) -> None:
    llr, lnmt = bin_.scores["llr"], bin_.scores["lnmt"]
    for label, look in CLASSES.items():
        rows = np.flatnonzero(bin_.labels == label)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).astype(int)]
        axes.plot(
            llr[rows],
            lnmt[rows],
            "xo"[label],
            color=look["color"],
            markersize=2.2 - 0.6 * label,
            markeredgewidth=0.5,
            alpha=0.6,
        )
    axes.set(xlim=span_of(llr), ylim=span_of(lnmt))


def correlations(bins: Sequence[ScoredBin]) -> Figure:
    panels = Panels(
        "lnMT against LLR, held out", len(bins), labels=(_AXES["llr"], _LNMT), legend=_point_keys()
    )
    for axes, bin_ in _analysed(panels, bins):
        _plane(axes, bin_)
        with np.errstate(invalid="ignore", divide="ignore"):  # a score that never varies has no r
            pearson = np.corrcoef(bin_.scores["llr"], bin_.scores["lnmt"])[0, 1]
        title(axes, bin_.title, f"r = {number(pearson, '.2f')}")
    return panels.figure


def projection(bin_: ScoredBin, angle_deg: float) -> Figure:
    legend = [*_point_keys(), key(label="Equal projections", color="black", linewidth=0.7)]
    panels = Panels(f"Projection at {angle_deg:g}°, {bin_.title}", 2, legend=legend)
    plane, histogram = panels.axes
    _plane(plane, bin_)
    projected = project(bin_.scores["lnmt"], bin_.scores["llr"], angle_deg)
    # The axes differ in scale, so the direction of the projection would not look square to these lines.
    corners = np.meshgrid(plane.get_xlim(), plane.get_ylim())
    levels = np.unique(np.quantile(projected, [0.1, 0.5, 0.9]))
    surface = project(corners[1], corners[0], angle_deg)
    plane.contour(*corners, surface, levels, colors="black", linewidths=0.7, linestyles="solid")
    plane.set(xlabel=_AXES["llr"], ylabel=_LNMT)
    title(plane, "(a) The plane")
    _histograms(histogram, projected, bin_.labels)
    for level in levels:
        histogram.axvline(level, color="black", linewidth=0.7)
    histogram.set(xlabel="LLR sin θ − lnMT cos θ (no unit)", ylabel="Share of the class per bin")
    title(histogram, "(b) The projection")
    return panels.figure


def angle_scans(bins: Sequence[ScoredBin]) -> Figure:
    scans = [(bin_.title, bin_.combination) for bin_ in bins if bin_.combination]
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(scans)))
    legend = [key(label=name, color=colour) for (name, _), colour in zip(scans, colours, strict=True)]
    legend.append(key(label="Chosen angle", color=GREY, marker="o", linestyle=""))
    labels = "Angle θ from the lnMT axis (°)", "AUC"
    panels = Panels("AUC against the angle of projection", 2, labels=labels, legend=legend)
    for (_, scan), colour in zip(scans, colours, strict=True):
        for axes in panels.axes:
            axes.plot(scan.angles_deg, scan.aucs, color=colour, linewidth=1)
            axes.plot(
                scan.angle_deg,
                scan.aucs.max(),
                "o",
                color=colour,
                markeredgecolor="black",
                markeredgewidth=0.5,
                zorder=3,
            )
    whole, zoom = panels.axes
    whole.set(xlim=(-180, 180), xticks=range(-180, 181, 90))
    title(whole, "(a) All orientations")
    chosen = [0.0, *(scan.angle_deg for _, scan in scans)]
    margin = max(5.0, 0.5 * np.ptp(chosen))
    low, high = max(-180, min(chosen) - margin), min(180, max(chosen) + margin)
    bests = [scan.aucs.max() for _, scan in scans]
    zoom.set(xlim=(low, high), ylim=(min(bests) - 0.08, max(bests) + 0.02))
    title(zoom, "(b) Near the maxima")
    return panels.figure


def draw(gallery: Gallery, results: Results, bins: Sequence[ScoredBin]) -> None:
    if not (scored := [bin_ for bin_ in bins if not bin_.problem]):
        gallery.add("roc", "None of the energy bins that are drawn has enough events.")
        return
    gallery.add("roc", roc_curves(results.methods, bins))
    for method in results.methods:
        gallery.add("scores", distributions(method, bins), method)
    if {"lnmt", "llr"} <= set(results.methods):
        gallery.add("correlation", correlations(bins))
    (middle,) = spread(scored, 1)
    if middle.combination:
        gallery.add("projection", projection(middle, middle.combination.angle_deg))
        gallery.add("angle_scan", angle_scans(bins))
    if middle.photon:
        model, rows = PhotonLikelihood.load(middle.photon), spread(results.analysed, _TEMPLATE_ENERGIES)
        energies_kev = [(row["e_low_kev"] + row["e_high_kev"]) / 2 for row in rows]
        gallery.add("photon_templates", photon_templates(model.template, energies_kev, model.window_ns))
