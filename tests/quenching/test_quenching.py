"""The fit of the sodium peak, on the simulator's neutrons with other quenching factors."""

import numpy as np
import pytest

from naipsd.quenching.fit import fit_quenching, trigger_threshold_kev
from naipsd.quenching.geometry import recoil_energies_kev
from naipsd.quenching.spectrum import Crystal
from naipsd.selection.kinematics import SODIUM_U
from naipsd.settings.sensitivity import Quenching
from naipsd.settings.setup import Beam, Tagger
from naipsd.simulation import neutrons

pytestmark = pytest.mark.filterwarnings("error")
PE_PER_KEV = 1.8


def observed_kev(light_kev, rng, pe_per_kev=PE_PER_KEV):
    first, second = rng.gamma(9 * rng.poisson(light_kev * pe_per_kev / 2, (2, len(light_kev))), 1 / 9)
    return (first + second)[abs(first - second) < 0.5 * (first + second)] / pe_per_kev


def fit(energy_kev, angle_deg, kev_per_pe=1 / PE_PER_KEV, anchor_kev=662, threshold_kev=0):
    tagger = Tagger(channel=0, angle_deg=angle_deg, distance_mm=350)
    crystal = Crystal(kev_per_pe, 1 / 3, 0.5, anchor_kev, threshold_kev)
    return fit_quenching(energy_kev, tagger, Beam(), Quenching(target_loss_kev=50), crystal)


@pytest.fixture
def light_kev(monkeypatch):
    def simulated(factor, angle_deg, rng, events=1500):
        monkeypatch.setattr(
            neutrons, "quenching_factor", lambda _, mass: np.where(mass == SODIUM_U, factor, 0.055)
        )
        places = np.full(events, angle_deg), np.full(events, 350.0)
        return neutrons.scatter_neutrons(Beam(), *places, rng.random(events) < 0.12, rng).light_kev

    return simulated


def test_recoil_energies_are_those_of_the_kinematics_spread_by_the_geometry():
    tagger = Tagger(channel=0, angle_deg=-67.5, distance_mm=330)
    points = Quenching(crystal_size_mm=0, tagger_diameter_mm=0)
    assert recoil_energies_kev(tagger, Beam(), points, SODIUM_U) == pytest.approx(68.9, abs=0.05)
    # A disc's points scatter by a quarter of its diameter, and one degree is 2.6% here.
    spread = recoil_energies_kev(tagger, Beam(), Quenching(crystal_size_mm=0), SODIUM_U).std() / 68.9
    assert spread == pytest.approx(0.026 * np.degrees(38 / 4 / 330), rel=0.03)


@pytest.mark.parametrize(
    ("factor", "angle_deg"), [(0.14, 40), (0.1, 67.5), (0.25, 90), (0.3, 135), (0.45, 53)]
)
def test_other_factors_are_found(light_kev, factor, angle_deg):
    rng = np.random.default_rng(1)
    found = fit(observed_kev(light_kev(factor, angle_deg, rng), rng), angle_deg)
    assert found.problem == ""
    assert found.factor == pytest.approx(factor, rel=0.06)
    assert 0.003 < found.error / factor < 0.05


def test_the_threshold_is_allowed_for_where_the_plain_mean_is_far_too_high(light_kev):
    rng = np.random.default_rng(2)
    energy_kev = observed_kev(light_kev(0.11, 40, rng, 8000), rng)
    found = fit(energy_kev, 40)
    assert energy_kev[(energy_kev > 1.4) & (energy_kev < 8)].mean() / found.recoil_kev > 1.15 * 0.11
    assert found.factor == pytest.approx(0.11, rel=0.05)


def test_a_high_trigger_is_seen_in_the_gamma_rays(light_kev):
    rng = np.random.default_rng(5)

    def triggered(energy_kev):
        return energy_kev[energy_kev > rng.normal(5, 1, len(energy_kev))]

    for events in (0, 100, 1000, 3000, 100_000):
        gammas_kev = observed_kev(rng.uniform(0, 60, events), rng)
        assert trigger_threshold_kev(gammas_kev, 1 / PE_PER_KEV) == 0
    threshold_kev = trigger_threshold_kev(triggered(gammas_kev[:3000]), 1 / PE_PER_KEV)
    faint, bright = (triggered(observed_kev(light_kev(0.2, angle, rng), rng)) for angle in (40, 67.5))
    assert "too near the threshold" in fit(faint, 40, threshold_kev=threshold_kev).problem
    assert fit(bright, 67.5, threshold_kev=threshold_kev).factor == pytest.approx(0.2, rel=0.06)


@pytest.mark.slow
def test_without_a_known_photoelectron_and_on_another_anchor(light_kev):
    rng = np.random.default_rng(3)
    found = fit(observed_kev(light_kev(0.2, 40, rng), rng) / 1.15, 40, None, 59.5)
    assert found.factor == pytest.approx(0.2 / 1.15, rel=0.06)


def test_a_spectrum_without_a_usable_peak_says_why(light_kev):
    rng = np.random.default_rng(4)
    level_and_continuum = np.r_[np.full(300, 66.3), rng.exponential(15, 1000)]
    for energy_kev, angle_deg, cause in (
        (observed_kev(light_kev(0.15, 12.5, rng), rng), 12.5, "too near the threshold"),
        (observed_kev(level_and_continuum, rng), 90, "no peak stands out"),
        (observed_kev(level_and_continuum, rng), 135, "no peak stands out"),
        (np.zeros(0), 90, "0 neutrons above the threshold are too few"),
        (np.full(500, 20.0), 90, "does not follow the counts"),
        (rng.uniform(1, 80, 500), 0, "too near the threshold"),
    ):
        found = fit(energy_kev, angle_deg)
        assert cause in found.problem
        assert np.isnan([found.factor, found.error]).all()
