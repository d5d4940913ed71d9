"""histograms.root: each energy bin's mean pulses and PDFs, and the spectra."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.evaluation.bins import BinResult, EnergyBin
from naipsd.storage.drawables import energy_label, folder_name, histogram, histogram_2d
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import create_with_record

_LABELS = {"electron": 0, "nuclear": 1}
_TIME_LABEL = "Time after the arrival (ns)"
# Both are choices that affect only the drawing.
_SPECTRUM_BINS_PER_ENERGY_BIN = 10
_AMPLITUDE_BINS = 100


def _spectrum(title: str, x_label: str, edges: np.ndarray, counts: np.ndarray) -> Any:
    """A histogram of counts, with Poisson errors."""
    return histogram(title, (x_label, "Events per bin"), edges, counts, np.sqrt(counts), counts.sum())


def _time_edges_ns(bin_: EnergyBin) -> np.ndarray:
    """The edges of bins that are centred on the samples of the aligned waveforms."""
    samples = bin_.mean_pulses.shape[1]
    edges = np.arange(samples + 1) - 0.5
    return (edges - bin_.pulses.arrival_sample) * bin_.pulses.sample_ns


def _count_events(bin_: EnergyBin, label: int) -> int:
    return int((bin_.events["label"] == label).sum())


def _mean_pulse_histograms(bin_: EnergyBin, note: str) -> dict[str, Any]:
    histograms = {}
    for recoil, label in _LABELS.items():
        histograms[f"mean_pulse_{recoil}"] = histogram(
            title=f"Mean pulse of {recoil} recoils, {bin_.title}{note}",
            labels=(_TIME_LABEL, "Fraction of the area"),
            edges=_time_edges_ns(bin_),
            values=bin_.mean_pulses[label],
            errors=bin_.mean_pulse_errors[label],
            entries=_count_events(bin_, label),
        )
    return histograms


def _pdf_histograms(bin_: EnergyBin, llr: LikelihoodRatio, note: str) -> dict[str, Any]:
    """The two parts of each PDF: the probability of a zero sample, and the density of the other samples."""
    time_edges_ns = _time_edges_ns(bin_)
    samples = np.arange(len(time_edges_ns) - 1)
    # A waveform has unit area, so no amplitude is above 1.
    greatest_amplitude = min(1.0, llr.pdfs.high.max()) or 1.0
    amplitude_edges = np.linspace(0, greatest_amplitude, _AMPLITUDE_BINS + 1)
    amplitude_centres = (amplitude_edges[:-1] + amplitude_edges[1:]) / 2
    densities = llr.pdfs.densities(samples, amplitude_centres)

    histograms = {}
    for recoil, label in _LABELS.items():
        subject = f"{recoil} recoils, {bin_.title}{note}"
        events = _count_events(bin_, label)
        probability = llr.pdfs.zero_probability[label]
        histograms[f"zero_probability_{recoil}"] = histogram(
            title=f"Zero samples of {subject}",
            labels=(_TIME_LABEL, "Probability"),
            edges=time_edges_ns,
            values=probability,
            errors=np.sqrt(probability * (1 - probability) / events),  # binomial
            entries=events,
        )
        histograms[f"pdf_{recoil}"] = histogram_2d(
            title=f"Amplitude PDFs of {subject}",
            labels=(_TIME_LABEL, "Amplitude above zero"),
            x_edges=time_edges_ns,
            y_edges=amplitude_edges,
            values=densities[label],
        )
    return histograms


def _source_spectra(scale: dict[str, Any], note: str) -> dict[str, Any]:
    histograms = {}
    for number, spectrum in enumerate(scale.get("spectra", [])):
        isotope = spectrum["source"].replace("-", "")
        histograms[f"spectrum_{number}_{isotope}"] = _spectrum(
            title=f"{spectrum['source']}, {spectrum['origin']}{note}",
            x_label=f"Charge ({scale['unit']})",
            edges=np.array(spectrum["edges"]),
            counts=np.array(spectrum["counts"]),
        )
    return histograms


def write_histograms(
    path: Path, results: Iterable[BinResult], scale: dict[str, Any], provenance: Provenance
) -> None:
    """Write histograms.root. `results` rise in energy, and `scale` is what calibration.json holds."""
    note = provenance.note
    lows_kev = []
    highs_kev = []
    energies_kev: dict[str, list[np.ndarray]] = {recoil: [] for recoil in _LABELS}
    with create_with_record(path, provenance.record("histograms")) as file:
        for bin_, trained in results:
            histograms = _mean_pulse_histograms(bin_, note)
            if "llr" in trained:
                llr = LikelihoodRatio.load(trained["llr"].state)
                histograms |= _pdf_histograms(bin_, llr, note)
            folder = folder_name(bin_.low_kev, bin_.high_kev)
            for name, drawable in histograms.items():
                file[f"{folder}/{name}"] = drawable

            lows_kev.append(bin_.low_kev)
            highs_kev.append(bin_.high_kev)
            for recoil, label in _LABELS.items():
                energies_kev[recoil].append(bin_.pulses.energy_kev[bin_.events["label"] == label])

        n_bins = _SPECTRUM_BINS_PER_ENERGY_BIN * len(lows_kev)
        edges_kev = np.linspace(lows_kev[0], highs_kev[-1], n_bins + 1)
        x_label = energy_label(scale["anchor_kev"])
        for recoil, pieces in energies_kev.items():
            counts, _ = np.histogram(np.concatenate(pieces), edges_kev)
            title = f"Selected {recoil} recoils{note}"
            file[f"spectrum_{recoil}"] = _spectrum(title, x_label, edges_kev, counts)

        for name, drawable in _source_spectra(scale, note).items():
            file[f"sources/{name}"] = drawable
