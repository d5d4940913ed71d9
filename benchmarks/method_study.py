"""How much of the gap between lnMT and the ceiling each method closes, on simulated crystals.

python benchmarks/method_study.py [--events N] [--seed N] [--methods NAME,...] [CASE ...]
"""

import argparse
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.crossfit import fit_folds, score_folds
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Photons, Pulses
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
SETTINGS = {
    "lnmt": None,
    "llr": Llr(),
    "lc": Lc(),
    "photon": Photon(),
    "svm": Svm(),
    "bdt": Bdt(),
    "cnn": Cnn(),
}
DEFAULT_METHODS = "lnmt,llr,lc,photon,svm,bdt"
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


Methods = dict[str, Any]  # the settings of the chosen methods, by name


@dataclass(frozen=True)
class MeanAuc:
    """The AUC averaged over the energy bins, and each event's influence on it, whose norm is its error."""

    value: float
    influence: np.ndarray


@dataclass(frozen=True)
class GapClosed:
    """A method's mean AUC, and the fraction of the way from lnMT to the ceiling that it is."""

    auc: float
    fraction: float
    error: float  # of the fraction


def pulses_of(sample: CrystalSample, methods: Methods) -> Pulses:
    measured = measure(sample.traces, sample.response, Integration())
    return prepare(
        sample.traces,
        measured,
        sample.response,
        Waveforms(),
        sample.kev_per_pe,
        with_cells=use_cells(methods),
    )


def held_out_scores(
    pulses: Pulses, labels: np.ndarray, folds: np.ndarray, bins: list[np.ndarray], methods: Methods
) -> dict[str, np.ndarray]:
    """Every method's scores, trained as the workflow trains it, and signed so that higher is more nuclear."""
    held_out = {name: np.full(len(labels), np.nan) for name in methods}
    for rows, scores in zip(bins, scores_by_bin(pulses, labels, folds, bins, methods), strict=True):
        for name in methods:
            held_out[name][rows] = METHODS[name].sign * scores[name].held_out
    return held_out


def true_photon_scores(pulses: Pulses, true: Photons, labels: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The held-out scores of the photon method if it found every photoelectron exactly."""
    first_of_event_ns = true.time_ns.take(true.offsets[:-1], mode="clip")
    after_first_ns = true.time_ns - np.repeat(first_of_event_ns, np.diff(true.offsets))
    perfect = replace(pulses.without_waveforms(), photons=replace(true, time_ns=after_first_ns))
    models = fit_folds(PhotonLikelihood, perfect, labels, folds, FOLDS, Photon(), nested=False)
    return score_folds(models, perfect, folds, FOLDS).held_out


def mean_auc(scores: np.ndarray, labels: np.ndarray, bins: list[np.ndarray]) -> MeanAuc:
    aucs = [auc_of(scores[rows], labels[rows]) for rows in bins]
    value = float(np.mean([auc.value for auc in aucs]))
    influence = np.concatenate([auc.influence for auc in aucs]) / len(aucs)
    return MeanAuc(value, influence)


def gap_closed(
    scores: dict[str, np.ndarray], ideal_llr: np.ndarray, labels: np.ndarray, bins: list[np.ndarray]
) -> dict[str, GapClosed]:
    """(AUC - lnMT's) / (the ceiling's - lnMT's) by method. The ceiling is the true likelihood ratio's AUC.

    The error is by the delta method on the events' influences, which pairs the three AUCs.
    """
    aucs = {name: mean_auc(values, labels, bins) for name, values in scores.items()}
    aucs["ceiling"] = mean_auc(ideal_llr, labels, bins)
    floor = aucs["lnmt"]
    gap = aucs["ceiling"].value - floor.value
    influence_on_gap = aucs["ceiling"].influence - floor.influence
    closed = {}
    for name, auc in aucs.items():
        fraction = (auc.value - floor.value) / gap
        influence = (auc.influence - floor.influence - fraction * influence_on_gap) / gap
        closed[name] = GapClosed(auc.value, fraction, float(np.linalg.norm(influence)))
    return closed


def study(crystal: SimulatedCrystal, events: int, seed: int, methods: Methods) -> dict[str, GapClosed]:
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=events)
    folds = rng.integers(FOLDS, size=events)
    sample = simulate_crystal(rng.uniform(1, 44, events), labels, crystal, seed + 1)
    pulses = pulses_of(sample, methods)

    kept = np.flatnonzero((pulses.energy_kev >= EDGES_KEV[0]) & (pulses.energy_kev < EDGES_KEV[-1]))
    pulses = pulses[kept]
    labels = labels[kept]
    folds = folds[kept]
    energy_kev = pulses.energy_kev
    bins = [np.flatnonzero((energy_kev >= low) & (energy_kev < high)) for low, high in pairwise(EDGES_KEV)]

    scores = held_out_scores(pulses, labels, folds, bins, methods)
    scores["true photons"] = true_photon_scores(pulses, sample.photons[kept], labels, folds)
    return gap_closed(scores, sample.ideal_llr[kept], labels, bins)


def parse_arguments() -> argparse.Namespace:
    """The arguments, with `methods` as the settings of the chosen methods and of those that they need."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--events", type=int, default=30_000, help="simulated for each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", default=DEFAULT_METHODS, help=f"of {','.join(METHODS)}")
    arguments = parser.parse_args()

    names = ["lnmt", *arguments.methods.split(",")]
    for name in names:
        if name not in METHODS:
            parser.error(f"no method is called {name}")
        if missing_extra(name):
            parser.error(missing_extra(name))
    for case in arguments.cases:
        if case not in CASES:
            parser.error(f"no case is called {case}")
    if arguments.events < 1000:
        parser.error("--events: give at least 1000, so that every bin has both classes")
    arguments.methods = {name: SETTINGS[name] for name in with_needs(names)}
    return arguments


def cell(name: str, gap: GapClosed) -> str:
    if name in ("lnmt", "ceiling"):  # the two ends of the gap
        return f"{gap.auc:.4f}"
    return f"{gap.auc:.4f} ({100 * gap.fraction:.0f} ± {gap.error:.0%})"


def main() -> None:
    arguments = parse_arguments()
    columns = [*(METHODS[name].title for name in arguments.methods), "True photons", "Ceiling"]
    print("Simulated. Held-out AUC averaged over bins, and in brackets the fraction of the gap closed.\n")
    print(f"| Case | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for case in arguments.cases or CASES:
        figures = study(SimulatedCrystal(**CASES[case]), arguments.events, arguments.seed, arguments.methods)
        cells = [cell(name, gap) for name, gap in figures.items()]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
