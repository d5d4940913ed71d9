"""Halo, recoil rates and observed spectra, against numerically integrated tables and wimprates."""

import csv

import numpy as np
import pytest
from scipy.integrate import quad

from naipsd import InputError
from naipsd.calibration.photoelectron.counting import charge_probabilities
from naipsd.quenching.curves import published_quenching
from naipsd.sensitivity.halo import mean_inverse_speed_s_per_km
from naipsd.sensitivity.rates import IODINE, NUCLEI, SODIUM, recoil_rate
from naipsd.sensitivity.response import Signals
from naipsd.settings.sensitivity import IODINE_SETS, SODIUM_SETS, Halo


def test_the_halo_is_normalised_and_has_the_tabulated_values():
    def eta(speed):
        return mean_inverse_speed_s_per_km(np.asarray(speed, float), Halo(), 252.1)

    assert quad(eta, 0, 800, points=[291.9, 796.1])[0] == pytest.approx(1, rel=1e-6)
    assert eta([0, 300, 600, 797]) == pytest.approx([3.46140e-3, 1.53458e-3, 6.54049e-5, 0], rel=1e-5)


def test_form_factors():
    squared = [NUCLEI[name].form_factor_squared(np.array([0, 50, 99.66]), "si") for name in (SODIUM, IODINE)]
    assert squared[0][:2] == pytest.approx([1, 0.85050], rel=1e-4)
    assert squared[1] == pytest.approx([1, 0.066694, 0], rel=1e-4, abs=1e-8)


def test_the_table_of_spin_independent_rates(data):
    with (data / "sensitivity" / "wimp_rates.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 40
    for row in rows:
        numbers = (float(row[key]) for key in ("recoil_kev", "mass_gev", "cross_section_cm2"))
        rate = recoil_rate(row["nucleus"], *numbers, row["interaction"])
        assert rate == pytest.approx(float(row["rate_per_kg_day_kev"]), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("nucleus", "proton", "neutron"), [(SODIUM, 6.024e-6, 3.918e-8), (IODINE, 5.975e-6, 3.520e-7)]
)
def test_spin_dependent_rates(nucleus, proton, neutron):
    rates = [recoil_rate(nucleus, 5, interaction=name) for name in ("sd_proton", "sd_neutron")]
    assert rates == pytest.approx([proton, neutron], rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Default WIMP parameters")
@pytest.mark.parametrize("nucleus", NUCLEI)
def test_against_wimprates_in_another_halo(nucleus, monkeypatch):
    import numericalunits as nu
    import wimprates
    from scipy.special import erf

    monkeypatch.setitem(wimprates.elastic_nr.ATOMIC_WEIGHT, nucleus, NUCLEI[nucleus].nucleons)
    halo = wimprates.StandardHaloModel(v_esc=500 * nu.km / nu.s, rho_dm=0.4 * nu.GeV / nu.c0**2 / nu.cm**3)
    energies = np.array([2.0, 15, 40])
    theirs = wimprates.rate_wimp_std(energies, 70, 3e-42, material=nucleus, halo_model=halo, t=59.254318)
    # wimprates multiplies by the fraction of bound WIMPs, where it should divide.
    bound = erf(500 / 238) - 2 / np.sqrt(np.pi) * 500 / 238 * np.exp(-((500 / 238) ** 2))
    ours = recoil_rate(nucleus, energies, 70, 3e-42, halo={"escape_km_s": 500, "density_gev_cm3": 0.4})
    assert ours == pytest.approx(theirs / bound**2 / 1000 / 365.256, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Default WIMP parameters")
@pytest.mark.parametrize("nucleus", NUCLEI)
def test_wimprates_as_it_is_lies_three_percent_lower_in_the_default_halo(nucleus, monkeypatch):
    """The figures of docs/sensitivity-method.md."""
    import numericalunits as nu
    import wimprates

    km_s = nu.km / nu.s
    speeds = np.linspace(1e-3, 800, 20_000) * km_s
    assert np.trapezoid(wimprates.observed_speed_dist(speeds), speeds) == pytest.approx(0.970, abs=5e-4)

    monkeypatch.setitem(wimprates.elastic_nr.ATOMIC_WEIGHT, nucleus, NUCLEI[nucleus].nucleons)
    energies = np.array([2.0, 15, 40])
    per_tonne_year = wimprates.rate_wimp_std(energies, 70, 3e-42, material=nucleus, t=59.254318)
    ratio = per_tonne_year / 1000 / 365.256 / recoil_rate(nucleus, energies, 70, 3e-42)
    assert ratio == pytest.approx(0.970, abs=1e-3)


def test_arrays_broadcast_and_a_number_gives_a_number():
    rates = recoil_rate(SODIUM, [0, 5, 1e4], mass_gev=[[10], [50]])
    assert rates.shape == (2, 3)
    assert rates[1, 1] == recoil_rate(SODIUM, 5) > 0 == rates[1, 2]
    assert isinstance(recoil_rate(SODIUM, 5), float)
    assert recoil_rate(IODINE, 2, 1000, modulation=True) < 0 < recoil_rate(IODINE, 30, 50, modulation=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nucleus": "Na23"}, "did you mean 'Na-23'"),
        ({"interaction": "sd"}, "interaction: unknown 'sd'"),
        ({"recoil_kev": [1, -1]}, "recoil_kev: must be"),
        ({"recoil_kev": "five"}, "recoil_kev: must be"),
        ({"mass_gev": 0}, "mass_gev: must be"),
        ({"cross_section_cm2": np.nan}, "cross_section_cm2: must be"),
        ({"halo": {"escape_kms": 500}}, "halo.escape_kms: unknown setting"),
        ({"halo": {"escape_km_s": 200}}, "halo: earth_km_s"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(InputError, match=message):
        recoil_rate(**{"nucleus": SODIUM, "recoil_kev": 5} | given)


def test_observed_rates_modulation_and_the_fraction_of_iodine():
    quenching = {nucleus: published_quenching(nucleus, 59.5)["cosine100"] for nucleus in NUCLEI}
    signals = Signals([(mass, "si") for mass in (10, 50, 100, 1000)], Halo(), quenching)
    counts = signals.per_kg_day(np.array([1.0, 2, 6]), "dama")
    total = counts[SODIUM] + counts[IODINE]
    mean_dru, amplitude_dru = 1e-41 * total[:, :, 1] / 4
    assert mean_dru == pytest.approx([1.446e-3, 0.1077, 0.1367, 0.02204], rel=0.01)
    assert amplitude_dru == pytest.approx([2.19e-4, 6.85e-3, 2.43e-3, -3.60e-4], rel=0.015)
    assert counts[IODINE][0, :, 1] / total[0, :, 1] == pytest.approx([0, 0.92, 0.96, 0.97], abs=0.006)
    assert counts[IODINE][0].sum(1) / total[0].sum(1) == pytest.approx([0.01, 0.97, 0.98, 0.98], abs=0.006)


@pytest.mark.parametrize(("nucleus", "file"), [(SODIUM, "CosineNaQF.csv"), (IODINE, "CosineIQF.csv")])
def test_a_few_points_follow_the_published_curve(data, nucleus, file):
    recoil_kev, percent, _ = np.loadtxt(data / "sensitivity" / file, delimiter=",", skiprows=1).T
    light_kev = published_quenching(nucleus, 59.5)["cosine100"].light_kev(recoil_kev)
    assert light_kev == pytest.approx(recoil_kev * percent / 100, rel=0.007)
    assert published_quenching(nucleus, 662)["cosine100"].light_kev(recoil_kev) == pytest.approx(
        1.15 * light_kev, rel=0.002
    )


def test_the_settings_name_the_published_sets():
    assert set(published_quenching(SODIUM, 59.5)) == set(SODIUM_SETS)
    assert set(published_quenching(IODINE, 59.5)) == set(IODINE_SETS)


@pytest.mark.parametrize(("mean_pe", "max_asymmetry"), [(0.7, 1), (4, 0.5), (20, 0.3), (150, 0.5)])
def test_the_charge_response_agrees_with_drawn_photoelectrons(mean_pe, max_asymmetry):
    rng = np.random.default_rng(0)
    first, second = rng.gamma(rng.poisson(mean_pe / 2, (2, 200_000)) / 0.4**2, 0.4**2)
    kept = (first + second)[(abs(first - second) < max_asymmetry * (first + second)) | (max_asymmetry == 1)]
    edges = np.maximum(mean_pe + np.sqrt(mean_pe) * np.arange(-0.5, 4, 0.7), 0.1)
    probabilities = charge_probabilities(np.array([mean_pe], float), edges, 0.4, max_asymmetry)[0]
    assert probabilities == pytest.approx(np.histogram(kept, edges)[0] / 200_000, abs=0.003)
