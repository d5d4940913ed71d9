import re

import numpy as np
import pytest
from paper_toys import cross_validated, simulated_bin
from scipy import stats
from sklearn import metrics

from naipsd.discriminants.matching import EnergyMatching, energy_matching_weights
from naipsd.evaluation.auc import auc_of, auc_value, energy_matched_auc, paired_difference
from naipsd.evaluation.auc_table import auc_table
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.roc import roc_curve
from naipsd.evaluation.summary import evaluate_bin
from naipsd.evaluation.working_points import (
    binomial_interval,
    nuclear_side,
    passes,
    quality_factor,
    working_point,
)
from naipsd.settings.evaluation import Evaluation

RNG = np.random.default_rng(1)
LABELS = (RNG.random(900) < 0.6).astype(int)
SCORES = RNG.normal(LABELS).round(1)  # with ties
OTHER = SCORES + RNG.normal(size=900)
WEIGHTS = RNG.uniform(0.2, 2, 900)
FLAT_KEV = RNG.uniform(2, 5, 900)
FOLDS = np.arange(900) % 5
STEEP_KEV = 2 + 3 * RNG.beta(2 - LABELS, 1 + LABELS)


def scores_of(held_out, in_sample=None):
    return FoldScores(held_out, held_out if in_sample is None else in_sample, np.zeros((0, len(held_out))))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_auc_and_roc_equal_scikit_learn(weights):
    expected = metrics.roc_auc_score(LABELS, SCORES, sample_weight=weights)
    assert auc_of(SCORES, LABELS, weights).value == pytest.approx(expected, abs=1e-12)
    exact = metrics.roc_curve(LABELS, OTHER, sample_weight=weights, drop_intermediate=False)[:2]
    roc = roc_curve(OTHER, LABELS, weights)
    points = np.stack([roc.false_positive, roc.true_positive], axis=1)
    assert 100 < len(points) <= 151
    assert points[[0, -1]].tolist() == [[0, 0], [1, 1]]
    assert np.abs(points[:, None] - np.transpose(exact)).max(axis=2).min(axis=1).max() < 1e-12


def test_errors_equal_plain_delong():
    wins = np.array([(np.sign(s[LABELS == 1, None] - s[LABELS == 0]) + 1) / 2 for s in (SCORES, OTHER)])
    covariance = np.cov(wins.mean(axis=2)) / wins.shape[1] + np.cov(wins.mean(axis=1)) / wins.shape[2]
    first = auc_of(SCORES, LABELS)
    second = auc_of(OTHER, LABELS)
    assert first.delong_error == pytest.approx(np.sqrt(covariance[0, 0]))
    expected = (wins[0].mean() - wins[1].mean(), np.sqrt([1, -1] @ covariance @ [1, -1]))
    assert paired_difference(first, second) == pytest.approx(expected)


@pytest.mark.parametrize("weights", [np.ones(900), WEIGHTS])
def test_poisson_errors_equal_numerical_propagation_through_histograms(weights):
    values, place = np.unique(SCORES, return_inverse=True)
    counts, variances = (
        np.concatenate([np.bincount(place, weights**power * (label == LABELS)) for label in (0, 1)])
        for power in (1, 2)
    )

    def figures(counts):
        false, true = (np.append(0, half[::-1].cumsum()) / half.sum() for half in counts.reshape(2, -1))
        return np.array([np.trapezoid(true, false), true[len(values) // 2]])

    slopes = (
        np.array([figures(counts + 1e-5 * unit) - figures(counts) for unit in np.eye(len(counts))]) / 1e-5
    )
    auc_error, true_error = np.sqrt(variances @ slopes**2)
    assert auc_of(SCORES, LABELS, weights).poisson_error == pytest.approx(auc_error, rel=1e-4)
    roc = roc_curve(SCORES, LABELS, weights)
    assert np.interp(figures(counts)[1], roc.true_positive, roc.true_positive_error) == pytest.approx(
        true_error, rel=1e-3
    )


def test_perfect_separation_is_not_certain():
    labels = np.arange(40) % 2
    auc = auc_of(labels + 0.0, labels)
    assert auc.value == 1
    assert auc.poisson_error > 0
    assert auc.delong_interval == pytest.approx((0.912, 1), abs=1e-3)


def test_auc_refuses_one_class_and_missing_scores():
    with pytest.raises(ValueError, match="both classes"):
        auc_of(SCORES, np.ones(900))
    with pytest.raises(ValueError, match="finite"):
        auc_of(SCORES * np.nan, LABELS)


def test_weights_match_the_spectra():
    weights = energy_matching_weights(STEEP_KEV, LABELS)
    assert metrics.roc_auc_score(LABELS, STEEP_KEV) < 0.2
    assert metrics.roc_auc_score(LABELS, STEEP_KEV, sample_weight=weights) == pytest.approx(0.5, abs=0.005)
    assert np.bincount(LABELS, weights) == pytest.approx(np.bincount(LABELS))
    assert energy_matching_weights(np.full(900, 3.0), LABELS) == pytest.approx(1)
    assert (energy_matching_weights(STEEP_KEV, np.ones(900)) == 1).all()


def test_spectra_that_do_not_overlap_give_a_useless_error_and_a_failed_check():
    energy_kev = FLAT_KEV + 4 * LABELS
    assert energy_matched_auc(SCORES, EnergyMatching.fit(energy_kev, LABELS)).delong_error > 0.1
    for scores in (SCORES, energy_kev):
        result = evaluate_bin({"llr": scores_of(scores)}, {}, LABELS, LABELS, energy_kev, Evaluation())
        (failed,) = (row for row in result.checks if not row["passed"])
        assert "hardly overlap" in failed["message"]


@pytest.mark.parametrize("passed", [0, 3, 20])
def test_binomial_interval_equals_scipy(passed):
    expected = stats.binomtest(passed, 20).proportion_ci(1 - 2 * stats.norm.sf(1))
    assert binomial_interval(passed, 20) == pytest.approx(tuple(expected))


def test_working_point_of_lnmt_keeps_low_scores():
    scores = np.concatenate([np.arange(10.0), np.arange(10.0) + 7])
    labels = np.repeat([1, 0], 10)
    row = working_point("lnmt", scores, labels, 0.9)
    assert (row["threshold"], row["acceptance"], row["leakage"]) == (8, 0.9, 0.2)
    assert row["quality_factor"] == pytest.approx(0.2 * 0.8 / 0.7**2)
    assert passes("lnmt", scores[:10], 8).sum() == 9
    assert passes("llr", scores[:10], 8).sum() == 2


def test_error_of_the_quality_factor_is_its_scatter():
    a, b = np.random.default_rng(2).normal([0.9, 0.3], [0.004, 0.003], (20_000, 2)).T
    assert quality_factor(0.9, 0.3, 0.004, 0.003)[1] == pytest.approx(
        np.std(b * (1 - b) / (a - b) ** 2), rel=0.02
    )
    assert np.isnan(quality_factor(0.5, 0.5, 0.1, 0.1)).all()


@pytest.mark.parametrize(
    ("scores", "control", "energy_kev", "failed"),
    [
        (scores_of(SCORES), OTHER, FLAT_KEV, []),
        (scores_of(SCORES, SCORES + LABELS), OTHER, FLAT_KEV, ["in_sample_excess"]),
        (scores_of(SCORES - 2 * STEEP_KEV), OTHER, STEEP_KEV, ["energy_dependence"]),
        (scores_of(SCORES), OTHER + LABELS[::-1], FLAT_KEV, ["shuffled_labels"]),
    ],
)
def test_each_check_fails_alone_on_its_fault(scores, control, energy_kev, failed):
    result = evaluate_bin({"llr": scores}, {"llr": control}, LABELS, LABELS[::-1], energy_kev, Evaluation())
    assert [row["check"] for row in result.checks if not row["passed"]] == failed


def test_the_control_catches_an_llr_that_scores_its_training_events():
    pulses, labels = simulated_bin(10, 15, 200, 200, seed=1, trace_ns=1000)
    shuffled = np.random.default_rng(1).permutation(labels)
    scores = cross_validated(pulses, shuffled, np.arange(400) % 5)
    for control, passed in ((scores["llr"].held_out, True), (scores["llr"].in_sample, False)):
        result = evaluate_bin(scores, {"llr": control}, labels, shuffled, pulses.energy_kev, Evaluation())
        assert [row["passed"] for row in result.checks if row["check"] == "shuffled_labels"] == [passed]


def test_summary_turns_lnmt_round_and_pairs_the_methods():
    scores = {"lnmt": scores_of(-SCORES), "llr": scores_of(OTHER), "lc": scores_of(SCORES)}
    result = evaluate_bin(scores, {}, LABELS, LABELS, FLAT_KEV, Evaluation())
    aucs = {(row["method"], row["evaluation"]): row["auc"] for row in result.auc}
    assert aucs.keys() == result.roc.keys()
    assert len(aucs) == 9
    assert aucs["lnmt", "held_out"] == pytest.approx(metrics.roc_auc_score(LABELS, SCORES))
    significance = {(row["method"], row["other"]): row["significance"] for row in result.differences}
    assert significance["lc", "lnmt"] == 0
    assert significance["lc", "llr"] == -significance["llr", "lnmt"] > 3
    assert [row["target_acceptance"] for row in result.working_points] == [0.5, 0.9] * 3


@pytest.mark.parametrize("size", [0.0, 0.3, 10.0])
def test_total_error_grows_with_training_noise_up_to_three_times_the_variance(size):
    jitter = size * np.random.default_rng(3).normal(size=(5, 900))
    scores = {"llr": FoldScores(OTHER, OTHER, np.zeros((0, 900)), jitter)}
    in_sample, *held_out = evaluate_bin(scores, {}, LABELS, LABELS, FLAT_KEV, Evaluation()).auc
    assert in_sample["total_error"] == pytest.approx(in_sample["delong_error"])
    for row in held_out:
        added = (row["total_error"] / row["delong_error"]) ** 2 - 1
        in_ranks = 6 / (np.pi * np.sqrt(3))  # how much more a small noise weighs in a Gaussian's ranks
        assert added == pytest.approx(min(in_ranks * 5 * 4 / 3 * size**2 / OTHER.var(), 2), rel=0.2)


def failures(scores, **options):
    result = evaluate_bin(scores, {}, LABELS, LABELS, FLAT_KEV, Evaluation(), folds=FOLDS, **options)
    return {(row["method"], row["check"]): row["message"] for row in result.checks if not row["passed"]}


def test_a_trained_method_that_prefers_electron_recoils_is_reported():
    found = failures({"lnmt": scores_of(-SCORES), "photon": scores_of(-OTHER)})
    assert found.keys() == {("photon", "below_chance"), ("photon", "below_simpler")}
    assert "Use lnMT instead" in found["photon", "below_simpler"]


def test_folds_that_disagree_on_the_direction_are_reported_although_they_average_to_one_half():
    torn = np.where(FOLDS < 2, -1.5, 1) * (SCORES - 0.5)
    assert failures({"photon": scores_of(torn)}).keys() == {("photon", "fold_direction")}
    nested = np.where((np.arange(5) == 3)[:, None] & (FOLDS == 1), -SCORES, SCORES)
    assert failures({"photon": FoldScores(SCORES, SCORES, nested)}).keys() == {("photon", "fold_direction")}


def test_scores_that_know_nothing_raise_no_alarm():
    for noise in np.random.default_rng(4).normal(size=(10, 3, 900)):
        assert not failures(dict(zip(("lnmt", "llr", "photon"), map(scores_of, noise), strict=True)))


def test_the_llr_may_trail_lnmt_by_some_hundredths_but_no_other_method():
    found = failures({"lnmt": scores_of(-SCORES), "llr": scores_of(OTHER), "photon": scores_of(OTHER)})
    assert 0.05 < auc_of(SCORES, LABELS).value - auc_of(OTHER, LABELS).value < 0.1
    assert found.keys() == {("photon", "below_simpler")}
    noise = np.random.default_rng(5).normal(size=900)
    assert ("llr", "below_simpler") in failures({"lnmt": scores_of(-SCORES), "llr": scores_of(noise)})


def test_where_nuclear_recoils_are_slower_lnmt_keeps_its_auc_and_is_cut_from_above():
    scores = {"lnmt": scores_of(SCORES), "llr": scores_of(SCORES + 1)}
    result = evaluate_bin(scores, {}, LABELS, LABELS, FLAT_KEV, Evaluation(), folds=FOLDS)
    auc = metrics.roc_auc_score(LABELS, SCORES)
    assert [row["auc"] for row in result.auc if row["evaluation"] == "held_out"] == pytest.approx(
        [1 - auc, auc]
    )
    assert all(row["passed"] for row in result.checks)
    (row,) = result.differences
    assert (row["difference"], row["lead"]) == pytest.approx((2 * auc - 1, 0))
    of_lnmt = result.working_points[0]
    of_llr = result.working_points[2]
    assert (of_lnmt["nuclear_side"], of_lnmt["leakage"]) == ("above", of_llr["leakage"])
    kept = passes("lnmt", SCORES[LABELS == 1], of_lnmt["threshold"], "above")
    assert kept.mean() == of_lnmt["acceptance"] > 2 * of_lnmt["leakage"]


def test_the_side_is_decided_by_all_bins_and_one_that_runs_against_it_is_reported():
    noise = np.random.default_rng(6).normal(size=900)
    assert nuclear_side("lnmt", [(noise, LABELS)]) == nuclear_side("lnmt", []) == "below"
    assert nuclear_side("lnmt", [(noise, LABELS), (SCORES, LABELS)]) == "above"
    assert nuclear_side("llr", [(-SCORES, LABELS)]) == "above"
    assert failures({"lnmt": scores_of(-SCORES)}, sides={"lnmt": "above"}).keys() == {
        ("lnmt", "below_chance")
    }


def test_a_method_that_repeats_another_is_named_as_such_and_printed_once():
    scores = {"photon": scores_of(SCORES), "svm": scores_of(SCORES, OTHER), "bdt": scores_of(OTHER)}
    rows = evaluate_bin(scores, {}, LABELS, LABELS, FLAT_KEV, Evaluation()).auc
    assert {(row["method"], row["evaluation"]): row["same_as"] for row in rows if row["same_as"]} == {
        ("svm", "held_out"): "photon",
        ("svm", "energy_matched"): "photon",
        ("bdt", "in_sample"): "svm",
    }
    table = auc_table([row | {"e_low_kev": 2, "e_high_kev": 5, "status": "ok"} for row in rows], "")
    assert re.search(r"± 0.\d+ +same as Photon +0.\d+ ± ", table.splitlines()[-1])


def test_only_the_excess_in_sample_is_a_note():
    result = evaluate_bin({"llr": scores_of(SCORES)}, {"llr": OTHER}, LABELS, LABELS, FLAT_KEV, Evaluation())
    assert {row["check"] for row in result.checks if row["severity"] != "warning"} == {"in_sample_excess"}


def test_the_value_alone_is_that_of_all_pairs_with_ties_counted_half():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=300)
    scores = np.round(rng.normal(labels), 1)
    pairs = np.sign(np.subtract.outer(scores[labels == 1], scores[labels == 0]))
    assert auc_value(scores, labels) == pytest.approx((pairs.mean() + 1) / 2, abs=1e-14)
