import numpy as np
import pytest
from paper_toys import cross_validated, pulses_of, simulated_bin

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.evaluation.crossfit import FoldScores, fit_folds, fit_stacked, score_folds
from naipsd.evaluation.folds import fold_of, shuffled_labels
from naipsd.settings.evaluation import Folds
from naipsd.settings.paper_methods import Llr

RUN = np.repeat(["run1", "run2"], 5000)
TIMESTAMP_NS = np.tile(2**55 + 747 * 1000 * np.arange(5000), 2)


def test_folds_are_even_and_follow_the_event():
    folds = fold_of(RUN, TIMESTAMP_NS, Folds())
    assert np.abs(np.bincount(folds) - 2000).max() < 140
    assert np.mean(folds[:5000] == folds[5000:]) == pytest.approx(0.2, abs=0.02)
    assert np.mean(folds == fold_of(RUN, TIMESTAMP_NS, Folds(seed=1))) == pytest.approx(0.2, abs=0.02)
    rows = np.arange(9999, 6000, -3)
    assert np.array_equal(fold_of(RUN[rows].astype(object), TIMESTAMP_NS[rows], Folds()), folds[rows])
    assert len(fold_of(RUN[:0], TIMESTAMP_NS[:0], Folds())) == 0


def test_folds_stay_the_same_between_releases():
    assert fold_of(np.array(["a"] * 10), np.arange(10), Folds()).tolist() == [3, 1, 0, 4, 1, 1, 4, 4, 0, 1]


def test_shuffle_keeps_counts_forgets_labels_and_ignores_row_order():
    labels = (RUN == "run1").astype(np.int8)
    shuffled = shuffled_labels(labels, RUN, TIMESTAMP_NS, 0)
    assert shuffled.sum() == labels.sum()
    for other in (labels, fold_of(RUN, TIMESTAMP_NS, Folds())):
        assert abs(np.corrcoef(shuffled, other)[0, 1]) < 0.035
    rows = np.random.default_rng(1).permutation(len(labels))
    assert np.array_equal(shuffled_labels(labels[rows], RUN[rows], TIMESTAMP_NS[rows], 0), shuffled[rows])


class Witness:
    """Its score has a bit set for each fold whose labels reached it, directly or through its input."""

    def __init__(self, seen):
        self.seen = seen

    @classmethod
    def fit(cls, pulses, labels, settings):
        return cls(np.bitwise_or.reduce(1 << labels | cls(0).score(pulses).astype(int)))

    def score(self, pulses):
        return (pulses.variables.get("input", np.zeros(len(pulses))).astype(int) | self.seen).astype(float)


def test_each_score_comes_from_exactly_the_other_folds():
    folds = np.arange(12) % 4
    pulses = pulses_of(np.zeros((12, 1)))
    others = 15 & ~(1 << folds)
    models = fit_folds(Witness, pulses, folds, folds, 4, None, nested=True)
    scores = score_folds(models, pulses, folds, 4)
    assert len(models) == 1 + 4 + 6
    assert np.array_equal(scores.nested, [others & ~(1 << k) for k in range(4)])
    assert np.array_equal(scores[2:5].nested, scores.nested[:, 2:5])
    model, stacked = fit_stacked(Witness, pulses, {"input": scores}, folds, folds, 4, None)
    assert model.seen == 15
    for each in (scores, stacked):
        assert np.array_equal(each.held_out, others)
        assert (each.in_sample == 15).all()


def test_stacking_refuses_scores_that_are_not_nested():
    folds = np.arange(6) % 3
    pulses = pulses_of(np.zeros((6, 1)))
    scores = score_folds(fit_folds(Witness, pulses, folds, folds, 3, None, nested=False), pulses, folds, 3)
    assert isinstance(scores, FoldScores)
    with pytest.raises(ValueError, match="must be nested"):
        fit_stacked(Witness, pulses, {"input": scores}, folds, folds, 3, None)


def test_changing_a_label_leaves_the_held_out_scores_of_its_fold():
    pulses, labels = simulated_bin(35, 40, 250, 250, seed=1, trace_ns=600)
    folds = np.arange(len(labels)) % 5
    before = cross_validated(pulses, labels, folds)
    for event in (0, 123):
        after = cross_validated(pulses, labels ^ (np.arange(len(labels)) == event), folds)
        same_fold = folds == folds[event]
        for name in ("llr", "lc"):
            assert np.array_equal(after[name].held_out[same_fold], before[name].held_out[same_fold])
            assert (after[name].held_out[~same_fold] != before[name].held_out[~same_fold]).all()
            assert after[name].in_sample[event] != before[name].in_sample[event]


def test_threads_do_not_change_the_models():
    pulses, labels = simulated_bin(35, 40, 200, 200, seed=2, trace_ns=600)
    folds = np.arange(len(labels)) % 3
    one, three = (
        score_folds(
            fit_folds(LikelihoodRatio, pulses, labels, folds, 3, Llr(), nested=True, threads=n),
            pulses,
            folds,
            3,
        )
        for n in (1, 3)
    )
    assert np.array_equal(one.nested, three.nested)


def test_a_class_in_one_fold_and_an_empty_fold_give_finite_scores():
    pulses, labels = simulated_bin(2, 5, 20, 20, seed=3, trace_ns=600)
    folds = np.where(labels == 1, 0, 1 + np.arange(40) % 3)
    for scores in cross_validated(pulses, labels, folds).values():
        assert all(np.isfinite(values).all() for values in vars(scores).values())
