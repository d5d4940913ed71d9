"""What each method makes of the events of an energy bin. All scores are held out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.discriminants.lc import LinearCombination
from naipsd.discriminants.lc.angle_scan import project
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.discriminants.protocol import State
from naipsd.evaluation.roc import roc_curve
from naipsd.plots.gallery import Gallery
from naipsd.plots.marks import draw_steps, draw_x_errors, draw_y_errors, robust_limits
from naipsd.plots.numbers import method_label, number
from naipsd.plots.panels import Panels, explain_empty, set_titles
from naipsd.plots.pulse_figures import photon_templates
from naipsd.plots.results import Results, Row
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import CLASS_STYLES, GREY, GUIDE_LINE, Style, class_legend, legend_line, method_style
from naipsd.settings.methods import METHODS
from naipsd.storage.bins import EnergyBin, Trained

_SCORE_LABELS = {
    "lnmt": "lnMT (ln of ns)",
    "llr": "LLR (log-likelihood ratio)",
    "photon": "Photon (log-likelihood ratio)",
}
_FRACTION_LABEL = "Fraction of class per bin"
_SCATTER_MARKERS = {NUCLEAR: "o", ELECTRON: "x"}
_SCATTER_SIZES_PT = {NUCLEAR: 1.6, ELECTRON: 2.2}  # a cross looks smaller than a dot
_CHOSEN_ANGLE: Style = {"marker": "o", "markeredgecolor": "black", "markeredgewidth": 0.5, "zorder": 3}
# These four are choices that keep the figures legible.
_MAX_SCATTER_POINTS = 600  # of each class
_ROC_ERROR_BARS = 3  # on each curve
_TEMPLATE_ENERGIES = 3
_PROJECTION_QUANTILES = [0.1, 0.5, 0.9]


@dataclass(frozen=True)
class ScoredBin:
    """An energy bin's events and their scores. The dictionaries are by method."""

    title: str
    problem: str  # why the bin was not analysed; it then has no scores
    labels: np.ndarray
    scores: dict[str, np.ndarray]
    aucs: dict[str, str]  # as they are to be printed
    combination: LinearCombination | None
    same_as: dict[str, str] = field(default_factory=dict)  # the method with the same scores, or empty
    photon: State | None = None  # the photon method's model

    @classmethod
    def of(cls, results: Results, row: Row, bin_: EnergyBin, trained: Mapping[str, Trained]) -> "ScoredBin":
        """Gather a bin from its stored events and models. `row` is that bin in `results.bins`."""
        return cls(
            title=row["title"],
            problem=bin_.problem,
            labels=bin_.events["label"],
            scores={method: model.scores["label"].held_out for method, model in trained.items()},
            aucs={method: number(results.auc(row, method)["auc"], ".3f") for method in trained},
            combination=LinearCombination.load(trained["lc"].state) if "lc" in trained else None,
            same_as={method: results.same_as(row, method) for method in trained},
            photon=trained["photon"].state if "photon" in trained else None,
        )


def _analysed_panels(panels: Panels, bins: Sequence[ScoredBin]) -> Iterator[tuple[Axes, ScoredBin]]:
    """Yield the analysed bins with their panels. Each panel gets its title, and an empty one its reason."""
    for axes, bin_ in zip(panels.axes, bins, strict=True):
        set_titles(axes, bin_.title)
        if bin_.problem:
            explain_empty(axes, f"Not analysed: {bin_.problem}.")
        else:
            yield axes, bin_


def _draw_histograms(axes: Axes, scores: np.ndarray, labels: np.ndarray) -> None:
    """Draw each class normalised to a sum of one. The outer bins include the underflow and overflow."""
    low, high = robust_limits(scores)
    smaller_class = np.bincount(labels).min()
    bin_count = int(np.clip(1.4 * np.sqrt(smaller_class), 10, 60))  # the square-root rule, a little finer
    edges = np.linspace(low, high, bin_count + 1)
    for label, style in CLASS_STYLES.items():
        counts, _ = np.histogram(scores[labels == label].clip(low, high), edges)
        draw_steps(axes, edges, counts / counts.sum(), **style)
    axes.set(xlim=(low, high), ylim=(0, None))


def distributions(method: str, bins: Sequence[ScoredBin]) -> Figure:
    """One method's scores of both classes, in a panel for each energy bin."""
    name = METHODS[method].title
    panels = Panels(
        f"{name}, held out",
        len(bins),
        xlabel=_SCORE_LABELS.get(method, f"{name} score (no unit)"),
        ylabel=_FRACTION_LABEL,
        legend=class_legend(),
    )
    for axes, bin_ in _analysed_panels(panels, bins):
        same_as = bin_.same_as.get(method)
        if same_as:
            explain_empty(axes, f"Same as {METHODS[same_as].title}.")
        else:
            _draw_histograms(axes, bin_.scores[method], bin_.labels)
            set_titles(axes, bin_.title, f"AUC {bin_.aucs[method]}")
    return panels.figure


def _draw_roc(axes: Axes, bin_: ScoredBin, method: str, stagger: float) -> None:
    """Draw a ROC curve with error bars at a few points.

    `stagger`, from 0 to 1, moves those points along the curve, so that methods do not hide each other's.
    """
    roc = roc_curve(METHODS[method].sign * bin_.scores[method], bin_.labels)
    # The sum of the two rates rises from 0 to 2 along any ROC curve. The bars lie from 0.25 to 1.75.
    progress = roc.false_positive + roc.true_positive
    wanted_progress = 0.25 + 1.5 * (np.arange(_ROC_ERROR_BARS) + stagger) / _ROC_ERROR_BARS
    marked = np.searchsorted(progress, wanted_progress).clip(0, len(progress) - 1)

    style = method_style(method)
    axes.plot(
        roc.false_positive, roc.true_positive, linewidth=0.9, markersize=3, markevery=marked.tolist(), **style
    )
    x = roc.false_positive[marked]
    y = roc.true_positive[marked]
    x_error = roc.false_positive_error[marked]
    y_error = roc.true_positive_error[marked]
    draw_y_errors(axes, x, y - y_error, y + y_error, style["color"])
    draw_x_errors(axes, y, x - x_error, x + x_error, style["color"])


def roc_curves(methods: Sequence[str], bins: Sequence[ScoredBin]) -> Figure:
    """Every method's ROC curve, in a panel for each energy bin."""
    legend = []
    for method in methods:
        same_as = [bin_.same_as.get(method, "") for bin_ in bins if not bin_.problem]
        legend.append(legend_line(**method_style(method) | {"label": method_label(method, same_as)}))
    panels = Panels(
        "ROC curves, held out",
        len(bins),
        xlabel="Electron recoils accepted",
        ylabel="Nuclear recoils accepted",
        legend=legend,
    )
    for axes, bin_ in _analysed_panels(panels, bins):
        axes.plot([0, 1], [0, 1], linestyle=":", **GUIDE_LINE)
        for index, method in enumerate(methods):
            if not bin_.same_as.get(method):
                _draw_roc(axes, bin_, method, stagger=(index + 0.5) / len(methods))
        axes.set(xlim=(-0.02, 1), ylim=(0, 1.02))
    return panels.figure


def _scatter_style(label: int) -> Style:
    return CLASS_STYLES[label] | {"linestyle": "", "marker": _SCATTER_MARKERS[label]}


def _scatter_legend() -> list[Line2D]:
    return [legend_line(**_scatter_style(label)) for label in CLASS_STYLES]


def _draw_scatter(axes: Axes, bin_: ScoredBin) -> None:
    """Draw lnMT against LLR for an evenly spaced sample of each class."""
    llr = bin_.scores["llr"]
    lnmt = bin_.scores["lnmt"]
    for label in CLASS_STYLES:
        rows = np.flatnonzero(bin_.labels == label)
        sample_size = min(len(rows), _MAX_SCATTER_POINTS)
        sample = rows[np.linspace(0, len(rows) - 1, sample_size).astype(int)]
        axes.plot(
            llr[sample],
            lnmt[sample],
            markersize=_SCATTER_SIZES_PT[label],
            markeredgewidth=0.5,
            alpha=0.6,
            **_scatter_style(label),
        )
    axes.set(xlim=robust_limits(llr), ylim=robust_limits(lnmt))


def correlations(bins: Sequence[ScoredBin]) -> Figure:
    """lnMT against LLR in each energy bin, with Pearson's correlation coefficient of all its events."""
    panels = Panels(
        "lnMT against LLR, held out",
        len(bins),
        xlabel=_SCORE_LABELS["llr"],
        ylabel=_SCORE_LABELS["lnmt"],
        legend=_scatter_legend(),
    )
    for axes, bin_ in _analysed_panels(panels, bins):
        _draw_scatter(axes, bin_)
        with np.errstate(invalid="ignore", divide="ignore"):  # a score that never varies has no r
            pearson_r = np.corrcoef(bin_.scores["llr"], bin_.scores["lnmt"])[0, 1]
        set_titles(axes, bin_.title, f"r = {number(pearson_r, '.2f')}")
    return panels.figure


def projection(bin_: ScoredBin, angle_deg: float) -> Figure:
    """The plane of lnMT and LLR in one energy bin, and its projection at an angle."""
    legend = [*_scatter_legend(), legend_line(label="Equal projections", color="black", linewidth=0.7)]
    panels = Panels(f"Projection at {angle_deg:g}°, {bin_.title}", 2, legend=legend)
    plane, histogram = panels.axes
    projected = project(bin_.scores["lnmt"], bin_.scores["llr"], angle_deg)
    levels = np.unique(np.quantile(projected, _PROJECTION_QUANTILES))

    # Lines of equal projection are drawn, not its direction: the axes differ in scale, which distorts angles.
    _draw_scatter(plane, bin_)
    corner_llr, corner_lnmt = np.meshgrid(plane.get_xlim(), plane.get_ylim())
    corner_values = project(corner_lnmt, corner_llr, angle_deg)
    plane.contour(
        corner_llr, corner_lnmt, corner_values, levels, colors="black", linewidths=0.7, linestyles="solid"
    )
    plane.set(xlabel=_SCORE_LABELS["llr"], ylabel=_SCORE_LABELS["lnmt"])
    set_titles(plane, "(a) The plane")

    _draw_histograms(histogram, projected, bin_.labels)
    for level in levels:
        histogram.axvline(level, color="black", linewidth=0.7)
    histogram.set(xlabel="LLR sin θ − lnMT cos θ (no unit)", ylabel=_FRACTION_LABEL)
    set_titles(histogram, "(b) The projection")
    return panels.figure


def _zoom_on_maxima(axes: Axes, scans: Sequence[LinearCombination]) -> None:
    """Set limits that show every scan's maximum, and 0°, which is lnMT alone."""
    angles_deg = [0.0, *(scan.angle_deg for scan in scans)]
    margin_deg = max(5.0, 0.5 * np.ptp(angles_deg))
    axes.set_xlim(max(-180, min(angles_deg) - margin_deg), min(180, max(angles_deg) + margin_deg))
    best_aucs = [scan.aucs.max() for scan in scans]
    axes.set_ylim(min(best_aucs) - 0.08, max(best_aucs) + 0.02)


def angle_scans(bins: Sequence[ScoredBin]) -> Figure:
    """The AUC of the projection against its angle, with a line for each energy bin."""
    scans = {bin_.title: bin_.combination for bin_ in bins if bin_.combination}
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(scans)))  # its last yellow is too pale
    legend = [legend_line(label=title, color=colour) for title, colour in zip(scans, colours, strict=True)]
    legend.append(legend_line(label="Chosen angle", color=GREY, marker="o", linestyle=""))
    panels = Panels(
        "AUC against the angle of projection",
        2,
        xlabel="Angle θ from the lnMT axis (°)",
        ylabel="AUC",
        legend=legend,
    )
    for axes in panels.axes:
        for scan, colour in zip(scans.values(), colours, strict=True):
            axes.plot(scan.angles_deg, scan.aucs, color=colour, linewidth=1)
            axes.plot(scan.angle_deg, scan.aucs.max(), color=colour, **_CHOSEN_ANGLE)
    whole, zoom = panels.axes
    whole.set(xlim=(-180, 180), xticks=range(-180, 181, 90))
    set_titles(whole, "(a) All orientations")
    _zoom_on_maxima(zoom, list(scans.values()))
    set_titles(zoom, "(b) Near the maxima")
    return panels.figure


def draw(gallery: Gallery, results: Results, bins: Sequence[ScoredBin]) -> None:
    """Add every figure of the scores that the methods allow to a gallery."""
    analysed = [bin_ for bin_ in bins if not bin_.problem]
    if not analysed:
        gallery.add("roc", "None of the energy bins that are drawn has enough events.")
        return
    gallery.add("roc", roc_curves(results.methods, bins))
    for method in results.methods:
        gallery.add("scores", distributions(method, bins), method)
    if "lnmt" in results.methods and "llr" in results.methods:
        gallery.add("correlation", correlations(bins))
    (middle_bin,) = spread(analysed, 1)
    if middle_bin.combination:
        gallery.add("projection", projection(middle_bin, middle_bin.combination.angle_deg))
        gallery.add("angle_scan", angle_scans(bins))
    if middle_bin.photon:
        model = PhotonLikelihood.load(middle_bin.photon)
        rows = spread(results.analysed, _TEMPLATE_ENERGIES)
        energies_kev = [(row["e_low_kev"] + row["e_high_kev"]) / 2 for row in rows]
        gallery.add("photon_templates", photon_templates(model.template, energies_kev, model.window_ns))
