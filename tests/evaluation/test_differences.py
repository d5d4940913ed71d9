"""The scatter of training in the difference of two AUCs. test_coverage.py measures the whole."""

import numpy as np
import pytest

from naipsd.evaluation.auc import auc_of, paired_difference
from naipsd.evaluation.differences import AngleBootstrap, MethodAuc, auc_shifts, method_difference

LABELS = np.arange(2000) % 2
FOLDS = np.arange(2000) % 5
FIRST, SECOND, THIRD = np.random.default_rng(1).normal(LABELS, size=(3, 2000))


def fixed(scores):
    return MethodAuc(auc_of(scores, LABELS), shifts=0.0)


def test_fixed_scores_keep_delongs_error():
    expected = paired_difference(auc_of(FIRST, LABELS), auc_of(SECOND, LABELS))
    assert method_difference(fixed(FIRST), fixed(SECOND)) == pytest.approx(expected)


def test_the_shifts_give_the_jackknife_variance_of_the_models_aucs():
    separations = np.array([0.9, 1.1, 1.0, 0.95, 1.05])
    by_model = FIRST + (separations[:, None] - 1) * LABELS
    trained_on_event = np.arange(5)[:, None] != FOLDS
    jitter = np.where(trained_on_event, by_model - by_model.mean(axis=0, where=trained_on_event), 0)
    model_aucs = [auc_of(scores, LABELS).value for scores in by_model]
    jackknife_variance = 4 * np.var(model_aucs)
    assert np.sum(auc_shifts(FIRST, jitter, LABELS) ** 2) == pytest.approx(jackknife_variance, rel=0.1)


def test_with_one_clear_maximum_the_bootstrap_gives_delongs_error():
    bootstrap = AngleBootstrap.of(FIRST, SECOND, LABELS, FOLDS)
    other = auc_of(THIRD, LABELS)
    _, expected = paired_difference(auc_of(FIRST + SECOND, LABELS), other)
    assert np.sqrt(bootstrap.variance_of_difference(other)) == pytest.approx(expected, rel=0.1)


def test_neither_the_order_nor_the_sign_changes_the_error():
    bootstrap = AngleBootstrap.of(FIRST, SECOND, LABELS, FOLDS)
    lc = MethodAuc(auc_of(FIRST + SECOND, LABELS), np.array([0.01, -0.01, 0, 0, 0]), bootstrap)
    difference, error = method_difference(lc, fixed(FIRST))
    assert method_difference(fixed(FIRST), lc) == pytest.approx((-difference, error))
    assert method_difference(lc.flipped(), fixed(-FIRST)) == pytest.approx((-difference, error))


@pytest.mark.parametrize(
    ("lnmt", "llr", "folds"),
    [
        (0 * FIRST, SECOND, FOLDS),
        (FIRST, 0 * FIRST + 0.1, FOLDS),
        (FIRST, 3 * FIRST, FOLDS),
        (FIRST, SECOND, 0 * FOLDS),
    ],
)
def test_there_is_no_bootstrap_without_an_angle_to_choose(lnmt, llr, folds):
    assert AngleBootstrap.of(lnmt, llr, LABELS, folds) is None
