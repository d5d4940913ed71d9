"""No change of the pulse shape may pass for nuclear recoils. The toys are of photoelectron times."""

from dataclasses import replace

import numpy as np
import pytest
import search_toys as toys
from scipy.optimize import minimize
from scipy.stats import norm, poisson
from search_toys import Detector, drifting_search, fitted, search_run, trained, true_nuclear

from naipsd.core.table import join
from naipsd.search.decay_time import CHANGES, ChangeProfile, RunState, score_per_change
from naipsd.search.joint_fit import OUT_OF_RANGE, JointFit
from naipsd.search.newton import bounded_newton_step
from naipsd.search.templates import ScoreTemplate

WARM = Detector(decay_time=0.96)


@pytest.fixture(scope="module")
def model():
    return trained(np.random.default_rng(0), per_class=20_000)


def significances(fit):
    return [each.mixture.significance for each in fit.fits()]


def blind_to_the_change(fit):
    bins = [data._replace(likelihood=replace(data.likelihood, sigma_per_change=0.0)) for data in fit.bins]
    return JointFit(bins)


def test_a_shifted_template_is_that_of_shifted_normal_scores():
    edges = np.array([-np.inf, -1, 0, 0.5, 2, np.inf])
    template = ScoreTemplate(np.diff(norm.cdf(edges)), np.zeros(5))
    np.testing.assert_allclose(template.shifted(0.7).cells, np.diff(norm.cdf(edges, loc=0.7)))


def test_the_slope_foretells_how_far_the_scores_move(model):
    steady, warm = (search_run(np.random.default_rng(1), 60_000, each) for each in (None, WARM))
    for bin_ in model.bins[1:]:
        before, after = (toys.within(run, bin_.low_kev, bin_.high_kev) for run in (steady, warm))
        change = after["lnmt"].mean() - before["lnmt"].mean()
        moved = after["photon"].mean() - before["photon"].mean()
        assert moved == pytest.approx(change * score_per_change(bin_.held_out, "photon"), rel=0.25)


@pytest.mark.parametrize("method", ["lnmt", "photon"])
def test_a_warm_run_of_gamma_rays_is_no_signal_and_would_otherwise_be_one(model, method):
    run = search_run(np.random.default_rng(2), 20_000, WARM)
    fit = fitted(model, run, method=method)
    steady = search_run(np.random.default_rng(3), 60_000)
    assert fit.change.value == pytest.approx(run["lnmt"].mean() - steady["lnmt"].mean(), abs=0.005)
    assert [(each.status, each.is_signal) for each in fit.fits()] == [("ok", False)] * 4
    assert max(significances(blind_to_the_change(fit))) > 3


@pytest.mark.parametrize("control", [True, False])
def test_a_true_tenth_is_found_in_a_warm_run(control):
    rng = np.random.default_rng(4)
    run = search_run(rng, 20_000, WARM, nuclear=0.1)
    fits = fitted(trained(rng, 20_000, control=control), run).fits()
    assert fits[-1].is_signal
    for each, true in zip(fits, true_nuclear(run), strict=True):
        assert each.mixture.nuclear == pytest.approx(true, abs=1.25 * (each.mixture.high - each.mixture.low))


def test_a_change_that_cannot_be_measured_is_assumed_and_widens_the_interval(model):
    run = search_run(np.random.default_rng(5), 1000, WARM)
    faint = JointFit(fitted(model, run).bins[:1])
    (row,) = (each.to_row() for each in faint.fits())
    assert (row["decay_time"], row["result"]) == ("assumed", "limit")
    assert row["nuclear_limit"] > 1.5 * fitted(model, run).fits()[0].mixture.limit


def test_a_change_beyond_the_fits_range_is_no_signal(model):
    fits = fitted(model, search_run(np.random.default_rng(6), 5000, Detector(decay_time=1.18))).fits()
    assert {each.status for each in fits} == {OUT_OF_RANGE}


@pytest.mark.parametrize("top_kev", [3, toys.TOP_KEV])
def test_events_faster_than_nuclear_recoils_are_no_signal(model, top_kev):
    rng = np.random.default_rng(7)
    count = round(0.07 * 20_000 * (top_kev - 0.7) / (toys.TOP_KEV - 0.7))
    run = join([search_run(rng, 20_000), toys.events(rng, np.full(count, toys.SURFACE), top_kev=top_kev)])
    fits = fitted(model, run).fits()
    assert not any(each.is_signal for each in fits)
    assert fits[1].mixture.fast > 0.03 * fits[1].counts.sum()


def test_less_afterglow_than_in_the_tagged_runs_is_no_signal_and_would_otherwise_be_one():
    rng = np.random.default_rng(8)
    glowing = trained(rng, 20_000, Detector(afterglow_hz=5e5))
    run = search_run(rng, 30_000)
    fit = fitted(glowing, run, RunState(extra_afterglow_hz=-5e5), "lnmt")
    assert abs(fit.change.value) < 0.005
    assert max(significances(fit)) < 2.5
    assert max(significances(fitted(glowing, run, method="lnmt"))) > 3


@pytest.mark.parametrize("method", ["lnmt", "photon"])
def test_templates_follow_a_loss_of_light(model, method):
    run = search_run(np.random.default_rng(10), 60_000, Detector(light=0.85))
    fit = fitted(model, run, RunState(log_light=np.log(0.85)), method)
    assert [(each.status, each.is_signal) for each in fit.fits()] == [("ok", False)] * 4
    assert abs(fit.change.value) < 0.006
    unaware = fitted(model, run, method=method)
    assert sum(each.mixture.chi2 for each in fit.fits()) < sum(each.mixture.chi2 for each in unaware.fits())


def test_a_systematic_error_adds_in_quadrature():
    widened = ChangeProfile(((CHANGES - 0.01) / 0.012) ** 2).widened(0.016).estimate()
    assert widened == pytest.approx((0.01, 0.02), abs=2e-4)


def test_a_bounded_step_runs_downhill_and_repeated_reaches_scipys_minimum():
    rng = np.random.default_rng(9)
    for _ in range(20):
        root = rng.normal(size=(6, 4))
        curvature, slope = root.T @ root, 3 * rng.normal(size=4)

        def value(x, curvature=curvature, slope=slope):
            return slope @ x + x @ curvature @ x / 2

        x = np.full(4, 0.5)
        for _ in range(6):
            step = bounded_newton_step((slope + curvature @ x)[None], curvature[None], -x[None], 1 - x[None])
            assert value(x + step[0]) <= value(x) + 1e-12
            x = x + step[0]
        assert value(x) == pytest.approx(minimize(value, np.full(4, 0.5), bounds=[(0, 1)] * 4).fun, abs=1e-6)


def toy_searches(nuclear):
    """For each bin of 200 searches, each with new tagged runs: whether it is a signal, and covers."""
    rng = np.random.default_rng(22)
    recoils = 8 * 500 * toys.KEPT * np.diff(toys.EDGES_KEV) / (toys.TOP_KEV - 0.7)
    outcomes = []
    for _ in range(200):
        fits = fitted(trained(rng), *drifting_search(rng, runs=8, count=500, nuclear=nuclear)).fits()
        for fit, true in zip(fits, nuclear * recoils, strict=True):
            outcomes.append((fit.is_signal, fit.mixture.low <= true <= fit.mixture.high))
    return np.array(outcomes).T


@pytest.mark.slow
def test_searches_whose_detector_drifts_give_no_signal_and_cover():
    signals, covered = toy_searches(nuclear=0.0)
    assert signals.sum() <= poisson.ppf(0.99, len(signals) * norm.sf(3))
    assert 0.62 <= covered.mean() <= 0.74


@pytest.mark.slow
def test_a_tenth_is_covered_while_the_detector_drifts():
    _, covered = toy_searches(nuclear=0.1)
    assert 0.62 <= covered.mean() <= 0.74
