"""The crystal's pulses, and the amplitude PDFs and templates that are fitted to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.llr.amplitude_pdfs import AmplitudePdfs, Outcome
from naipsd.plots.fit_panels import draw_fit, fit_keys
from naipsd.plots.gallery import Gallery
from naipsd.plots.numbers import bin_title
from naipsd.plots.panels import Panels, centres, explain, log_y, title
from naipsd.plots.shown_bins import spread
from naipsd.plots.style import ALERT, CLASSES, GREY, PALE, class_keys, key, swatch
from naipsd.storage.bins import EnergyBin

_TIME = "Time after the arrival (ns)"
_MEAN_POINTS, _EXAMPLE_BINS = 50, 3
_MOST_ROW_LABELS = 12
_OUTCOMES = {
    Outcome.EMG: "modified Gaussian",
    Outcome.VOIGT: "Voigt",
    Outcome.SPARSE: "sparse: both classes",
    Outcome.FAILED: "fit failed: flat",
}


@dataclass(frozen=True)
class Example:
    """One event's waveform, of area one."""

    label: int
    energy_kev: float
    charge_pe: float  # NaN if not known
    times_ns: np.ndarray
    waveform: np.ndarray


@dataclass(frozen=True)
class MeanPulses:
    """What is kept of an energy bin while the others are read."""

    title: str
    n_nr: int
    n_er: int
    times_ns: np.ndarray
    means: np.ndarray  # (label, column)

    @classmethod
    def of(cls, bin_: EnergyBin) -> "MeanPulses":
        pulses, means = bin_.pulses, np.nan_to_num(bin_.mean_pulses)
        times_ns = (np.arange(means.shape[1]) - pulses.arrival_sample) * pulses.sample_ns
        return cls(bin_title(bin_.low_kev, bin_.high_kev), times_ns=times_ns, means=means, **bin_.counts)

    def in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and each class's share per µs, in cells that widen with time as the light thins out."""
        first = max(0, int(np.searchsorted(self.times_ns, 0)) - 1)
        places = np.linspace(0, 1, _MEAN_POINTS, endpoint=False) ** 1.7
        starts = first + np.unique((places * (len(self.times_ns) - first)).astype(int))
        columns = np.diff(starts, append=len(self.times_ns))
        widths_us = 1e-3 * columns * (self.times_ns[1] - self.times_ns[0])
        per_us = np.add.reduceat(self.means, starts, axis=1) / widths_us
        return np.add.reduceat(self.times_ns, starts) / columns, per_us


def mean_pulses(bins: Sequence[MeanPulses]) -> Figure:
    labels = _TIME, "Share of the area per µs"
    panels = Panels("Mean pulses", len(bins), labels=labels, legend=class_keys())
    for axes, bin_ in zip(panels.axes, bins, strict=True):
        title(axes, bin_.title, f"{bin_.n_nr:,} + {bin_.n_er:,}")
        times_ns, means = bin_.in_cells()
        if not means.any():
            explain(axes, "No event in this bin.")
            continue
        for label, look in CLASSES.items():
            shown = np.where(means[label] > 0, means[label], np.nan)
            axes.plot(times_ns, shown, linewidth=1, **look)
        log_y(axes, max(0.7 * means[means > 0].min(), 1e-3 * means.max()), 1.5 * means.max())
    return panels.figure


def examples_of(bin_: EnergyBin) -> list[Example]:
    """Of each class, the event of median energy: typical, and not picked by eye."""
    pulses, examples = bin_.pulses, []
    for label in CLASSES:
        rows = np.flatnonzero(bin_.events["label"] == label)
        if len(rows):
            row = rows[np.argsort(pulses.energy_kev[rows], kind="stable")[len(rows) // 2]]
            waveform = np.array(pulses.waveforms[row : row + 1])[0]
            examples.append(
                Example(label, pulses.energy_kev[row], pulses.photoelectrons[row], pulses.times_ns, waveform)
            )
    return examples


def waveforms(examples: Sequence[Example]) -> Figure:
    counted = all(np.isfinite(example.charge_pe) for example in examples)
    labels = _TIME, "Photoelectrons per ns" if counted else "Share of the area per ns"
    legend = [key(**look | {"linestyle": "-"}) for look in CLASSES.values()]
    ordered = sorted(examples, key=lambda example: -example.label)
    panels = Panels(
        "Example waveforms", len(ordered), labels=labels, legend=legend, most_columns=3, height=1.7
    )
    for axes, example in zip(panels.axes, ordered, strict=True):
        per_ns = (
            example.waveform
            * (example.charge_pe if counted else 1)
            / (example.times_ns[1] - example.times_ns[0])
        )
        axes.plot(example.times_ns, per_ns, color=CLASSES[example.label]["color"], linewidth=0.7)
        title(
            axes,
            f"{example.energy_kev:.1f} keV",
            f"{example.charge_pe:.0f} photoelectrons" if counted else "",
        )
    return panels.figure


def amplitude_pdfs(bin_: EnergyBin, llr: LikelihoodRatio, times_ns: Sequence[float]) -> Figure:
    """Both classes, in the time bins nearest to `times_ns`."""
    all_ns = bin_.pulses.times_ns
    columns = list(dict.fromkeys(int(np.abs(all_ns - time_ns).argmin()) for time_ns in times_ns))
    legend = [fit_keys()[0], *(key(**look | {"linestyle": "-"}) for look in CLASSES.values())]
    panels = Panels(
        f"Amplitude PDFs, {bin_title(bin_.low_kev, bin_.high_kev)}",
        2 * len(columns),
        labels=("Amplitude (share of the area)", "Probability density"),
        legend=legend,
        most_columns=2,
        height=1.8,
        residuals=True,
    )
    cells = [(column, label) for column in columns for label in CLASSES]
    for axes, strip, (column, label) in zip(panels.axes, panels.strips, cells, strict=True):
        counts, edges, entries = llr.histogram(bin_.pulses, bin_.events["label"], label, column)
        quality = (
            f"{_OUTCOMES[llr.pdfs.outcome[label, column]]}, χ²/ndf {llr.pdfs.chi2_ndf[label, column]:.2f}"
        )
        title(axes, f"{all_ns[column]:g} ns", quality if entries else "")
        if not entries:
            explain(axes, "Every sample is zero at this time.")
            strip.set_axis_off()
            continue
        area = entries * (edges[1] - edges[0])
        expected = area * llr.density(label, column, centres(edges))
        colour = GREY if llr.pdfs.outcome[label, column] == Outcome.SPARSE else CLASSES[label]["color"]
        draw_fit(axes, strip, edges, counts, expected, scale=1 / area, colour=colour)
    return panels.figure


def fit_quality(by_title: Mapping[str, AmplitudePdfs], times_ns: np.ndarray) -> Figure:
    """A row for each energy bin."""
    titles, pdfs = list(by_title), by_title.values()
    legend = [swatch("Too sparse to fit each class", PALE), swatch("Fit failed", ALERT)]
    labels = _TIME, "Energy bin (keVee)"
    panels = Panels("Quality of the PDF fits", 2, labels=labels, legend=legend, height=2.6, spare_right=0.8)
    half_ns = (times_ns[1] - times_ns[0]) / 2
    extent = times_ns[0] - half_ns, times_ns[-1] + half_ns, -0.5, len(pdfs) - 0.5
    rows = range(0, len(pdfs), -(-len(pdfs) // _MOST_ROW_LABELS))
    for axes, (label, look) in zip(panels.axes, CLASSES.items(), strict=True):
        outcome = np.array([own.outcome[label] for own in pdfs])
        chi2_ndf = np.array([own.chi2_ndf[label] for own in pdfs]).clip(1e-3)
        unfitted = outcome >= Outcome.SPARSE
        for values, colours, norm in (
            (
                np.ma.array(outcome, mask=~unfitted),
                ListedColormap([PALE, ALERT]),
                Normalize(Outcome.SPARSE, Outcome.FAILED),
            ),
            (np.ma.array(chi2_ndf, mask=unfitted), "viridis", LogNorm(0.5, 5)),
        ):
            image = axes.imshow(
                values, colours, norm, aspect="auto", interpolation="none", origin="lower", extent=extent
            )
        axes.set_yticks(rows, [titles[row].removesuffix(" keV") for row in rows])
        title(axes, look["label"])
    panels.colour_bar(image, "χ²/ndf", [0.5, 1, 2, 5])
    return panels.figure


def photon_templates(
    template: Callable[[int, float, np.ndarray], np.ndarray], energies_kev: Sequence[float], window_ns: float
) -> Figure:
    """`template` gives the density of a class at an energy."""
    labels = "Time after the start (ns)", "Share of the light per µs"
    panels = Panels("Photon templates", len(energies_kev), labels=labels, legend=class_keys(), residuals=True)
    times_ns = window_ns * np.linspace(0.02, 1, 300) ** 2
    for axes, strip, energy_kev in zip(panels.axes, panels.strips, energies_kev, strict=True):
        density = 1e3 * np.array([template(label, energy_kev, times_ns) for label in (0, 1)])
        density = np.maximum(density, 1e-4 * density.max())  # a mean trace can undershoot
        for label, look in CLASSES.items():
            axes.plot(times_ns, density[label], **look)
        log_y(axes, max(0.7 * density.min(), 1e-4 * density.max()), 1.5 * density.max())
        title(axes, f"{energy_kev:.3g} keV")
        strip.axhline(1, color=GREY, linewidth=0.6)
        strip.plot(times_ns, density[1] / density[0], color="black")
        for each in (axes, strip):
            each.set_xlim(-0.02 * window_ns, window_ns)
        if axes.get_ylabel():
            strip.set_ylabel("Ratio", size=11)
    return panels.figure


def draw_pulses(gallery: Gallery, shown: Mapping[int, MeanPulses], whole: Callable[[int], EnergyBin]) -> None:
    """`shown` are by their place among the bins, and `whole` reads the bin at a place with its waveforms."""
    if not (filled := [place for place, bin_ in shown.items() if bin_.n_nr or bin_.n_er]):
        gallery.add("mean_pulses", "No selected event lies in the energy bins that are drawn.")
        return
    gallery.add("mean_pulses", mean_pulses(list(shown.values())))
    examples = [example for place in spread(filled, _EXAMPLE_BINS) for example in examples_of(whole(place))]
    gallery.add("waveforms", waveforms(examples))
