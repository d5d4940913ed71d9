"""The rate of elastic WIMP scatters off sodium and iodine. docs/sensitivity.md has the equations' sources."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy import constants
from scipy.special import spherical_jn

from naipsd.core.errors import InputError
from naipsd.sensitivity.halo import mean_inverse_speed_s_per_km
from naipsd.settings.problems import explain, suggestion
from naipsd.settings.sensitivity import INTERACTIONS, Halo

_NUCLEON_GEV = 0.93149410372  # 1 u; a nucleus is taken to weigh A times this
_LIGHT_KM_S = constants.c / 1000
_HBAR_C_GEV_FM = 0.19732698
_GEV_PER_KG = constants.c**2 / (1e9 * constants.e)
# Leaves counts per kg, day and keV from GeV/cm³, cm², s/km and GeV.
_RATE_UNITS = _GEV_PER_KG * constants.day * 1e-6 * 1e5 * _LIGHT_KM_S**2
_HELM_SURFACE_FM, _HELM_SKIN_FM = 0.52, 0.9


@dataclass(frozen=True)
class Nucleus:
    nucleons: int
    spin: float
    proton_spin: float
    neutron_spin: float

    def coupling(self, interaction: str) -> float:
        """The cross section at rest over that of one nucleon, apart from the reduced masses."""
        if interaction == "si":
            return self.nucleons**2
        carried = self.proton_spin if interaction == "sd_proton" else self.neutron_spin
        return 4 / 3 * (self.spin + 1) / self.spin * carried**2

    def form_factor_squared(self, recoil_kev: np.ndarray, interaction: str) -> np.ndarray:
        per_fm = np.sqrt(2e-6 * self.nucleons * _NUCLEON_GEV * recoil_kev) / _HBAR_C_GEV_FM
        size = self.nucleons ** (1 / 3)
        if interaction != "si":
            radius_fm = 0.92 * size + 2.68 - 0.78 * np.sqrt((size - 3.8) ** 2 + 0.2)
            return np.exp(-((per_fm * radius_fm) ** 2) / 4)
        radius_fm = np.sqrt(
            (1.23 * size - 0.6) ** 2 + 7 / 3 * (np.pi * _HELM_SURFACE_FM) ** 2 - 5 * _HELM_SKIN_FM**2
        )
        phase = np.maximum(per_fm * radius_fm, 1e-6)
        return (3 * spherical_jn(1, phase) / phase) ** 2 * np.exp(-((per_fm * _HELM_SKIN_FM) ** 2))


SODIUM, IODINE = "Na-23", "I-127"
NUCLEI = {SODIUM: Nucleus(23, 1.5, 0.248, 0.020), IODINE: Nucleus(127, 2.5, 0.309, 0.075)}


def mass_share(nucleus: str) -> float:
    """Of NaI."""
    return NUCLEI[nucleus].nucleons / sum(each.nucleons for each in NUCLEI.values())


def _reduced_gev(first_gev: np.ndarray, second_gev: float) -> np.ndarray:
    return first_gev * second_gev / (first_gev + second_gev)


def rate_per_cm2(
    nucleus: str, recoil_kev: np.ndarray, mass_gev: np.ndarray, interaction: str, halo: Halo, modulation: bool
) -> np.ndarray:
    """`recoil_rate` for a cross section of 1 cm², without its checks."""
    target = NUCLEI[nucleus]
    target_gev = target.nucleons * _NUCLEON_GEV
    least_km_s = (
        _LIGHT_KM_S * np.sqrt(1e-6 * target_gev * recoil_kev / 2) / _reduced_gev(mass_gev, target_gev)
    )

    def speeds(season: int) -> np.ndarray:
        return mean_inverse_speed_s_per_km(least_km_s, halo, halo.earth_km_s + season * halo.annual_km_s)

    scale = _RATE_UNITS * halo.density_gev_cm3 * target.coupling(interaction)
    return (
        scale
        / (2 * mass_gev * _reduced_gev(mass_gev, _NUCLEON_GEV) ** 2)
        * target.form_factor_squared(recoil_kev, interaction)
        * ((speeds(1) - speeds(-1)) / 2 if modulation else speeds(0))
    )


def _numbers(name: str, given: ArrayLike, *, may_be_zero: bool) -> np.ndarray:
    wanted = f"{name}: must be finite numbers, {'not below' if may_be_zero else 'above'} zero"
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if not (np.isfinite(values) & (values >= 0 if may_be_zero else values > 0)).all():
        raise InputError(wanted)
    return values


def recoil_rate(
    nucleus: str,
    recoil_kev: ArrayLike,
    mass_gev: ArrayLike = 50.0,
    cross_section_cm2: ArrayLike = 1e-41,
    interaction: str = "si",
    *,
    modulation: bool = False,
    halo: Mapping[str, float] | None = None,
) -> np.ndarray:
    """WIMP recoils per kg of the element, day and keV of recoil energy. The arrays broadcast.

    `nucleus` is "Na-23" or "I-127", `interaction` is "si", "sd_proton" or "sd_neutron", and the cross section
    is per nucleon. With `modulation`, gives the amplitude of the cosine that peaks in June; it can be
    negative. `halo` changes any of the settings under `sensitivity.halo`.
    """
    interaction = str(interaction).lower()
    for key, value, known in (("nucleus", nucleus, list(NUCLEI)), ("interaction", interaction, INTERACTIONS)):
        if value not in known:
            raise InputError(f"{key}: unknown '{value}'{suggestion(str(value), known)}")
    try:
        settings = Halo.model_validate(halo or {})
    except ValidationError as error:
        problems = (f"{'.'.join(('halo', *key))}: {cause}" for key, cause in explain(Halo, error))
        raise InputError("; ".join(problems)) from None
    energy = _numbers("recoil_kev", recoil_kev, may_be_zero=True)
    mass = _numbers("mass_gev", mass_gev, may_be_zero=False)
    cross_section = _numbers("cross_section_cm2", cross_section_cm2, may_be_zero=True)
    return (cross_section * rate_per_cm2(nucleus, energy, mass, interaction, settings, modulation))[()]
