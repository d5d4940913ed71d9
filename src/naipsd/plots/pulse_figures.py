"""The crystal's pulses, and the amplitude PDFs and templates that are fitted to them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.llr.amplitude_pdfs import AmplitudePdfs, Outcome
from naipsd.plots.fit_panels import DATA_POINTS, draw_fit
from naipsd.plots.gallery import Gallery
from naipsd.plots.marks import bin_centres
from naipsd.plots.numbers import bin_title
from naipsd.plots.panels import Panels, explain_empty, set_strip_label, set_titles, set_y_tick_labels
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import (
    ALERT_RED,
    CLASS_STYLES,
    GREY,
    GUIDE_LINE,
    PALE_GREY,
    class_legend,
    legend_line,
    legend_patch,
)
from naipsd.plots.ticks import set_log_y
from naipsd.storage.bins import EnergyBin

# The photon method's density of light per ns, given a class, an energy in keV and times in ns.
Template = Callable[[int, float, np.ndarray], np.ndarray]

_TIME_LABEL = "Time after the arrival (ns)"
_OUTCOME_TITLES = {
    Outcome.EMG: "modified Gaussian",
    Outcome.VOIGT: "Voigt",
    Outcome.SPARSE: "sparse: both classes",
    Outcome.FAILED: "fit failed: flat",
}
# These four are choices that keep the figures legible.
_MEAN_PULSE_CELLS = 50
_CELL_GROWTH = 1.7  # the time at which a cell starts grows with this power of its index
_EXAMPLE_BINS = 3
_MAX_ROW_LABELS = 12


@dataclass(frozen=True)
class Example:
    """One event's waveform, normalised to an area of one."""

    label: int
    energy_kev: float
    charge_pe: float  # NaN if not known
    times_ns: np.ndarray
    waveform: np.ndarray


@dataclass(frozen=True)
class MeanPulses:
    """An energy bin's mean pulse of each class. It is small enough to keep while other bins are read."""

    title: str
    n_nr: int
    n_er: int
    times_ns: np.ndarray
    means: np.ndarray  # (class, sample): the fraction of the area in each sample

    @classmethod
    def of(cls, bin_: EnergyBin) -> "MeanPulses":
        means = np.nan_to_num(bin_.mean_pulses)
        samples_after_arrival = np.arange(means.shape[1]) - bin_.pulses.arrival_sample
        times_ns = samples_after_arrival * bin_.pulses.sample_ns
        return cls(bin_title(bin_.low_kev, bin_.high_kev), times_ns=times_ns, means=means, **bin_.counts)

    def in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Rebin the pulses in cells that widen with time, as the light thins out.

        Returns the cells' mean times in ns, and each class's fraction of the area per µs. The first cell
        starts one sample before the arrival.
        """
        sample_count = len(self.times_ns)
        first_sample = max(0, int(np.searchsorted(self.times_ns, 0)) - 1)
        relative_starts = np.linspace(0, 1, _MEAN_PULSE_CELLS, endpoint=False) ** _CELL_GROWTH
        offsets = (relative_starts * (sample_count - first_sample)).astype(int)
        starts = first_sample + np.unique(offsets)
        samples_per_cell = np.diff(starts, append=sample_count)

        sample_us = 1e-3 * (self.times_ns[1] - self.times_ns[0])
        per_us = np.add.reduceat(self.means, starts, axis=1) / (samples_per_cell * sample_us)
        mean_times_ns = np.add.reduceat(self.times_ns, starts) / samples_per_cell
        return mean_times_ns, per_us


def mean_pulses(bins: Sequence[MeanPulses]) -> Figure:
    """The mean pulse of each class on a logarithmic scale, in a panel for each energy bin."""
    panels = Panels(
        "Mean pulses", len(bins), xlabel=_TIME_LABEL, ylabel="Fraction of area per µs", legend=class_legend()
    )
    for axes, bin_ in zip(panels.axes, bins, strict=True):
        set_titles(axes, bin_.title, f"{bin_.n_nr:,} + {bin_.n_er:,}")
        times_ns, per_us = bin_.in_cells()
        if not per_us.any():
            explain_empty(axes, "No event in this bin.")
            continue
        positive = np.where(per_us > 0, per_us, np.nan)
        for label, style in CLASS_STYLES.items():
            axes.plot(times_ns, positive[label], linewidth=1, **style)
        peak = per_us.max()
        set_log_y(axes, max(0.7 * per_us[per_us > 0].min(), 1e-3 * peak), 1.5 * peak)
    return panels.figure


def examples_of(bin_: EnergyBin) -> list[Example]:
    """The event of median energy of each class. It is typical, and nobody picks it by eye."""
    pulses = bin_.pulses
    examples = []
    for label in CLASS_STYLES:
        rows = np.flatnonzero(bin_.events["label"] == label)
        if not len(rows):
            continue
        by_energy = rows[np.argsort(pulses.energy_kev[rows], kind="stable")]
        median = by_energy[len(rows) // 2]
        (waveform,) = np.array(pulses.waveforms[median : median + 1])
        examples.append(
            Example(
                label, pulses.energy_kev[median], pulses.photoelectrons[median], pulses.times_ns, waveform
            )
        )
    return examples


def waveforms(examples: Sequence[Example]) -> Figure:
    """A panel for each example, with the nuclear recoils first."""
    in_photoelectrons = all(np.isfinite(example.charge_pe) for example in examples)
    ordered = sorted(examples, key=lambda example: example.label != NUCLEAR)
    panels = Panels(
        "Example waveforms",
        len(ordered),
        xlabel=_TIME_LABEL,
        ylabel="Photoelectrons per ns" if in_photoelectrons else "Fraction of area per ns",
        legend=class_legend(linestyle="-"),
        max_columns=3,
        height_in=1.7,
    )
    for axes, example in zip(panels.axes, ordered, strict=True):
        sample_ns = example.times_ns[1] - example.times_ns[0]
        area = example.charge_pe if in_photoelectrons else 1
        colour = CLASS_STYLES[example.label]["color"]
        axes.plot(example.times_ns, example.waveform * area / sample_ns, color=colour, linewidth=0.7)
        note = f"{example.charge_pe:.0f} photoelectrons" if in_photoelectrons else ""
        set_titles(axes, f"{example.energy_kev:.1f} keV", note)
    return panels.figure


def _draw_amplitude_pdf(
    axes: Axes, strip: Axes, bin_: EnergyBin, llr: LikelihoodRatio, label: int, time_bin: int
) -> None:
    """Draw one class's histogram of the amplitudes above zero in one time bin, with its PDF."""
    title = f"{bin_.pulses.times_ns[time_bin]:g} ns"
    counts, edges, entries = llr.histogram(bin_.pulses, bin_.events["label"], label, time_bin)
    if not entries:
        set_titles(axes, title)
        explain_empty(axes, "Every sample is zero at this time.")
        strip.set_axis_off()
        return
    outcome = llr.pdfs.outcome[label, time_bin]
    set_titles(axes, title, f"{_OUTCOME_TITLES[outcome]}, χ²/ndf {llr.pdfs.chi2_ndf[label, time_bin]:.2f}")
    area = entries * (edges[1] - edges[0])
    expected = area * llr.density(label, time_bin, bin_centres(edges))
    colour = GREY if outcome == Outcome.SPARSE else CLASS_STYLES[label]["color"]
    draw_fit(axes, strip, edges, counts, expected, scale=1 / area, colour=colour)


def amplitude_pdfs(bin_: EnergyBin, llr: LikelihoodRatio, times_ns: Sequence[float]) -> Figure:
    """The amplitude PDFs of both classes, in a row for each of the time bins nearest to `times_ns`."""
    nearest = [int(np.abs(bin_.pulses.times_ns - time_ns).argmin()) for time_ns in times_ns]
    time_bins = list(dict.fromkeys(nearest))
    panels = Panels(
        f"Amplitude PDFs, {bin_title(bin_.low_kev, bin_.high_kev)}",
        len(time_bins) * len(CLASS_STYLES),
        xlabel="Amplitude (fraction of the area)",
        ylabel="Probability density",
        legend=[legend_line(label="Data", **DATA_POINTS), *class_legend(linestyle="-")],
        max_columns=len(CLASS_STYLES),
        height_in=1.8,
        strips=True,
    )
    contents = product(time_bins, CLASS_STYLES)
    for axes, strip, (time_bin, label) in zip(panels.axes, panels.strips, contents, strict=True):
        _draw_amplitude_pdf(axes, strip, bin_, llr, label, time_bin)
    return panels.figure


def _draw_fit_map(axes: Axes, pdfs: Sequence[AmplitudePdfs], label: int, times_ns: np.ndarray) -> AxesImage:
    """Colour each of a class's PDFs by its χ²/ndf, or by why it was not fitted. Returns the χ²/ndf image."""
    outcome = np.array([bin_pdfs.outcome[label] for bin_pdfs in pdfs])
    chi2_ndf = np.array([bin_pdfs.chi2_ndf[label] for bin_pdfs in pdfs])
    chi2_ndf = chi2_ndf.clip(min=1e-3)  # zero has no colour on a logarithmic scale
    fitted = np.isin(outcome, [Outcome.EMG, Outcome.VOIGT])

    half_sample_ns = (times_ns[1] - times_ns[0]) / 2
    extent = (times_ns[0] - half_sample_ns, times_ns[-1] + half_sample_ns, -0.5, len(pdfs) - 0.5)

    def draw(values: np.ndarray, cmap: ListedColormap | str, norm: Normalize) -> AxesImage:
        return axes.imshow(
            values, cmap, norm, aspect="auto", interpolation="none", origin="lower", extent=extent
        )

    fallback_colours = ListedColormap([PALE_GREY, ALERT_RED])
    draw(np.ma.array(outcome, mask=fitted), fallback_colours, Normalize(Outcome.SPARSE, Outcome.FAILED))
    return draw(np.ma.array(chi2_ndf, mask=~fitted), "viridis", LogNorm(0.5, 5))


def fit_quality(pdfs_by_title: Mapping[str, AmplitudePdfs], times_ns: np.ndarray) -> Figure:
    """The χ²/ndf of every PDF, with a row for each energy bin and a column for each time bin."""
    panels = Panels(
        "Quality of the PDF fits",
        len(CLASS_STYLES),
        xlabel=_TIME_LABEL,
        ylabel="Energy bin (keVee)",
        legend=[
            legend_patch("Too sparse to fit each class", PALE_GREY),
            legend_patch("Fit failed", ALERT_RED),
        ],
        height_in=2.6,
        colour_bar=True,
    )
    titles = list(pdfs_by_title)
    labelled_rows = range(0, len(titles), math.ceil(len(titles) / _MAX_ROW_LABELS))
    row_labels = [titles[row].removesuffix(" keV") for row in labelled_rows]
    for axes, (label, style) in zip(panels.axes, CLASS_STYLES.items(), strict=True):
        image = _draw_fit_map(axes, list(pdfs_by_title.values()), label, times_ns)
        set_y_tick_labels(axes, labelled_rows, row_labels)
        set_titles(axes, style["label"])
    panels.add_colour_bar(image, "χ²/ndf", [0.5, 1, 2, 5])
    return panels.figure


def photon_templates(template: Template, energies_kev: Sequence[float], window_ns: float) -> Figure:
    """The photon method's pulse shape of each class, and their ratio, in a panel for each energy."""
    panels = Panels(
        "Photon templates",
        len(energies_kev),
        xlabel="Time after the start (ns)",
        ylabel="Fraction of the light per µs",
        legend=class_legend(),
        strips=True,
    )
    times_ns = window_ns * np.linspace(0.02, 1, 300) ** 2  # closest where the shape changes fastest
    for axes, strip, energy_kev in zip(panels.axes, panels.strips, energies_kev, strict=True):
        per_us = 1e3 * np.array([template(label, energy_kev, times_ns) for label in (ELECTRON, NUCLEAR)])
        floor = 1e-4 * per_us.max()
        per_us = np.maximum(per_us, floor)  # a mean trace can undershoot
        for label, style in CLASS_STYLES.items():
            axes.plot(times_ns, per_us[label], **style)
        set_log_y(axes, max(0.7 * per_us.min(), floor), 1.5 * per_us.max())
        set_titles(axes, f"{energy_kev:.3g} keV")

        strip.axhline(1, **GUIDE_LINE)
        strip.plot(times_ns, per_us[NUCLEAR] / per_us[ELECTRON], color="black")
        set_strip_label(axes, strip, "Ratio")
        for panel in (axes, strip):
            panel.set_xlim(-0.02 * window_ns, window_ns)
    return panels.figure


def draw_pulses(
    gallery: Gallery, shown: Mapping[int, MeanPulses], read_bin: Callable[[int], EnergyBin]
) -> None:
    """Add the mean pulses and example waveforms to a gallery.

    `shown` has the bins to draw by their index, and `read_bin` reads the bin of an index with its waveforms.
    """
    filled = [index for index, bin_ in shown.items() if bin_.n_nr or bin_.n_er]
    if not filled:
        gallery.add("mean_pulses", "No selected event lies in the energy bins that are drawn.")
        return
    gallery.add("mean_pulses", mean_pulses(list(shown.values())))
    examples = []
    for index in spread(filled, _EXAMPLE_BINS):
        examples += examples_of(read_bin(index))
    gallery.add("waveforms", waveforms(examples))
