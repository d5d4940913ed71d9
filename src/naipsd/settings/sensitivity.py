"""The dark matter search whose limits are worked out, and the quenching factors of the beam runs."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from naipsd.settings.base import Interval, Settings

INTERACTIONS = ("si", "sd_proton", "sd_neutron")
MEASURED = "measured"
# The names of resources/quenching.yaml.
IODINE_SETS = ("cosine100", "dama")
SODIUM_SETS = (*IODINE_SETS, "bignell2021", "cintas2021", "joo2019", "stiegler2017", "xu2015")
_TABLE_KEYS = ("background_dru", "sodium_quenching", "iodine_quenching", "efficiency", "amplitudes")
_MASSES_GEV = [4, 4.5, 5, 5.5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 18, 20, 22, 25, 28, 30, 35, 40, 45, 50, 60, 70]
_MASSES_GEV += [80, 90, 100, 120, 150, 200, 250, 300, 400, 500, 700, 1000, 2000, 5000, 10_000]


class Quenching(Settings):
    """What the fit of the quenching factors needs to know beyond the taggers' angles and distances."""

    crystal_size_mm: float = Field(
        40.0, ge=0, le=300, description="The crystal's diameter and height; the paper's."
    )
    tagger_diameter_mm: float = Field(
        38.0, ge=0, le=300, description="Diameter of a tagger's face; the paper's."
    )
    target_loss_kev: float = Field(
        0.0, ge=0, le=500, description="What a proton loses in crossing the whole lithium layer."
    )


class Halo(Settings):
    """The standard halo, with the values of Baxter et al., arXiv:2105.00599."""

    density_gev_cm3: float = Field(0.3, gt=0, description="Local density of dark matter.")
    circular_km_s: float = Field(238.0, ge=10, le=2000, description="Most probable speed in the Galaxy.")
    escape_km_s: float = Field(544.0, ge=10, le=2000, description="Speeds are cut off here.")
    earth_km_s: float = Field(252.1, gt=0, description="The Earth's mean speed through the halo.")
    annual_km_s: float = Field(14.5, gt=0, description="How far that speed swings either way in a year.")

    @model_validator(mode="after")
    def _earth_is_bound(self) -> Self:
        if not self.annual_km_s < self.earth_km_s < self.escape_km_s - self.annual_km_s:
            raise ValueError("earth_km_s, plus or minus annual_km_s, must lie between 0 and escape_km_s")
        return self


class Sensitivity(Settings):
    """The target `sensitivity`: a search, by default SABRE South's."""

    mass_kg: float = Field(50.0, gt=0, le=1e6, description="Mass of NaI.")
    years: float = Field(2.5, gt=0, le=1000, description="Live time, spread evenly over the seasons.")
    background_dru: Annotated[float, Field(ge=1e-9, le=1e6)] | str = Field(
        0.72, description="Electron recoils per kg, day and keV before any cut; or a table."
    )
    background_uncertainty: float = Field(
        0.0,
        ge=0,
        le=10,
        description="Relative error with which each keV of the background is known beforehand.",
    )
    calibration_events_per_kev: float = Field(
        1e5, ge=1, le=1e12, description="Electron recoils that fix the background's scores in the search."
    )
    masses_gev: list[Annotated[float, Field(ge=0.1, le=1e6)]] = Field(
        [float(mass) for mass in _MASSES_GEV], min_length=1, max_length=200, description="WIMP masses."
    )
    anchor_kev: float = Field(
        59.5, ge=1, le=1e4, description="The energy scale of this section, its tables and its results."
    )
    window_kev: Interval | None = Field(
        None, description="Energies searched. By default those of the model's bins, from 1 keV at the least."
    )
    sodium_quenching: str = Field(
        "cosine100", description=f"`{MEASURED}`, a table, or one of `{'`, `'.join(SODIUM_SETS)}`."
    )
    iodine_quenching: str = Field("cosine100", description=f"A table, `{'` or `'.join(IODINE_SETS)}`.")
    resolution: Literal["counting", "cosine100", "dama"] = Field(
        "counting", description="The statistics of the crystal's photoelectrons, or a published width."
    )
    efficiency: str | None = Field(None, description="A table, in place of the measured efficiencies.")
    amplitudes: str | None = Field(None, description="A table of published modulation amplitudes to draw.")
    halo: Halo = Field(Halo(), description="The halo.")

    @field_validator("background_dru", mode="before")
    @classmethod
    def _number_or_table(cls, given: Any) -> Any:
        number = _as_number(given)
        if number is None:
            if _names_table(given):
                return given
            raise ValueError("must be a number or the name of a table")
        if not 1e-9 <= number <= 1e6:
            raise ValueError(f"is {number:g}, but must lie between 1e-9 and 1e6")
        return number

    @field_validator("sodium_quenching", "iodine_quenching")
    @classmethod
    def _set_or_table(cls, given: str) -> str:
        if not (_as_set(given) or _names_table(given)):
            raise ValueError("must name a published set or a table")
        return _as_set(given) or given

    @field_validator("iodine_quenching")
    @classmethod
    def _covers_iodine(cls, given: str) -> str:
        if given in (MEASURED, *SODIUM_SETS) and given not in IODINE_SETS:
            raise ValueError(f"'{given}' is for sodium only; give a table, {' or '.join(IODINE_SETS)}")
        return given

    @field_validator("masses_gev")
    @classmethod
    def _rising_masses(cls, masses: list[float]) -> list[float]:
        return sorted(set(masses))

    @field_validator("window_kev")
    @classmethod
    def _within_range(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and not (window[0] >= 0.05 and window[1] <= 1000):
            raise ValueError("must lie between 0.05 and 1000 keV")
        return window

    def tables(self) -> dict[str, str]:
        """The settings that name a file."""
        return named_tables(dict(self))


def _as_number(given: Any) -> float | None:
    """The value as a number, if it is one. A number may arrive as text, and is then no file name."""
    try:
        return float(given.replace(",", ".") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        return None


def _as_set(given: str) -> str | None:
    """The name of the set of quenching factors that this text stands for, if any."""
    name = given.strip().lower().replace("-", "")
    return name if name in (MEASURED, *SODIUM_SETS) else None


def _names_table(given: Any) -> bool:
    """Whether a value is a file name: any text that is neither a number nor the name of a set."""
    if not isinstance(given, str) or not given.strip():
        return False
    return _as_number(given) is None and _as_set(given) is None


def named_tables(section: Any) -> dict[str, str]:
    """The settings under `sensitivity` that name a file. The section need not have been validated."""
    if not isinstance(section, dict):
        return {}
    return {key: section[key].strip() for key in _TABLE_KEYS if _names_table(section.get(key))}
