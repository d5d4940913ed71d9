"""How often the 68% intervals hold the truth. `pytest -s` prints the figures of docs/evaluation.md."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from coverage_toys import FOLDS, PLAIN_BINS, experiments
from paper_toys import cross_validated, simulated_bin, simulated_pulses
from purity_toys import mixed_bin
from scipy.special import ndtr

from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import auc_of, energy_matched_auc, paired_difference, with_training
from naipsd.evaluation.checks import shuffled_check
from naipsd.evaluation.purity import purities
from naipsd.evaluation.summary import evaluate_bin
from naipsd.evaluation.unmixing import PurityEstimate, Unmixing
from naipsd.evaluation.working_points import working_point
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
    truth = true_auc(separation)
    other_truth = true_auc(0.8 * separation)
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
    assert all(0.62 <= fraction <= 0.74 for fraction in coverage.values())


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


def figures_of(scores, labels, energy_kev, folds):
    """By name, each AUC and difference with its error. Equal scores have no difference, and so no error."""
    scores = {name: replace(method, in_sample=method.held_out) for name, method in scores.items()}
    result = evaluate_bin(scores, {}, labels, labels, energy_kev, Evaluation(acceptances=[0.5]), folds=folds)
    figures = {
        f"{row['method']}, {row['evaluation']}": (row["auc"], row["total_error"])
        for row in result.auc
        if row["evaluation"] != "in_sample"
    }
    for row in result.differences:
        same = np.array_equal(scores[row["method"]].held_out, scores[row["other"]].held_out)
        figures[f"{row['method']} - {row['other']}"] = row["difference"], np.nan if same else row["error"]
    return figures


@pytest.fixture(scope="module")
def cross_validated_toys():
    """By figure, whether each toy's interval holds the truth, as (toy, bin); and the bias of pooling folds.

    The truth is the mean over the other toys. The seed had no part in working out the errors.
    """
    figures = []
    pooling = []
    for bins in experiments(60, seed=7):
        figures.append([figures_of(*bin_) for bin_ in bins])
        for (scores, labels, _, folds), bin_figures in zip(bins, figures[-1], strict=True):
            per_fold = [
                auc_of(scores["llr"].held_out[folds == k], labels[folds == k]).value for k in range(FOLDS)
            ]
            pooled, error = bin_figures["llr, held_out"]
            pooling.append((pooled - np.mean(per_fold)) / error)
    covered = {}
    for name in figures[0][0]:
        values, errors = np.moveaxis([[bin_[name] for bin_ in toy] for toy in figures], 2, 0)
        deviations = (values - values.mean(axis=0)) * np.sqrt(len(values) / (len(values) - 1))
        covered[name] = np.ma.masked_where(np.isnan(errors), np.abs(deviations) <= errors)
    return covered, np.mean(pooling)


def assert_covers(name, covered):
    """Between 62% and 74%, as far as so many toys can tell: by two of their standard errors."""
    print(f"\n{name}: {np.ma.mean(covered):.0%} of {np.ma.count(covered)}", end="")
    assert abs(np.ma.mean(covered) - 0.68) <= 0.06 + 2 * np.sqrt(0.68 * 0.32 / np.ma.count(covered)), name


@pytest.mark.slow
def test_intervals_of_every_method_and_difference_cover(cross_validated_toys):
    covered, pooling_bias = cross_validated_toys
    plain = {name: holds[:, PLAIN_BINS] for name, holds in covered.items()}
    plain = {name: holds for name, holds in plain.items() if holds.count() > 50}
    assert covered.keys() - plain.keys() <= {"bdt - svm"}  # there the two hardly ever differ
    for name, holds in plain.items():
        assert_covers(name, holds)
        assert 0.62 <= holds.mean() <= 0.74 or not name.endswith("held_out"), name
    for of_differences in (False, True):
        coverages = [holds.mean() for name, holds in plain.items() if (" - " in name) == of_differences]
        assert 0.65 <= np.mean(coverages) <= 0.71
    print(f"\npooled minus per-fold AUC of the LLR: {pooling_bias:.2f} of its error")
    assert abs(pooling_bias) < 0.2


@pytest.mark.slow
def test_intervals_of_every_method_and_difference_cover_where_a_class_has_two_populations(
    cross_validated_toys,
):
    for name, holds in cross_validated_toys[0].items():
        assert_covers(f"two populations, {name}", holds[:, ~PLAIN_BINS])


@pytest.mark.slow
@pytest.mark.parametrize(("purity", "bins", "toys"), [(0.6, 1, 1000), ("fit", 1, 300), ("fit", 3, 130)])
def test_intervals_for_true_nuclear_recoils_cover(purity, bins, toys):
    """A fitted purity starts between 0.45 and 0.75, and wanders from bin to bin as a real source's does."""
    rng = np.random.default_rng(8)
    edges_kev = [(4, 6), (6, 8), (8, 10)][-bins:]
    pure = [mixed_bin(*edges, 1, 200_000, rng)[0] for edges in edges_kev]
    true_aucs = [auc_of(bin_.scores["photon"], bin_.labels).value for bin_ in pure]
    covered = defaultdict(list)
    for _ in range(toys):
        truths = [purity]
        if purity == "fit":
            truths = rng.uniform(0.45, 0.75) + rng.normal(0, 0.04, bins).cumsum()
        mixed = [
            mixed_bin(*edges, truth, 390, rng)[0] for edges, truth in zip(edges_kev, truths, strict=True)
        ]
        if purity == "fit":
            found = [result.labelled for result in purities(mixed, Evaluation(nuclear_purity="fit"))]
        else:
            found = [PurityEstimate(purity)]
        for place, (bin_, estimate) in enumerate(zip(mixed, found, strict=True)):
            if estimate is None:
                continue
            unmixing = Unmixing.of(bin_.labels, bin_.energy_kev, estimate)
            scores = bin_.scores["photon"]
            auc = unmixing.auc(scores)
            point = working_point("photon", scores, bin_.labels, 0.5, None, unmixing)
            kept = np.mean(pure[place].scores["photon"][:200_000] >= point["threshold"])
            covered["AUC"].append(abs(auc.value - true_aucs[place]) <= auc.total_error)
            covered["acceptance"].append(point["acceptance_low"] <= kept <= point["acceptance_high"])
            if purity == "fit":
                covered["purity"].append(abs(estimate.value - truths[place]) <= estimate.error)
    assert len(covered["AUC"]) > 0.95 * toys * bins
    for name, holds in covered.items():
        assert_covers(f"purity {purity}, {bins} bin(s), {name}", np.array(holds))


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
        pulses = pulses[rows]
        labels = tags[rows]
        auc = partial(
            energy_matched_auc, matching=EnergyMatching.fit(pulses.energy_kev, labels, pulses.log_gain)
        )
        for name, scores in cross_validated(pulses, labels, rng.integers(0, 5, len(labels))).items():
            sign = METHODS[name].sign
            matched = with_training(auc, sign * scores.held_out, sign * scores.jitter)
            figures[name].append(
                (auc_of(sign * scores.held_out, labels).value, matched.value, matched.total_error)
            )
    for name, rows in figures.items():
        before, after, error = np.mean(rows, axis=0)
        print(
            f"\nequal shapes, {name}: {before:.3f} held out, {after:.3f} matched, one toy's error {error:.3f}"
        )
        assert abs(after - 0.5) < error
        assert name == "lnmt" or before > 0.55
