"""How often the 68% intervals hold the truth. `pytest -s` prints the figures of docs/evaluation.md."""

from collections import defaultdict
from functools import partial

import numpy as np
import pytest
from paper_toys import cross_validated, simulated_bin, simulated_pulses
from scipy.special import ndtr

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import auc_of, energy_matched_auc, paired_difference, with_training
from naipsd.evaluation.checks import shuffled_check
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.methods import METHODS

TOYS = 1500  # a coverage is then good to 1.2%


def true_auc(separation):
    return ndtr(separation / np.sqrt(2))


def steep_spectra(labels, rng):
    """Between 2 and 5 keV, one falls twentyfold and the other rises as much."""
    depth = -np.log1p(-rng.random(len(labels)) * (1 - np.exp(-3)))
    return np.where(labels == 1, 2 + depth, 5 - depth)


@pytest.mark.parametrize(
    ("n_nr", "n_er", "separation"),
    [pytest.param(1255, 401, 0.2, marks=pytest.mark.slow), (356, 972, 2.0), (20, 20, 1.0)],
)
def test_intervals_of_a_fixed_score_cover(n_nr, n_er, separation):
    rng = np.random.default_rng(1)
    labels = np.repeat([1, 0], [n_nr, n_er])
    truth, other_truth = true_auc(separation), true_auc(0.8 * separation)
    covered = {"Poisson": 0, "DeLong": 0, "difference": 0, "energy-matched": 0}
    for _ in range(TOYS):
        noise, other_noise = rng.normal(size=(2, len(labels)))
        scores = separation * labels + noise
        auc = auc_of(scores, labels)
        other = auc_of(0.8 * separation * labels + 0.8 * noise + 0.6 * other_noise, labels)
        difference, error = paired_difference(auc, other)
        matched = energy_matched_auc(scores, EnergyMatching.fit(steep_spectra(labels, rng), labels))
        covered["Poisson"] += abs(auc.value - truth) <= auc.poisson_error
        covered["DeLong"] += auc.delong_interval[0] <= truth <= auc.delong_interval[1]
        covered["difference"] += abs(difference - (truth - other_truth)) <= error
        covered["energy-matched"] += matched.delong_interval[0] <= truth <= matched.delong_interval[1]
    coverage = {name: round(float(count / TOYS), 3) for name, count in covered.items()}
    print(f"\n{n_nr} + {n_er} events, AUC {truth:.2f}: {coverage}")
    assert all(0.62 <= share <= 0.74 for share in coverage.values())


@pytest.mark.parametrize("noise", [0.1, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_score_that_knows_only_the_energy_is_matched_to_one_half(noise):
    rng = np.random.default_rng(2)
    labels = np.repeat([1, 0], [1255, 401])
    pulls = []
    for _ in range(TOYS):
        energy_kev = steep_spectra(labels, rng)
        scores = 10 / energy_kev + noise * rng.normal(size=len(labels))
        matched = energy_matched_auc(scores, EnergyMatching.fit(energy_kev, labels))
        pulls.append((matched.value - 0.5) / matched.delong_error)
    coverage = np.mean(np.abs(pulls) <= 1)
    print(f"\nenergy alone, noise {noise}: covers {coverage:.3f}, mean pull {np.mean(pulls):.2f}")
    assert auc_of(scores, labels).value > 0.75
    assert 0.62 <= coverage <= 0.74
    assert abs(np.mean(pulls)) < 0.15


@pytest.fixture(scope="module", params=[(2, 5), (15, 20)], ids=str)
def cross_validated_toys(request):
    """The truth is the mean over toys. They share few events, and short traces keep them quick."""
    low_kev, high_kev = request.param
    rng = np.random.default_rng(3)
    pool, pool_labels = simulated_bin(low_kev, high_kev, 10_000, 10_000, seed=3, trace_ns=700)
    figures, pooling = defaultdict(list), []
    for _ in range(300):
        rows = rng.choice(len(pool), 500, replace=False)
        labels, folds = pool_labels[rows], rng.integers(0, 5, len(rows))
        scores = cross_validated(pool[rows], labels, folds)
        auc = partial(auc_of, labels=labels)
        llr, lc = (with_training(auc, scores[name].held_out, scores[name].jitter) for name in ("llr", "lc"))
        lnmt = auc(-scores["lnmt"].held_out)
        for name, own in (("LLR", llr), ("LC", lc)):
            figures[name].append((own.value, own.total_error, own.delong_error))
            plain_error = paired_difference(auc(scores[name.lower()].held_out), lnmt)[1]
            figures[f"{name} - lnMT"].append((*paired_difference(own, lnmt), plain_error))
        per_fold = [auc_of(scores["llr"].held_out[folds == k], labels[folds == k]).value for k in range(5)]
        pooling.append((llr.value - np.mean(per_fold)) / llr.total_error)
    coverage = {}
    for name, rows in figures.items():
        values, *errors = np.transpose(rows)
        coverage[name], plain = np.mean(np.abs(values - values.mean()) <= errors, axis=1)
        print(f"\n{low_kev}-{high_kev} keV, {name}: total {coverage[name]:.2f}, DeLong {plain:.2f}")
    print(f"pooled minus per-fold AUC of the LLR: {np.mean(pooling):.2f} of its error")
    return coverage, np.mean(pooling)


@pytest.mark.slow
def test_intervals_of_cross_validated_scores_cover(cross_validated_toys):
    coverage, pooling_bias = cross_validated_toys
    assert all(0.62 <= coverage[name] <= 0.74 for name in ("LLR", "LC"))
    assert min(coverage.values()) >= 0.62
    assert abs(pooling_bias) < 0.2


@pytest.mark.slow
@pytest.mark.xfail(
    reason="they cover 73-78%, so a difference of trained scores looks less significant than it is"
)
def test_intervals_of_cross_validated_differences_are_not_too_wide(cross_validated_toys):
    assert max(cross_validated_toys[0].values()) <= 0.74


@pytest.mark.slow
def test_shuffled_control_rarely_cries_wolf():
    rng = np.random.default_rng(5)
    pulses, labels = simulated_bin(15, 20, 200, 100, seed=5, trace_ns=700)
    pulls = {"lnmt": [], "llr": [], "lc": []}
    for _ in range(200):
        shuffled = rng.permutation(labels)
        for name, scores in cross_validated(pulses, shuffled, rng.integers(0, 5, len(labels))).items():
            check = shuffled_check(name, scores.held_out, shuffled, Evaluation())
            pulls[name].append(check.value / check.error)
    for name, values in pulls.items():
        print(f"\nshuffled {name}: mean pull {np.mean(values):.2f}, scatter {np.std(values):.2f}")
        assert np.std(values) < 1.1
        assert abs(np.mean(values)) < 0.25
        assert np.abs(values).max() < Evaluation().check_sigma


@pytest.mark.slow
def test_equal_pulse_shapes_with_different_spectra_are_matched_to_one_half():
    """The true spectra differ, and the bin is cut on the measured energy, as in an experiment."""
    rng = np.random.default_rng(6)
    tags = np.repeat([1, 0], [3500, 1800])
    figures = defaultdict(list)
    for seed in range(20):
        true_kev = np.where(tags, rng.exponential(3.5, len(tags)), 8 * np.sqrt(rng.random(len(tags))))
        pulses = simulated_pulses(true_kev, np.zeros_like(tags), seed)
        rows = (pulses.energy_kev >= 2) & (pulses.energy_kev < 5)
        pulses, labels = pulses[rows], tags[rows]
        auc = partial(
            energy_matched_auc, matching=EnergyMatching.fit(pulses.energy_kev, labels, pulses.log_gain)
        )
        for name, own in cross_validated(pulses, labels, rng.integers(0, 5, len(labels))).items():
            sign = METHODS[name].sign
            matched = with_training(auc, sign * own.held_out, sign * own.jitter)
            figures[name].append(
                (auc_of(sign * own.held_out, labels).value, matched.value, matched.total_error)
            )
    for name, rows in figures.items():
        before, after, error = np.mean(rows, axis=0)
        print(
            f"\nequal shapes, {name}: {before:.3f} held out, {after:.3f} matched, one toy's error {error:.3f}"
        )
        assert abs(after - 0.5) < error
        assert name == "lnmt" or before > 0.55
