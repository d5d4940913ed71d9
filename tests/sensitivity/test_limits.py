"""Limits against closed forms, pyhf, exact Poisson sums and toys."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

from naipsd.sensitivity.limits import Counts, false_signal, gaussian_limit, rate_limit
from naipsd.sensitivity.separation import Separation

ELECTRON = np.array([0.4, 0.3, 0.2, 0.1])
CONTRAST = ELECTRON[::-1] - ELECTRON
CHI2 = np.sum(CONTRAST**2 / ELECTRON)


def counts_of(background, error=0.0, calibration=1e12, signal=1.0, nuclear_like=None):
    background = np.atleast_1d(background).astype(float)
    signal = np.atleast_2d(signal).astype(float)
    ones = np.ones(len(background))
    nuclear_like = signal if nuclear_like is None else np.atleast_2d(nuclear_like)
    return Counts(signal, nuclear_like, background, error * ones, calibration * ones)


def limit_of(counts, strength=1.0):
    energies = len(counts.background)
    return rate_limit(counts, np.tile(ELECTRON, (energies, 1)), np.tile(strength * CONTRAST, (energies, 1)))[
        0
    ]


@pytest.mark.parametrize(
    ("strength", "error", "calibration", "gaussian", "by_pyhf"),
    [
        (0, 0, 1e12, 164.5, 165.4),
        (1, 0, 1e12, 110.7, 112.0),
        (1, np.inf, 1e12, 149.6, 151.2),
        (1, np.inf, 5000, 259.2, 253.4),
    ],
)
def test_the_tabulated_cases(strength, error, calibration, gaussian, by_pyhf):
    counts = counts_of(1e4, error, calibration)
    assert gaussian_limit(counts, np.array([strength * CHI2]), False)[0] == pytest.approx(gaussian, rel=1e-3)
    assert limit_of(counts, strength) == pytest.approx(by_pyhf, rel=3e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_against_pyhf_with_two_energies_uncertain_backgrounds_and_blind_iodine():
    import pyhf

    def sample(name, events, *factors):
        modifiers = [{"name": factor, "type": "normfactor", "data": None} for factor in factors]
        return {"name": name, "data": list(events), "modifiers": modifiers}

    counts = counts_of([900, 2500], np.array([60, 100]), 1500, [3, 1], [2, 0.5])
    channels = []
    for at, background in enumerate(counts.background):
        signal = counts.signal[0, at] * ELECTRON + counts.nuclear_like[0, at] * CONTRAST
        prior = (background / counts.background_error[at]) ** 2
        # Each score bin's background is free. The control sample shows their ratios, and the prior their sum.
        parts = {f"er{at}_{score}": fractions for score, fractions in enumerate(np.diag(ELECTRON))}
        samples = {
            "search": [sample(name, background * fractions, name) for name, fractions in parts.items()],
            "control": [
                sample(name, 1500 * fractions, name, f"size{at}") for name, fractions in parts.items()
            ],
            "prior": [sample(name, [prior * fractions.sum()], name) for name, fractions in parts.items()],
        }
        samples["search"].append(sample("wimp", signal, "mu"))
        channels += [{"name": f"{name}{at}", "samples": parts} for name, parts in samples.items()]
    model = pyhf.Model({"channels": channels}, poi_name="mu")
    start = model.config.suggested_init()
    start[model.config.poi_index] = 0
    seen = model.expected_data(start)
    bounds = [(0, 200) if place == model.config.poi_index else (0.2, 3) for place in range(len(start))]
    ours = limit_of(counts)
    cls = [
        float(pyhf.infer.hypotest(ours * factor, seen, model, par_bounds=bounds)) for factor in (0.98, 1.02)
    ]
    assert cls[0] > 0.1 > cls[1]


@pytest.mark.parametrize("background", [1e-6, 0.5, 3, 20, 300])
def test_few_counted_events_give_the_exact_poisson_limit(background):
    median = poisson.median(background)
    exact = brentq(
        lambda size: poisson.cdf(median, background + size) / poisson.cdf(median, background) - 0.1, 0, 99
    )
    assert limit_of(counts_of(background), 0) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("background", [[1, 2], [5, 1], [0.3, 2000]])
def test_few_events_with_pulse_shape_agree_with_toys(background):
    counts = counts_of(background, signal=[1, 0.5] if background[1] < 100 else [1, 20])
    without = np.outer(background, ELECTRON).ravel()
    shape = np.outer(counts.signal, ELECTRON + CONTRAST).ravel()

    def cls(size):
        rng = np.random.default_rng(1)
        weights = np.log1p(size * shape / without)
        null, signal = (
            rng.poisson(mean, (60_000, 8)) @ weights for mean in (without, without + size * shape)
        )
        median = np.median(null) + 1e-9
        return np.mean(signal <= median) / np.mean(null <= median)

    ours = limit_of(counts)
    assert cls(0.96 * ours) > 0.1 > cls(1.04 * ours)


def test_without_pulse_shape_a_free_background_leaves_all_counts_to_the_signal():
    assert limit_of(counts_of([1e4, 1e4], np.inf, 1e5, [1, 0.2]), 0) == pytest.approx(1e4 + 165.4, rel=1e-3)


@pytest.mark.parametrize("background", [1e-8, 1e11])
@pytest.mark.parametrize("error", [0, 0.05, np.inf])
@pytest.mark.parametrize("calibration", [1, 1e12])
def test_pulse_shape_never_costs_and_every_limit_is_found(background, error, calibration):
    counts = counts_of([background, background], error * background, calibration, [1, 1e-3])
    assert 2.2 < limit_of(counts) <= 1.001 * limit_of(counts, 0) < np.inf


def test_no_signal_has_no_limit():
    assert limit_of(counts_of(100, signal=0)) == np.inf


@pytest.mark.parametrize(
    ("rate_dru", "kg_years", "width_kev", "error_dru"),
    [(2.736, 349.4, 5, 0.00293), (2.598, 357.5, 4, 0.00315), (0.72, 125, 5, 0.00251)],
)
def test_published_errors_of_the_modulation(rate_dru, kg_years, width_kev, error_dru):
    exposure = kg_years * 365.25 * width_kev
    limit = gaussian_limit(counts_of(rate_dru * exposure, signal=exposure), np.zeros(1), True)[0]
    assert limit / 1.645 == pytest.approx(error_dru, rel=3e-3)


def test_a_shift_of_gaussian_scores_fakes_the_signal_that_theory_gives():
    from scipy.special import ndtr

    edges = np.r_[-np.inf, np.linspace(-4, 5, 200), np.inf]
    apart = 0.7
    electron = np.diff(ndtr(edges))
    separation = Separation(electron, np.diff(ndtr(edges - apart)) - electron, np.zeros(1))
    chi2 = np.array([separation.chi2])
    overlap = np.array([separation.shift_overlap])
    expected = 1e4 * apart / np.expm1(apart**2)
    assert false_signal(counts_of(1e4, np.inf), chi2, overlap, False)[0] == pytest.approx(expected, rel=2e-3)
