import numpy as np
import pytest

from naipsd.selection import kinematics


def test_neutrons_along_the_beam():
    assert kinematics.neutron_energy_mev([3.0, 2.95]) == pytest.approx([1.306, 1.254], abs=1e-3)
    assert kinematics.neutron_energy_mev(3.0, excitation_mev=0.4291) == pytest.approx(0.830, abs=1e-3)
    assert np.isnan(kinematics.neutron_energy_mev(1.87))
    assert kinematics.neutron_speed_mm_per_ns(1.306) == pytest.approx(15.79, abs=0.01)


@pytest.mark.parametrize("angle_deg", [30, 90, 150])
def test_neutrons_at_an_angle_give_back_the_q_value(angle_deg):
    neutron = kinematics.neutron_energy_mev(3.0, angle_deg)
    mixed = 2 * np.sqrt(1.00728 * 1.00866 * 3.0 * neutron) * np.cos(np.radians(angle_deg))
    q_value = neutron * (1 + 1.00866 / 7.0147) - 3.0 * (1 - 1.00728 / 7.0147) - mixed / 7.0147
    assert q_value == pytest.approx(-1.64424, abs=2e-3)


def test_recoil_energies():
    angles = [12.5, 67.5, 135]
    assert kinematics.recoil_energy_kev(1.306, angles) == pytest.approx([2.71, 68.9, 181.8], rel=2e-3)
    assert kinematics.recoil_energy_kev(1.306, 135, kinematics.IODINE_U) == pytest.approx(35.0, rel=2e-3)


def test_delays_are_the_papers():
    assert kinematics.neutron_delays(3.0, 330, 67.5, 330) == pytest.approx((20, 40), abs=0.5)
