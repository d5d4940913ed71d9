"""All six methods together, from simulated traces, through the code of the method study."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import energy_matched_auc
from naipsd.settings.further_methods import Bdt, Svm
from naipsd.settings.methods import DEFAULT_METHODS
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal


def load_study():
    return SimpleNamespace(
        **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "method_study.py"))
    )


def default_settings(study):
    return {name: study.SETTINGS[name] for name in DEFAULT_METHODS}


def test_an_events_label_has_no_part_in_its_held_out_scores():
    study = load_study()
    methods = default_settings(study)
    # Made to fit noise, or else they would give back the photon score and show nothing of their own.
    methods.update(svm=Svm(penalty=1), bdt=Bdt(trees=10, min_split_chi2=0, min_leaf_events=5))
    rng = np.random.default_rng(1)
    labels = rng.integers(2, size=400)
    folds = np.arange(400) % 3
    bins = [np.arange(400)]
    sample = simulate_crystal(rng.uniform(20, 30, 400), labels, SimulatedCrystal(trace_ns=1000), 2)
    pulses = study.pulses_of(sample, methods)
    before = study.held_out_scores(pulses, labels, folds, bins, methods)
    flipped = np.arange(0, 60, 3)
    labels[flipped] ^= 1
    after = study.held_out_scores(pulses, labels, folds, bins, methods)
    for name in DEFAULT_METHODS:
        assert np.array_equal(before[name][flipped], after[name][flipped]), name
        assert name == "lnmt" or not np.array_equal(before[name], after[name]), name


@cache
def null_pulls(seed, gain_spread=0.33, events=4000):
    """By method, how many errors the energy-matched AUC is from 0.5, for one shape and opposite spectra."""
    study = load_study()
    rng = np.random.default_rng(seed)
    labels = np.arange(events) % 2
    slope = rng.beta(1, 2.5, events)
    energy_kev = np.where(labels, 3 + 12 * slope, 15 - 12 * slope)
    crystal = SimulatedCrystal(trace_ns=1200, gain_spread=gain_spread)
    methods = default_settings(study)
    sample = simulate_crystal(energy_kev, np.zeros(events, int), crystal, seed + 100)
    pulses = study.pulses_of(sample, methods)
    rows = np.flatnonzero((pulses.energy_kev > 4) & (pulses.energy_kev < 14))
    scores = study.held_out_scores(pulses, labels, rng.integers(5, size=events), [rows], methods)
    matching = EnergyMatching.fit(pulses.energy_kev[rows], labels[rows], pulses.log_gain[rows])
    aucs = {name: energy_matched_auc(scores[name][rows], matching) for name in DEFAULT_METHODS}
    return {name: (auc.value - 0.5) / auc.delong_error for name, auc in aucs.items()}


@pytest.mark.parametrize("name", DEFAULT_METHODS)
def test_spectra_alone_separate_nothing_once_matched(name):
    assert abs(null_pulls(0)[name]) < 3


@pytest.mark.parametrize("name", DEFAULT_METHODS)
def test_without_gain_noise_that_holds_for_every_method(name):
    assert abs(null_pulls(0, gain_spread=0.02)[name]) < 3


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULT_METHODS)
def test_it_holds_over_many_samples(name):
    pulls = np.array([null_pulls(seed)[name] for seed in range(12)])
    assert pulls @ pulls < chi2.isf(0.003, len(pulls))
    assert abs(pulls.sum()) < 3 * np.sqrt(len(pulls))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "slow", "bright"])
def test_half_of_the_gap_is_closed_and_the_ceiling_holds(case):
    study = load_study()
    figures = study.study(SimulatedCrystal(**study.CASES[case]), 16_000, 3, default_settings(study))
    for name in ("photon", "svm", "bdt"):
        closed = figures[name]
        assert 0.5 < closed.fraction < 1 + 2 * closed.error, name
