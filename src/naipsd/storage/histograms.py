"""histograms.root: each bin's mean pulses and PDFs, and the spectra."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.evaluation.bins import BinResult, EnergyBin
from naipsd.storage.drawables import energy_label, folder_name, histogram, histogram_2d
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import create_with_record

_CLASSES = {"electron": 0, "nuclear": 1}
_SPECTRUM_BINS_PER_BIN = 10
_AMPLITUDE_BINS = 100
_TIME = "Time after the arrival (ns)"


def _spectrum(title: str, x_label: str, edges: np.ndarray, counts: np.ndarray) -> Any:
    return histogram(title, (x_label, "Events per bin"), edges, counts, np.sqrt(counts), counts.sum())


def _of_bin(bin_: EnergyBin, llr: LikelihoodRatio | None, note: str) -> Iterator[tuple[str, Any]]:
    pulses, columns = bin_.pulses, bin_.mean_pulses.shape[1]
    times_ns = (np.arange(columns + 1) - 0.5 - pulses.arrival_sample) * pulses.sample_ns
    if llr:
        edges = np.linspace(0, min(1.0, llr.pdfs.high.max()) or 1.0, _AMPLITUDE_BINS + 1)
        densities = llr.pdfs.densities(np.arange(columns), (edges[:-1] + edges[1:]) / 2)
    for name, label in _CLASSES.items():
        title, events = f"{name} recoils, {bin_.title}{note}", int((bin_.events["label"] == label).sum())
        mean, error = bin_.mean_pulses[label], bin_.mean_pulse_errors[label]
        yield (
            f"mean_pulse_{name}",
            histogram(f"Mean pulse of {title}", (_TIME, "Share of the area"), times_ns, mean, error, events),
        )
        if llr:
            zero = llr.pdfs.zero_probability[label]
            error = np.sqrt(zero * (1 - zero) / events)
            yield (
                f"zero_probability_{name}",
                histogram(f"Zero samples of {title}", (_TIME, "Probability"), times_ns, zero, error, events),
            )
            yield (
                f"pdf_{name}",
                histogram_2d(
                    f"Amplitude PDFs of {title}",
                    (_TIME, "Amplitude above zero"),
                    times_ns,
                    edges,
                    densities[label],
                ),
            )


def _of_sources(scale: dict[str, Any], note: str) -> Iterator[tuple[str, Any]]:
    for place, source in enumerate(scale.get("spectra", [])):
        title, x_label = f"{source['source']}, {source['origin']}{note}", f"Charge ({scale['unit']})"
        spectrum = _spectrum(title, x_label, np.array(source["edges"]), np.array(source["counts"]))
        yield f"spectrum_{place}_{source['source'].replace('-', '')}", spectrum


def write_histograms(
    path: Path, results: Iterable[BinResult], scale: dict[str, Any], provenance: Provenance
) -> None:
    """`scale` is what calibration.json holds."""
    note, x_label = provenance.note, energy_label(scale["anchor_kev"])
    edges_kev: list[float] = []
    energies_kev: dict[str, list[np.ndarray]] = {name: [] for name in _CLASSES}
    with create_with_record(path, provenance.record("histograms")) as file:
        for bin_, trained in results:
            llr = LikelihoodRatio.load(trained["llr"].state) if "llr" in trained else None
            for name, drawable in _of_bin(bin_, llr, note):
                file[f"{folder_name(bin_.low_kev, bin_.high_kev)}/{name}"] = drawable
            edges_kev += [bin_.low_kev, bin_.high_kev]
            for name, label in _CLASSES.items():
                energies_kev[name].append(bin_.pulses.energy_kev[bin_.events["label"] == label])

        edges = np.linspace(edges_kev[0], edges_kev[-1], _SPECTRUM_BINS_PER_BIN * len(edges_kev) // 2 + 1)
        for name, pieces in energies_kev.items():
            counts = np.histogram(np.concatenate(pieces), edges)[0]
            file[f"spectrum_{name}"] = _spectrum(f"Selected {name} recoils{note}", x_label, edges, counts)
        for name, drawable in _of_sources(scale, note):
            file[f"sources/{name}"] = drawable
