"""How much of the gap between lnMT and the ceiling each method closes, on simulated crystals.

python benchmarks/method_study.py [--events N] [--seed N] [--methods NAME,...] [CASE ...]
"""

import argparse
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.crossfit import fit_folds, score_folds
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Pulses
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.cnn import Cnn
from naipsd.settings.further_methods import Bdt, Photon, Svm
from naipsd.settings.methods import METHODS, missing_extra, use_cells, with_needs
from naipsd.settings.paper_methods import Lc, Llr
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import CrystalSample, simulate_crystal

EDGES_KEV = (2, 5, 10, 15, 20, 25, 30, 35, 40)
FOLDS = 5
SETTINGS = {"lnmt": None, "llr": Llr(), "lc": Lc(), "photon": Photon(), "svm": Svm(), "bdt": Bdt()}
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "decay": {
        "electron_shape": {"rise_ns": 3, "fast_decay_ns": 250, "slow_fraction": 0},
        "nuclear_shape": {"rise_ns": 3, "fast_decay_ns": 195, "slow_fraction": 0},
        "shapes_merge_kev": 0,
    },
    "slow": {
        "electron_shape": {"rise_ns": 10, "fast_decay_ns": 230, "slow_fraction": 0.3},
        "nuclear_shape": {"rise_ns": 10, "fast_decay_ns": 230, "slow_fraction": 0.1},
        "shapes_merge_kev": 4,
    },
    "rise": {
        "electron_shape": {"rise_ns": 40},
        "nuclear_shape": {"rise_ns": 10, "fast_decay_ns": 230, "slow_fraction": 0.12},
    },
    "afterglow": {"dark_rate_hz": 200_000},
    "bright": {"light_yield_pe_per_kev": 15},
}


def pulses_of(sample: CrystalSample) -> Pulses:
    measured = measure(sample.traces, sample.response, Integration())
    return prepare(
        sample.traces,
        measured,
        sample.response,
        Waveforms(),
        sample.kev_per_pe,
        with_cells=use_cells(SETTINGS),
    )


def held_out_scores(
    pulses: Pulses, labels: np.ndarray, folds: np.ndarray, bins: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Of every method, trained as the workflow trains it, and signed so that higher is more nuclear."""
    held_out = {name: np.full(len(labels), np.nan) for name in SETTINGS}
    for rows, scores in zip(bins, scores_by_bin(pulses, labels, folds, bins, SETTINGS), strict=True):
        for name in SETTINGS:
            held_out[name][rows] = METHODS[name].sign * scores[name].held_out
    return held_out


def mean_auc(scores: np.ndarray, labels: np.ndarray, bins: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The AUC averaged over bins, and each event's influence on it."""
    aucs = [auc_of(scores[rows], labels[rows]) for rows in bins]
    return float(np.mean([auc.value for auc in aucs])), np.concatenate([a.influence for a in aucs]) / len(
        aucs
    )


def gap_closed(
    scores: dict[str, np.ndarray], ideal_llr: np.ndarray, labels: np.ndarray, bins: list[np.ndarray]
) -> dict[str, tuple[float, float, float]]:
    """By method: the mean AUC, the share of the way from lnMT to the ceiling, and its paired error."""
    figures = {name: mean_auc(each, labels, bins) for name, each in (scores | {"ceiling": ideal_llr}).items()}
    (floor, of_floor), (ceiling, of_ceiling) = figures["lnmt"], figures["ceiling"]
    closed = {}
    for name, (auc, influence) in figures.items():
        share = (auc - floor) / (ceiling - floor)
        error = np.linalg.norm(influence - of_floor - share * (of_ceiling - of_floor)) / abs(ceiling - floor)
        closed[name] = (auc, share, float(error))
    return closed


def study(crystal: SimulatedCrystal, events: int, seed: int) -> dict[str, tuple[float, float, float]]:
    rng = np.random.default_rng(seed)
    labels, folds = rng.integers(2, size=events), rng.integers(FOLDS, size=events)
    sample = simulate_crystal(rng.uniform(1, 44, events), labels, crystal, seed + 1)
    pulses = pulses_of(sample)
    kept = np.flatnonzero((pulses.energy_kev >= EDGES_KEV[0]) & (pulses.energy_kev < EDGES_KEV[-1]))
    pulses, labels, folds, energy_kev = pulses[kept], labels[kept], folds[kept], pulses.energy_kev[kept]
    bins = [np.flatnonzero((energy_kev >= low) & (energy_kev < high)) for low, high in pairwise(EDGES_KEV)]
    scores = held_out_scores(pulses, labels, folds, bins)

    # What a perfect photon finder would give: the rest of the gap is not the finder's.
    true = sample.photons[kept]
    first_ns = np.repeat(true.time_ns.take(true.offsets[:-1], mode="clip"), np.diff(true.offsets))
    perfect = replace(pulses.without_waveforms(), photons=replace(true, time_ns=true.time_ns - first_ns))
    models = fit_folds(PhotonLikelihood, perfect, labels, folds, FOLDS, Photon(), nested=False)
    scores["true photons"] = score_folds(models, perfect, folds, FOLDS).held_out
    return gap_closed(scores, sample.ideal_llr[kept], labels, bins)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--events", type=int, default=30_000, help="simulated for each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", default=",".join(SETTINGS), help=f"of {','.join(METHODS)}")
    arguments = parser.parse_args()
    names = ["lnmt", *arguments.methods.split(",")]
    if unknown := set(names) - set(METHODS):
        parser.error(f"no method is called {', '.join(sorted(unknown))}")
    chosen = {name: (SETTINGS | {"cnn": Cnn()})[name] for name in with_needs(names)}
    SETTINGS.clear()
    SETTINGS.update(chosen)
    for missing in filter(None, map(missing_extra, SETTINGS)):
        parser.error(missing)
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    if arguments.events < 1000:
        parser.error("--events: give at least 1000, so that every bin has both classes")
    columns = [*(METHODS[name].title for name in SETTINGS), "True photons", "Ceiling"]
    print("Simulated. Held-out AUC averaged over bins, and in brackets the share of the gap closed.\n")
    print(f"| Case | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for case in arguments.cases or CASES:
        figures = study(SimulatedCrystal(**CASES[case]), arguments.events, arguments.seed)
        cells = [
            f"{auc:.4f}" + ("" if name in ("lnmt", "ceiling") else f" ({100 * share:.0f} ± {error:.0%})")
            for name, (auc, share, error) in figures.items()
        ]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
