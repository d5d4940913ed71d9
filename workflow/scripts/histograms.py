"""Rule histograms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.stages.bin_results import bin_results
from naipsd.storage.bins import EnergyBin
from naipsd.storage.drawables import folder_name, histogram, histogram_2d
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import create, write_record
from naipsd.workflow.job import Job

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


def run(job: Job) -> None:
    note, scale = job.provenance.note, read_json(job.path("calibration"), "calibration")
    edges_kev: list[float] = []
    energies_kev: dict[str, list[np.ndarray]] = {name: [] for name in _CLASSES}
    with create(job.output("histograms")) as file:
        write_record(file, job.provenance.record("histograms"))
        for bin_, trained in bin_results(job):
            llr = LikelihoodRatio.load(trained["llr"].state) if "llr" in trained else None
            for name, drawable in _of_bin(bin_, llr, note):
                file[f"{folder_name(bin_.low_kev, bin_.high_kev)}/{name}"] = drawable
            edges_kev += [bin_.low_kev, bin_.high_kev]
            for name, label in _CLASSES.items():
                energies_kev[name].append(bin_.pulses.energy_kev[bin_.events["label"] == label])

        edges = np.linspace(edges_kev[0], edges_kev[-1], _SPECTRUM_BINS_PER_BIN * len(edges_kev) // 2 + 1)
        for name, pieces in energies_kev.items():
            counts = np.histogram(np.concatenate(pieces), edges)[0]
            file[f"spectrum_{name}"] = _spectrum(
                f"Selected {name} recoils{note}",
                f"Energy (keVee, {scale['anchor_kev']:g} keV anchor)",
                edges,
                counts,
            )
        for place, source in enumerate(scale.get("spectra", [])):
            title = f"{source['source']}, {source['origin']}{note}"
            spectrum = _spectrum(
                title, f"Charge ({scale['unit']})", np.array(source["edges"]), np.array(source["counts"])
            )
            file[f"sources/spectrum_{place}_{source['source'].replace('-', '')}"] = spectrum
