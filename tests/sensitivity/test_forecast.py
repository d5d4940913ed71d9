"""The table of limits, for crystals with Gaussian scores."""

import re
from dataclasses import replace

import numpy as np
import pytest
from figures import checking_layouts
from scipy.stats import norm
from sensitivity_toys import BINS_KEV, pick, toy_detector, toy_forecast

from naipsd import DataWarning
from naipsd.plots.gallery import open_gallery
from naipsd.report.page import render
from naipsd.report.sensitivity_page import draw, page_content
from naipsd.sensitivity.detector import Efficiency
from naipsd.sensitivity.rates import recoil_rate

pytestmark = pytest.mark.filterwarnings("error")
HEAVY = {"mass_gev": 50, "interaction": "si"}


@pytest.fixture(scope="module")
def rows():
    return toy_forecast(toy_detector(0.75)).limits()


def limit(detector, method="photon", modulation=True, pe_per_kev=None, **changes):
    forecast = toy_forecast(detector, **changes)
    return forecast.search(forecast.signals([50]), pe_per_kev).limits(method, modulation)


def test_a_limit_without_pulse_shape_against_a_plain_integral():
    recoil_kev = np.arange(0.05, 300, 0.1)
    edges = np.arange(2, 20.01, 0.25)
    signal = 0
    for nucleus, mass_fraction, factor in (("Na-23", 23 / 150, 0.3), ("I-127", 127 / 150, 0.09)):
        light = factor * recoil_kev[:, None]
        seen = np.diff(norm.cdf(edges, light, 0.448 * np.sqrt(light) + 0.0091 * light))
        signal += 0.8 * mass_fraction * 0.1 * recoil_rate(nucleus, recoil_kev, modulation=True) @ seen
    expected = 1.645e-41 / np.sqrt(50 * 2.5 * 365.25 * np.sum(signal**2 / (2 * 0.72 * 0.9 * 0.25)))
    detector = toy_detector(0.75, efficiency=Efficiency(nuclear=0.8, electron=0.9))
    found = limit(detector, "none", resolution="dama", sodium_quenching="dama", iodine_quenching="DAMA")
    assert found.limit_cm2[0] == pytest.approx(expected, rel=0.01, abs=0)


def test_every_combination_has_one_row(rows):
    keys = {tuple(row[key] for key in ("mass_gev", "interaction", "analysis", "method")) for row in rows}
    assert len(keys) == len(rows) == 3 * 3 * 2 * 2
    assert all(
        0 < row["limit_cm2"] < np.inf and 0.999 < row["iodine_blind_gain"] <= row["gain"] for row in rows
    )


def test_a_heavy_wimp_gains_through_iodine_and_a_light_one_through_sodium(rows):
    heavy, light = (
        pick(rows, **HEAVY | {"mass_gev": mass}, analysis="modulation", method="photon") for mass in (50, 10)
    )
    assert heavy["iodine_share"] > 0.85
    assert heavy["iodine_blind_gain"] < 1.03 < 1.3 < heavy["gain"]
    assert light["iodine_share"] < 0.2
    assert light["iodine_blind_gain"] > 1.3


def test_pulse_shape_is_worth_most_where_the_background_is_unknown(rows):
    row = pick(rows, **HEAVY, analysis="rate", method="photon")
    assert row["free_background_gain"] > 30 * row["gain"]
    assert row["limit_cm2"] < row["free_background_limit_cm2"]
    assert row["free_background_faking_shift"] < row["faking_shift"] < 0.1


def test_one_pulse_shape_gains_nothing():
    for row in toy_forecast(toy_detector(0.5, events=150), background_uncertainty=0.1).limits():
        assert [value for name, value in row.items() if name.endswith("gain")] == [1] * 6


@pytest.mark.parametrize("more", [{"years": 10}, {"mass_kg": 200}, {"background_dru": 0.18}])
def test_four_times_the_exposure_halves_a_modulation_limit(more):
    detector = toy_detector(0.75)
    assert limit(detector, **more).limit_cm2 / limit(detector).limit_cm2 == pytest.approx(0.5)


def test_a_small_calibration_sample_takes_the_gain_of_the_rate_analysis_only():
    detector = toy_detector(0.75)
    small = {"calibration_events_per_kev": 100}
    ratio = limit(detector, "none", False).limit_cm2 / limit(detector, "photon", False, **small).limit_cm2
    assert ratio == pytest.approx(1, abs=0.01)
    assert limit(detector, **small).limit_cm2 / limit(detector).limit_cm2 == pytest.approx(1)


def test_nothing_is_separated_below_the_lowest_bin():
    detector = toy_detector(0.9)
    below = {"window_kev": [1, 2]}
    assert limit(detector, **below).limit_cm2 / limit(detector, "none", **below).limit_cm2 == pytest.approx(1)
    with pytest.warns(DataWarning, match="efficiencies are measured only from 2"):
        toy_forecast(replace(detector, separations={}), masses_gev=[50], **below).limits()


@pytest.mark.slow
def test_the_error_is_the_scatter_between_tagged_samples():
    found = [limit(toy_detector(0.75, events=400, seed=seed)) for seed in range(50)]
    limits, errors = np.array([(each.limit_cm2[0], each.error_cm2[0]) for each in found]).T
    assert np.median(errors) / limits.std() == pytest.approx(1, abs=0.25)
    unsure = limit(
        toy_detector(0.5, bins_kev=[[2, 20]], efficiency=Efficiency(0.8, 0.024, 0.5, 0.04)), "none"
    )
    assert unsure.error_cm2 / unsure.limit_cm2 == pytest.approx(np.hypot(0.03, 0.08 / 2), rel=0.04)


def test_a_projection_is_the_crystal_that_has_those_bins_and_that_light():
    detector = toy_detector(0.75)
    built = replace(detector, bins_kev=BINS_KEV / 5, counting=replace(detector.counting, pe_per_kev=10.0))
    projected = limit(detector, pe_per_kev=10.0).limit_cm2
    assert projected / limit(built, window_kev=[1, 20]).limit_cm2 == pytest.approx(1)
    assert (projected < limit(detector).limit_cm2).all()


def test_the_expected_error_of_an_amplitude():
    forecast = toy_forecast(toy_detector(0.75, bins_kev=[[1, 6]]))
    search = forecast.search(forecast.signals([50]))
    assert search.amplitude_error_dru("none", (1, 6)) == pytest.approx(0.00251, rel=3e-3)
    assert search.amplitude_error_dru("photon", (1, 6)) < 0.002
    assert np.isnan(search.amplitude_error_dru("none", (0.75, 1.5)))


@pytest.mark.slow
def test_a_wimp_too_light_to_be_seen_has_no_limit():
    rows = toy_forecast(toy_detector(0.75), masses_gev=[0.1, 1, 2, 3], resolution="cosine100").limits()
    assert all(row["limit_cm2"] == np.inf for row in rows if row["mass_gev"] == 0.1)
    assert not any(np.isnan(row["limit_cm2"]) for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("auc", "changes"),
    [
        (0.5, {}),
        (0.99, {"masses_gev": [0.1]}),
        (0.7, {"masses_gev": [0.3, 1, 2, 1e6], "resolution": "dama"}),
        (0.7, {"masses_gev": [50], "window_kev": [500, 1000]}),
        (0.9, {"mass_kg": 1e-3, "background_dru": 1e-9}),
    ],
)
def test_the_figures_and_the_page_bear_extreme_cases(tmp_path, auc, changes):
    forecast = toy_forecast(toy_detector(auc), **changes)
    rows = forecast.limits()
    with checking_layouts(), open_gallery(tmp_path, 50, True, 59.5) as gallery:
        draw(gallery, forecast, rows)
    rest = {"model": "model.root", "simulated": True, "warnings": [], "figures": {}}
    page = render(page_content(forecast, rows) | rest, "sensitivity.html")
    assert "Pulse shape (Photon) lowers" in page
    assert not re.search(r"\b(nan|inf)\b", page)
