"""Rule draw, for the selection."""

from pathlib import Path
from typing import Any

import numpy as np

from naipsd.report import cut_figures, setup_figures
from naipsd.report.gallery import Gallery, pages
from naipsd.selection.table import Table, join, take
from naipsd.settings.cuts import PairCuts
from naipsd.stages.drawing import gallery_of
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import iterate_tree, open_root, read_tree
from naipsd.workflow.job import Job

_PLANES = ["tagger_charge", "tagger_ratio", "tagger_time_ns", "crystal_time_ns"]
_EARLIER_CUTS = [
    f"pass_{cut}" for cut in ("one_tagger", "beam_sync", "unsaturated", "no_pileup", "asymmetry")
]
_MOST_EVENTS = 500_000  # of a pair, in its planes; the spectra count every event
_TOP_KEV = 100.0  # takes in iodine's line at 57.6 keV
_SPECTRUM_BINS, _ASYMMETRY_CELLS = 50, (100, 50)
_PANELS = 12


def _spectra_and_asymmetry(path: Path, edges_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spectra, asymmetry = np.zeros((2, len(edges_kev) - 1)), np.zeros(_ASYMMETRY_CELLS)
    for piece in iterate_tree(path, "events", ["energy_kev", "asymmetry", "label_at_any_energy"]):
        energy_kev = piece["energy_kev"]
        for label in (0, 1):
            spectra[label] += np.histogram(energy_kev[piece["label_at_any_energy"] == label], edges_kev)[0]
        asymmetry += np.histogram2d(
            energy_kev, piece["asymmetry"], _ASYMMETRY_CELLS, [(0, edges_kev[-1]), (0, 1)]
        )[0]
    return spectra, asymmetry


def _sound_events(path: Path, stride: int) -> Table:
    pieces = []
    for piece in iterate_tree(path, "events", _PLANES + _EARLIER_CUTS):
        rows = np.flatnonzero(np.all([piece.pop(cut) for cut in _EARLIER_CUTS], axis=0))
        pieces.append(take(piece, rows[::stride]))
    return join(pieces)


def _draw_pair(job: Job, gallery: Gallery, path: Path, summary: dict[str, Any], name: str) -> None:
    stride = 1 + summary["flow"][0]["events"] // _MOST_EVENTS
    events = _sound_events(path, stride)
    if not len(events["tagger_charge"]):
        gallery.omit(
            "cuts", "No coincidence is left to draw; the cut flow shows where they went.", summary["pair"]
        )
        return
    cuts = PairCuts(**summary["cuts"]) if summary["cuts"] else None
    heading = (
        name
        + ("" if cuts else ": its cuts were not found")
        + (f" (1 event in {stride})" if stride > 1 else "")
    )
    gallery.add(
        "cuts", cut_figures.pair_cuts(heading, events, cuts, job.config.beam.period_ns), summary["pair"]
    )


def _draw_beam(job: Job, gallery: Gallery) -> None:
    gallery.add("layout", setup_figures.layout(job.config.channels.taggers, job.config.beam))
    drifts = {}
    for path in job.paths("beam_events"):
        with open_root(path) as file:
            if file["drift"].num_entries:
                drifts[path.stem] = read_tree(file["drift"])
    if drifts:
        gallery.add("phase_drift", setup_figures.phase_drift(drifts, job.config.beam.period_ns))
    else:
        gallery.omit(
            "phase_drift", "The drift was not measured: there is no phase monitor, or it saw no gamma flash."
        )


def run(job: Job) -> None:
    config, kept_kev = job.config, tuple(job.params["topic"]["energy_kev"])
    edges_kev = np.linspace(0, max(_TOP_KEV, 1.25 * kept_kev[1]), _SPECTRUM_BINS + 1)
    spectra, asymmetry = [], np.zeros(_ASYMMETRY_CELLS)
    with gallery_of(job) as gallery:
        if job.inputs["beam_events"]:
            _draw_beam(job, gallery)
        for path, summary_path in zip(job.paths("cuts"), job.paths("summaries"), strict=True):
            summary = read_json(summary_path, "cut")
            name = "nr and er runs"
            if tagger := config.channels.taggers.get(summary["pair"]):
                name = f"{summary['pair']} at {tagger.angle_deg:g}°"
                _draw_pair(job, gallery, path, summary, name)
            counts, own_asymmetry = _spectra_and_asymmetry(path, edges_kev)
            asymmetry += own_asymmetry
            spectra.append(
                cut_figures.TaggedSpectra(
                    name, counts, "Its cuts were not found." if summary["details"].get("problem") else ""
                )
            )
        for page, some in pages(spectra, _PANELS):
            gallery.add("spectra", cut_figures.tagged_spectra(some, edges_kev, kept_kev), page)
        if len(config.channels.crystal) == 2:
            gallery.add(
                "asymmetry", cut_figures.asymmetry(asymmetry, edges_kev[-1], config.cuts.max_asymmetry)
            )
        else:
            gallery.omit("asymmetry", "With one PMT there is no asymmetry.")
