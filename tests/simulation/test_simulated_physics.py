import numpy as np
import pytest

from naipsd.selection.kinematics import IODINE_U, SODIUM_U
from naipsd.settings.setup import Beam
from naipsd.simulation.neutrons import quenching_factor, scatter_neutrons
from naipsd.simulation.spectra import compton_electron_kev, source_light_kev


def scatter(angle_deg, distance_mm, inelastic=False, **beam):
    places = (np.full(4000, value) for value in (angle_deg, distance_mm, inelastic))
    return scatter_neutrons(Beam(**beam), *places, np.random.default_rng(3))


def peak(values, low, high):
    return np.median(values[(values > low) & (values < high)])


def test_quenching_passes_through_the_published_ranges():
    assert quenching_factor(np.array([9.0, 152.0]), SODIUM_U) == pytest.approx([0.10, 0.23])
    assert quenching_factor(np.array([19.0, 75.0]), IODINE_U) == pytest.approx([0.04, 0.06])


# Recoil energies for 1.306 MeV neutrons. Half the loss in the target makes them 1.280 MeV.
@pytest.mark.parametrize(
    ("angle_deg", "sodium_kev", "iodine_kev"),
    [(12.5, 2.71, 0.49), (40, 26.6, 4.85), (67.5, 68.9, 12.8), (90, 109.8, 20.6), (135, 181.8, 35.0)],
)
def test_elastic_peaks_are_where_the_kinematics_put_them(angle_deg, sodium_kev, iodine_kev):
    light_kev = scatter(angle_deg, 5000.0, target_distance_mm=5000).light_kev
    for nucleus_u, recoil_kev in ((SODIUM_U, sodium_kev), (IODINE_U, iodine_kev)):
        recoil_kev = np.array(recoil_kev * 1.280 / 1.306)
        expected_kev = recoil_kev * quenching_factor(recoil_kev, nucleus_u)
        assert peak(light_kev, 0.75 * expected_kev, 1.25 * expected_kev) == pytest.approx(
            expected_kev, rel=0.015
        )


def test_a_nearer_tagger_accepts_more_angles():
    def width(distance_mm):
        light_kev = scatter(67.5, distance_mm).light_kev
        return np.subtract(*np.percentile(light_kev[(light_kev > 8) & (light_kev < 18)], [75, 25]))

    assert width(200.0) > 1.3 * width(600.0)


def test_neutrons_have_the_papers_delays():
    scatters = scatter(67.5, 310.0)
    assert np.median(scatters.crystal_ns) - 330 / 299.8 == pytest.approx(20, abs=0.5)
    assert np.median(scatters.tagger_ns) - (330 + 310) / 299.8 == pytest.approx(40, abs=2.5)


def test_the_iodine_line_has_the_light_of_its_gamma_ray_and_its_recoil():
    assert np.median(scatter(12.5, 600.0, inelastic=True).light_kev) == pytest.approx(57.6 * 1.151, rel=0.003)


@pytest.mark.parametrize("proton_energy_mev", [1.881, 1.9, 2.4, 5.2])
def test_every_allowed_beam_energy_gives_neutrons(proton_energy_mev):
    scatters = scatter(90.0, 300.0, inelastic=True, proton_energy_mev=proton_energy_mev)
    assert np.isfinite(scatters.light_kev + scatters.tagger_ns).all()
    assert (scatters.tagger_ns > scatters.crystal_ns).all()


def test_compton_electrons_have_the_known_edge_and_mean():
    energy_kev = compton_electron_kev(661.657, 100_000, np.random.default_rng(0))
    assert energy_kev.max() == pytest.approx(477.3, abs=0.1)
    assert energy_kev.mean() / 661.657 == pytest.approx(0.382, abs=0.004)


@pytest.mark.parametrize(
    ("source", "light_kev"),
    [
        ("Am-241", 59.54 * 1.150),
        ("Ba-133", 30.85 * 1.157),
        ("Ba-133", 81.0 * 1.130),
        ("Ba-133", 356.0 * 1.019),
        ("Cs-137", 661.66),
    ],
)
def test_source_lines_are_not_proportional(source, light_kev):
    drawn_kev = source_light_kev(source, 5000, np.random.default_rng(0))
    assert np.isclose(drawn_kev, light_kev, rtol=0.002).mean() > 0.08
