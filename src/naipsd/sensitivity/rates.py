"""The rate of elastic WIMP scatters off sodium and iodine. docs/sensitivity-method.md has the equations."""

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

_NUCLEON_GEV = 0.93149410372  # 1 u (CODATA 2022); a nucleus is taken to weigh A times this
_HBAR_C_GEV_FM = 0.19732698  # CODATA
_LIGHT_KM_S = constants.c / 1000
_GEV_PER_KG = constants.c**2 / (1e9 * constants.e)
_GEV_PER_KEV = 1e-6
_CM_PER_KM = 1e5
# Turns GeV/cm³ · cm² · s/km / GeV³ into counts per kg, day and keV.
_RATE_UNITS = _GEV_PER_KG * constants.day * _GEV_PER_KEV * _CM_PER_KM * _LIGHT_KM_S**2
# Lewin and Smith's parameters of Helm's form factor.
_HELM_SURFACE_FM = 0.52
_HELM_SKIN_FM = 0.9


def _helm_form_factor_squared(momentum_per_fm: np.ndarray, nucleons: int) -> np.ndarray:
    """Return equation 4."""
    half_density_radius_fm = 1.23 * nucleons ** (1 / 3) - 0.6
    radius_fm = np.sqrt(
        half_density_radius_fm**2 + 7 / 3 * (np.pi * _HELM_SURFACE_FM) ** 2 - 5 * _HELM_SKIN_FM**2
    )
    phase = np.maximum(momentum_per_fm * radius_fm, 1e-6)  # avoids 0 / 0
    of_solid_sphere = 3 * spherical_jn(1, phase) / phase
    return of_solid_sphere**2 * np.exp(-((momentum_per_fm * _HELM_SKIN_FM) ** 2))


def _spin_form_factor_squared(momentum_per_fm: np.ndarray, nucleons: int) -> np.ndarray:
    """Return the Gaussian approximation of equation 5."""
    cube_root = nucleons ** (1 / 3)
    radius_fm = 0.92 * cube_root + 2.68 - 0.78 * np.sqrt((cube_root - 3.8) ** 2 + 0.2)
    return np.exp(-((momentum_per_fm * radius_fm) ** 2) / 4)


@dataclass(frozen=True)
class Nucleus:
    nucleons: int
    spin: float
    proton_spin: float  # the expectation value of the protons' spin
    neutron_spin: float

    @property
    def mass_gev(self) -> float:
        return self.nucleons * _NUCLEON_GEV

    def coupling(self, interaction: str) -> float:
        """Return the cross section at rest over one nucleon's, apart from the reduced masses (equation 3)."""
        if interaction == "si":
            return self.nucleons**2
        nucleon_spin = self.proton_spin if interaction == "sd_proton" else self.neutron_spin
        return 4 / 3 * (self.spin + 1) / self.spin * nucleon_spin**2

    def form_factor_squared(self, recoil_kev: np.ndarray, interaction: str) -> np.ndarray:
        momentum_per_fm = np.sqrt(2 * self.mass_gev * recoil_kev * _GEV_PER_KEV) / _HBAR_C_GEV_FM
        if interaction == "si":
            return _helm_form_factor_squared(momentum_per_fm, self.nucleons)
        return _spin_form_factor_squared(momentum_per_fm, self.nucleons)


SODIUM = "Na-23"
IODINE = "I-127"
# The spin contents are those of Andreea-G/Codds_DarkMatter.
NUCLEI = {
    SODIUM: Nucleus(nucleons=23, spin=1.5, proton_spin=0.248, neutron_spin=0.020),
    IODINE: Nucleus(nucleons=127, spin=2.5, proton_spin=0.309, neutron_spin=0.075),
}


def mass_fraction(nucleus: str) -> float:
    """Return this element's fraction of the mass of NaI."""
    return NUCLEI[nucleus].nucleons / (NUCLEI[SODIUM].nucleons + NUCLEI[IODINE].nucleons)


def _reduced_mass_gev(first_gev: np.ndarray, second_gev: float) -> np.ndarray:
    return first_gev * second_gev / (first_gev + second_gev)


def rate_per_cm2(
    nucleus: str, recoil_kev: np.ndarray, mass_gev: np.ndarray, interaction: str, halo: Halo, modulation: bool
) -> np.ndarray:
    """Return `recoil_rate` for a cross section of 1 cm², without its checks (equation 2)."""
    target = NUCLEI[nucleus]
    half_momentum_gev = np.sqrt(target.mass_gev * recoil_kev * _GEV_PER_KEV / 2)
    min_speed_km_s = _LIGHT_KM_S * half_momentum_gev / _reduced_mass_gev(mass_gev, target.mass_gev)
    if modulation:
        in_june = mean_inverse_speed_s_per_km(min_speed_km_s, halo, halo.earth_km_s + halo.annual_km_s)
        in_december = mean_inverse_speed_s_per_km(min_speed_km_s, halo, halo.earth_km_s - halo.annual_km_s)
        inverse_speed = (in_june - in_december) / 2
    else:
        inverse_speed = mean_inverse_speed_s_per_km(min_speed_km_s, halo, halo.earth_km_s)

    wimps_per_cm3 = halo.density_gev_cm3 / mass_gev
    coupling = target.coupling(interaction) / (2 * _reduced_mass_gev(mass_gev, _NUCLEON_GEV) ** 2)
    form_factor_squared = target.form_factor_squared(recoil_kev, interaction)
    return _RATE_UNITS * wimps_per_cm3 * coupling * form_factor_squared * inverse_speed


def _checked_numbers(name: str, given: ArrayLike, *, may_be_zero: bool) -> np.ndarray:
    wanted = f"{name}: must be finite numbers, {'not below' if may_be_zero else 'above'} zero"
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    in_range = values >= 0 if may_be_zero else values > 0
    if not (np.isfinite(values) & in_range).all():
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
    energies_kev = _checked_numbers("recoil_kev", recoil_kev, may_be_zero=True)
    masses_gev = _checked_numbers("mass_gev", mass_gev, may_be_zero=False)
    cross_sections_cm2 = _checked_numbers("cross_section_cm2", cross_section_cm2, may_be_zero=True)
    rates = cross_sections_cm2 * rate_per_cm2(
        nucleus, energies_kev, masses_gev, interaction, settings, modulation
    )
    return rates[()]  # a number, if numbers were given
