import numpy as np
import pytest
from scipy import optimize, special, stats

from naipsd.discriminants.llr.shape_fits import EMG, VOIGT, fit_shape, shape_curves

CENTRES = np.arange(24) + 0.5


def plain_curve(shape, centre, width, tail):
    if shape == EMG:
        return stats.exponnorm.pdf(CENTRES, tail / width, centre, width)
    return special.voigt_profile(CENTRES - centre, width, tail)


@pytest.mark.parametrize("shape", [EMG, VOIGT])
def test_curves_equal_scipy(shape):
    rng = np.random.default_rng(1)
    width = 10 ** rng.uniform(-1, 1.3, 200)
    parameters = np.stack([rng.uniform(0, 24, 200), width, width * 10 ** rng.uniform(-1.6, 2, 200)], axis=1)
    expected = np.array([plain_curve(shape, *row) for row in parameters])
    curves = shape_curves(np.full(200, shape), parameters, 24)
    np.testing.assert_allclose(curves, expected / expected.sum(axis=1, keepdims=True), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(("shape", "truth"), [(EMG, (3.0, 1.2, 4.0)), (VOIGT, (10.0, 2.5, 1.0))])
def test_fits_find_the_truth_and_the_minimum_of_curve_fit(shape, truth):
    counts = np.random.default_rng(2).poisson(np.outer([1e7, *[500] * 10], plain_curve(shape, *truth)))
    parameters, chi2 = fit_shape(shape, counts)
    np.testing.assert_allclose(parameters[0], truth, rtol=0.01)

    def model(_, area, *rest):
        return area * plain_curve(shape, *rest)

    for count, ours, our_chi2 in zip(counts, parameters, chi2, strict=True):
        sigma = np.sqrt(count.clip(1))
        best, _ = optimize.curve_fit(model, CENTRES, count, [count.sum(), *truth], sigma, bounds=(0, np.inf))
        assert our_chi2 <= 1.01 * (((model(0, *best) - count) / sigma) ** 2).sum()
        unit = plain_curve(shape, *ours) / sigma
        _, (recomputed,), *_ = np.linalg.lstsq(unit[:, None], count / sigma)
        assert our_chi2 == pytest.approx(recomputed, rel=1e-3)


@pytest.mark.parametrize("shape", [EMG, VOIGT])
def test_awkward_histograms_give_finite_curves_and_an_empty_one_fails(shape):
    rng = np.random.default_rng(3)
    counts = np.vstack(
        [np.zeros(24), 1e6 * np.eye(24), np.full(24, 7), rng.poisson(rng.pareto(0.7, (300, 24)))]
    )
    parameters, chi2 = fit_shape(shape, counts)
    assert chi2[0] == np.inf
    assert np.isfinite(chi2[1:]).all()
    assert np.isfinite(shape_curves(np.full(len(counts), shape), parameters, 24)).all()
