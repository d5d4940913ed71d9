"""All six methods together, from simulated traces, through the code of the method study."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2

from naipsd.discriminants.registry import METHODS
from naipsd.evaluation.auc import energy_matched_auc
from naipsd.evaluation.matching import EnergyMatching
from naipsd.settings.further_methods import Bdt, Svm
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal


@pytest.fixture
def study():
    return SimpleNamespace(
        **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "method_study.py"))
    )


def test_an_events_label_has_no_part_in_its_held_out_scores(study):
    # Made to fit noise, or else they would give back the photon score and show nothing of their own.
    study.SETTINGS.update(svm=Svm(penalty=1), bdt=Bdt(trees=10, min_split_chi2=0, min_leaf_events=5))
    rng = np.random.default_rng(1)
    labels, folds, bins = rng.integers(2, size=400), np.arange(400) % 3, [np.arange(400)]
    sample = simulate_crystal(rng.uniform(20, 30, 400), labels, SimulatedCrystal(trace_ns=1000), 2)
    pulses = study.pulses_of(sample)
    before = study.held_out_scores(pulses, labels, folds, bins)
    flipped = np.arange(0, 60, 3)
    labels[flipped] ^= 1
    after = study.held_out_scores(pulses, labels, folds, bins)
    for name in METHODS:
        assert np.array_equal(before[name][flipped], after[name][flipped]), name
        assert name == "lnmt" or not np.array_equal(before[name], after[name]), name


@pytest.mark.parametrize(("events", "repeats"), [(3000, 1), pytest.param(4000, 12, marks=pytest.mark.slow)])
def test_spectra_alone_separate_nothing_once_matched(study, events, repeats):
    pulls = {name: [] for name in METHODS}
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        labels, slope = np.arange(events) % 2, rng.beta(1, 2.5, events)
        energy_kev = np.where(labels, 3 + 12 * slope, 15 - 12 * slope)
        sample = simulate_crystal(
            energy_kev, np.zeros(events, int), SimulatedCrystal(trace_ns=1200), seed + 100
        )
        pulses = study.pulses_of(sample)
        rows = np.flatnonzero((pulses.energy_kev > 4) & (pulses.energy_kev < 14))
        scores = study.held_out_scores(pulses, labels, rng.integers(5, size=events), [rows])
        matching = EnergyMatching.fit(pulses.energy_kev[rows], labels[rows])
        for name in METHODS:
            auc = energy_matched_auc(scores[name][rows], matching)
            pulls[name].append((auc.value - 0.5) / auc.delong_error)
    for name in METHODS:
        assert np.sum(np.square(pulls[name])) < chi2.isf(0.003, repeats), (name, pulls[name])
    # Only these are free of the spectra even on average. A mean time depends on the number of photoelectrons,
    # which at equal charge still differs a little between the classes: about 0.003 in AUC with these spectra.
    for name in ("photon", "svm", "bdt"):
        assert abs(np.mean(pulls[name])) * np.sqrt(repeats) < 3, (name, pulls[name])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "slow", "bright"])
def test_half_of_the_gap_is_closed_and_the_ceiling_holds(study, case):
    figures = study.study(SimulatedCrystal(**study.CASES[case]), 16_000, 3)
    for name in ("photon", "svm", "bdt"):
        _, share, error = figures[name]
        assert 0.5 < share < 1 + 2 * error, name
