"""Whether runs agree, on toy counts."""

import numpy as np
import pytest

from naipsd.core.warn import noting_warnings
from naipsd.model.tables import NOISY, POOR_FIT, _warn_of_failed_fits
from naipsd.search.consistency import compare_passing, compare_rates
from naipsd.search.tally import ALL_RUNS, crowds_the_cut, noise_score_counts


def differing(rng, expected, days):
    live_s = rng.uniform(0.5, 1.5, len(days))
    return np.flatnonzero(compare_rates(rng.poisson(expected * live_s), live_s, days).differs).tolist()


@pytest.mark.parametrize("events", [0.01, 3, 50, 1e6])
def test_steady_runs_agree(events):
    rng = np.random.default_rng(0)
    assert not any(differing(rng, events, np.arange(60.0)) for _ in range(100))


def test_years_of_decaying_backgrounds_and_a_modulation_agree():
    rng = np.random.default_rng(1)
    days = 7.0 * np.arange(200)
    background = 1 + 2 * 0.5 ** (days / 59) + 0.5 * 0.5 ** (days / 950)
    expected = 1e6 * background * (1 + 0.01 * np.cos(2 * np.pi * days / 365.25))
    assert differing(rng, expected, days) == []
    expected[[20, 150]] *= [1.05, 0.95]
    assert differing(rng, expected, days) == [20, 150]


@pytest.mark.parametrize(("run", "factor"), [(0, 1.6), (0, 0.7), (3, 1.3), (5, 1.3), (5, 0.6), (2, 0)])
def test_the_one_run_that_differs_is_named(run, factor):
    expected = np.where(np.arange(6) == run, 2000 * factor, 2000)
    assert differing(np.random.default_rng(2), expected, np.arange(6.0)) == [run]


def test_two_runs_that_differ_are_both_named_and_one_without_live_time_is_not():
    agreement = compare_rates(np.array([1000, 5, 1400]), np.array([1, np.nan, 1]), np.arange(3.0))
    assert agreement.differs.tolist() == [True, False, True]


def test_the_passing_fraction_may_follow_the_spectrum_and_the_background_but_may_not_jump():
    rng = np.random.default_rng(3)
    background = 1e5 * (1 + 2 * 0.5 ** (np.arange(40)[:, None] / [10, 3]))
    nuclear = 2e4
    events = rng.poisson(background + nuclear)
    fraction = (background * [0.3, 0.05] + nuclear * 0.5) / (background + nuclear)
    trend_hz = (background + nuclear).sum(axis=1)
    assert not compare_passing(rng.binomial(events, fraction), events, trend_hz).differs.any()
    fraction[17] *= 1.1
    differs = compare_passing(rng.binomial(events, fraction), events, trend_hz).differs
    assert np.flatnonzero(differs).tolist() == [17]


@pytest.mark.parametrize("fraction", [0.0, 0.02, 0.5, 1.0])
def test_tiny_runs_pass_a_cut_alike(fraction):
    rng = np.random.default_rng(4)
    for _ in range(50):
        events = rng.poisson(2, (60, 3))
        assert not compare_passing(rng.binomial(events, fraction), events, np.full(60, np.nan)).differs.any()


def test_the_noise_scores_of_many_tiny_runs_seldom_crowd_the_cut():
    rng = np.random.default_rng(5)
    tagged = rng.lognormal(-0.7, 0.3, 1000)
    runs = [noise_score_counts(rng.lognormal(-0.65, 0.3, 30)) for _ in range(3000)]
    assert sum(crowds_the_cut(counts, tagged) for counts in runs) > 0
    assert sum(crowds_the_cut(counts, tagged, runs=3000) for counts in runs) == 0


@pytest.mark.filterwarnings("ignore::naipsd.DataWarning")
@pytest.mark.parametrize(
    ("run", "status", "p_value", "warned"),
    [(7, NOISY, 0.5, False), (7, POOR_FIT, 5e-5, False), (7, POOR_FIT, 1e-7, True), (60, NOISY, 0.5, True)],
)
def test_among_sixty_runs_only_the_sum_or_a_clear_misfit_is_warned_of(run, status, p_value, warned):
    good = {"method": "photon", "e_low_kev": 2, "e_high_kev": 3, "status": "ok", "p_value": 0.5}
    rows = [good | {"run": name} for name in [*map(str, range(60)), ALL_RUNS]]
    rows[run] |= {"status": status, "p_value": p_value}
    with noting_warnings() as texts:
        _warn_of_failed_fits(rows)
    assert bool(texts) == warned
