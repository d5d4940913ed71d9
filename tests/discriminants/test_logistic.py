"""The one logistic regression, against scikit-learn and against its own definition."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from naipsd.discriminants.logistic import fit_logistic, sigmoid


def sample(strength, events=500):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(events), rng.normal(size=(events, 3)) * [1, 10, 0.1]])
    labels = rng.random(events) < sigmoid(strength * design @ [0.3, 1, -0.1, 4])
    return design, labels, rng.uniform(0.1, 2, events)


@pytest.mark.parametrize("strength", [0, 1, 1000], ids=["alike", "overlapping", "apart"])
@pytest.mark.parametrize("ridge", [1e-3, 30.0, np.array([0.01, 1, 100, 0.5])])
def test_the_coefficients_are_those_of_scikit_learn(strength, ridge):
    design, labels, weights = sample(strength)
    # A penalty for each column is a penalty of one on rescaled columns.
    scale = 1 / np.sqrt(ridge)
    peer = LogisticRegression(C=1, fit_intercept=False, solver="newton-cholesky", tol=1e-13, max_iter=1000)
    peer.fit(design * scale, labels, sample_weight=weights)
    fit = fit_logistic(design, labels, ridge=ridge, weights=weights)
    np.testing.assert_allclose(fit.coefficients, peer.coef_[0] * scale, rtol=1e-6)
    np.testing.assert_allclose(fit.probability, peer.predict_proba(design * scale)[:, 1], atol=1e-7)


@pytest.mark.parametrize("shift", [0.5, 40.0], ids=["near", "so far that a full step overshoots"])
def test_an_offset_is_taken_out_of_the_coefficients(shift):
    design, labels, _ = sample(1)
    plain = fit_logistic(design, labels, ridge=1e-9)
    shifted = fit_logistic(design, labels, ridge=1e-9, offset=shift * design[:, 1])
    np.testing.assert_allclose(shifted.coefficients + shift * np.eye(4)[1], plain.coefficients, rtol=1e-6)


def test_the_information_is_the_curvature_of_the_loss():
    design, labels, weights = sample(1)
    fit = fit_logistic(design, labels, ridge=2.0, weights=weights)

    def loss(coefficients):
        probability = 1 / (1 + np.exp(-design @ coefficients))
        return -weights @ np.log(np.where(labels, probability, 1 - probability)) + coefficients @ coefficients

    step = np.array([1, -2, 0.3, 5]) * 1e-4
    assert fit.loss == pytest.approx(loss(fit.coefficients))
    assert loss(fit.coefficients + step) - fit.loss == pytest.approx(
        step @ fit.information @ step / 2, rel=1e-3
    )
