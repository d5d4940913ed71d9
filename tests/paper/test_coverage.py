"""How often the 68% intervals hold the truth. `pytest -s` prints the figures of docs/evaluation.md."""

import numpy as np
import pytest
from paper_toys import cross_validated, simulated_bin, simulated_pulses
from scipy.special import ndtr

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.lnmt import MeanTime
from naipsd.evaluation.auc import auc_of, energy_matched_auc, paired_difference
from naipsd.evaluation.checks import shuffled_check
from naipsd.evaluation.crossfit import fit_folds, score_folds
from naipsd.evaluation.matching import EnergyMatching
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.paper_methods import Llr

TOYS = 1500  # a coverage is then good to 1.2%


def true_auc(separation):
    return ndtr(separation / np.sqrt(2))


def steep_spectra(labels, rng):
    """Between 2 and 5 keV, one falls twentyfold and the other rises as much."""
    depth = -np.log1p(-rng.random(len(labels)) * (1 - np.exp(-3)))
    return np.where(labels == 1, 2 + depth, 5 - depth)


@pytest.mark.parametrize(("n_nr", "n_er", "separation"), [(1255, 401, 0.2), (356, 972, 2.0), (20, 20, 1.0)])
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
    if n_nr == 20:  # weighting leaves about ten events a class, too few for any normal interval
        assert coverage.pop("energy-matched") > 0.55
    assert all(0.62 <= share <= 0.74 for share in coverage.values())


@pytest.mark.parametrize("noise", [0.1, 1.0])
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


@pytest.mark.slow
@pytest.mark.parametrize(("low_kev", "high_kev"), [(2, 5), (15, 20)])
def test_intervals_of_the_cross_validated_llr(low_kev, high_kev):
    """The truth is the AUC that a toy's own models reach on events that no toy has."""
    rng = np.random.default_rng(3)
    pool, pool_labels = simulated_bin(low_kev, high_kev, 10_000, 10_000, seed=3)
    fresh, fresh_labels = simulated_bin(low_kev, high_kev, 3000, 3000, seed=4)
    shifts, errors, pooling = [], [], []
    for _ in range(200):
        rows = rng.choice(len(pool), 600, replace=False)
        pulses, labels, folds = pool[rows], pool_labels[rows], rng.integers(0, 5, len(rows))
        models = fit_folds(LikelihoodRatio, pulses, labels, folds, 5, Llr(), nested=False)
        scores = score_folds(models, pulses, folds, 5).held_out
        auc = auc_of(scores, labels)
        truth = np.mean([auc_of(models[(k,)].score(fresh), fresh_labels).value for k in range(5)])
        shifts.append(auc.value - truth)
        errors.append(auc.delong_error)
        pooling.append(auc.value - np.mean([auc_of(scores[folds == k], labels[folds == k]).value for k in range(5)]))
    # All toys share the error of the fresh sample, which is no part of their own scatter.
    coverage = np.mean(np.abs(shifts - np.mean(shifts)) <= errors)
    print(
        f"\nLLR, {low_kev}-{high_kev} keV: covers {coverage:.3f}, scatter/error "
        f"{np.std(shifts) / np.mean(errors):.2f}, bias {np.mean(shifts):.4f}, pooled minus per fold "
        f"{np.mean(pooling):.4f} ± {np.std(pooling) / np.sqrt(len(pooling)):.4f}"
    )
    assert 0.5 < coverage < 0.76
    assert abs(np.mean(shifts)) < 3 * auc_of(MeanTime().score(fresh), fresh_labels).delong_error
    assert abs(np.mean(pooling)) < 0.2 * np.mean(errors)


@pytest.mark.slow
def test_shuffled_control_rarely_cries_wolf():
    rng = np.random.default_rng(5)
    pulses, labels = simulated_bin(15, 20, 200, 100, seed=5)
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
    rng = np.random.default_rng(6)
    labels = np.repeat([1, 0], [1255, 401])
    pulls, unmatched = {"lnmt": [], "llr": [], "lc": []}, []
    for seed in range(25):
        pulses = simulated_pulses(steep_spectra(labels, rng), np.zeros_like(labels), seed)
        scores = cross_validated(pulses, labels, rng.integers(0, 5, len(labels)))
        matching = EnergyMatching.fit(pulses.energy_kev, labels)
        unmatched.append(auc_of(scores["llr"].held_out, labels).value)
        for name, values in pulls.items():
            matched = energy_matched_auc(scores[name].held_out, matching)
            values.append((matched.value - 0.5) / matched.delong_error)
    print(f"\nequal shapes, LLR before matching: {np.mean(unmatched):.3f}")
    assert np.mean(unmatched) > 0.6
    for name, values in pulls.items():
        print(f"equal shapes, {name}: mean pull {np.mean(values):.2f}, scatter {np.std(values):.2f}")
        assert abs(np.mean(values)) < 0.6
        assert np.std(values) < 1.4
