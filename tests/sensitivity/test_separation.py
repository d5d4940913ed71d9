"""What the tagged sample's scores are worth, and that noise is worth nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from sensitivity_toys import gaussian_sample

from naipsd.sensitivity.separation import Sample, separations


def chi2_in_bins(auc, electron):
    """Of Gaussian scores, in bins with these fractions of electron recoils."""
    edges = ndtri(np.r_[0, np.cumsum(electron)[:-1], 1])
    return np.sum((np.diff(ndtr(edges - np.sqrt(2) * ndtri(auc))) - electron) ** 2 / electron)


@pytest.mark.parametrize(("auc", "gain"), [(0.597, 1.062), (0.7, 1.317), (0.8, 2.031)])
def test_gaussian_scores_give_the_tabulated_gain(auc, gain):
    (found,) = separations([gaussian_sample(auc, 200_000, 200_000, np.random.default_rng(0))])
    assert np.sqrt(1 + found.chi2) == pytest.approx(gain, rel=0.03)


def test_a_small_sample_is_unbiased_and_knows_its_error():
    rng = np.random.default_rng(0)
    found = [separations([gaussian_sample(0.75, 300, 200, rng)])[0] for _ in range(300)]
    chi2 = np.array([each.chi2 for each in found])
    assert chi2.mean() == pytest.approx(chi2_in_bins(0.75, found[0].electron), rel=0.06)
    errors = [np.std(np.log1p(each.chi2_replicas)) for each in found]
    assert np.median(errors) == pytest.approx(np.std(np.log1p(chi2)), rel=0.2)


@pytest.mark.parametrize("events", [20, 200])
def test_one_pulse_shape_separates_nothing_even_with_the_scatter_of_training(events):
    rng = np.random.default_rng(events)
    faked = 0
    for _ in range(100):
        # Cross-validation moves the AUC by about as much again as sampling does.
        aucs = 0.5 + rng.normal(0, np.sqrt(1 / 6 / events), 3)
        found = separations([gaussian_sample(auc, events, events, rng) for auc in aucs])
        faked += any(each.chi2 > 0 for each in found)
    assert faked <= 2


def test_a_score_on_the_wrong_side_is_an_artefact_of_training():
    sample = gaussian_sample(0.8, 1000, 1000, np.random.default_rng(0))
    mirrored = [replace(sample, scores=-sample.scores)]
    assert separations([sample])[0].chi2 > 1
    assert separations(mirrored)[0].chi2 == 0


def test_an_impure_sample_gives_the_separation_of_a_pure_one():
    rng = np.random.default_rng(0)
    (found,) = separations([gaussian_sample(0.75, 50_000, 5000, rng, purity=0.6)])
    assert found.chi2 == pytest.approx(chi2_in_bins(0.75, found.electron), rel=0.12)


def test_tied_and_fully_separated_scores_stay_finite():
    nuclear = np.arange(400) < 200
    ones = np.ones(400)
    constant, split = separations([Sample(ones, nuclear, ones), Sample(1.0 * nuclear, nuclear, ones)])
    assert constant.chi2 == 0
    assert 10 < split.chi2 < 20  # the last bin holds at least ten electron recoils
    assert np.isfinite(split.shift_overlap)
