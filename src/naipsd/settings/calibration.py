"""How charge becomes energy."""

import re
from typing import Self

from pydantic import Field, model_validator

from naipsd.settings.base import Settings

# The sources, with the ways to write their elements. Each has its lines in resources/source_lines.yaml.
SOURCES = {
    "Am-241": ("am", "americium"),
    "Ba-133": ("ba", "barium"),
    "Cs-137": ("cs", "caesium", "cesium"),
    "Cd-109": ("cd", "cadmium"),
    "Co-57": ("co", "cobalt"),
    "Co-60": ("co", "cobalt"),
    "K-40": ("k", "potassium"),
    "Na-22": ("na", "sodium"),
    "Pb-210": ("pb", "lead"),
}
BACKGROUND = "background"
DEFAULT_ANCHOR_KEV = 662.0  # the line of Cs-137
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")


def _nuclide(text: str) -> str:
    typed = re.sub(r"[\W_]", "", text.translate(_SUPERSCRIPTS).lower())
    for source, elements in SOURCES.items():
        mass = source.partition("-")[2]
        if any(typed in (element + mass, mass + element) for element in elements):
            return source
    raise ValueError(f"'{text}' is not a known source; the known ones are {', '.join(SOURCES)}")


def canonical_source(text: str) -> str:
    """`Cs-137` from `Cs137`, `137Cs`, `caesium 137` and the like; `Ba-133+Cs-137` from a list of sources."""
    if text.strip().lower() in (BACKGROUND, "bkg", "bg"):
        return BACKGROUND
    names = [name.strip() for name in re.split(r"[+,;&/]|\band\b", text, flags=re.IGNORECASE)]
    names = [name for name in names if name] or [text]
    return "+".join(sorted({_nuclide(name) for name in names}))


class RoughPeak(Settings):
    """Where one line of a source is."""

    energy_kev: float = Field(ge=10, le=3000, description="The line's energy.")
    position: float = Field(gt=0, description="Its position in the source's spectrum, to about 10%.")


class Calibration(Settings):
    """The energy scale: from source runs, unless it is given here."""

    light_yield_pe_per_kev: float | None = Field(
        None, gt=0, description="A known light yield of all PMTs together, in place of source runs."
    )
    kev_per_adc: float | None = Field(
        None,
        gt=0,
        description="A known scale, in place of source runs: keV per unit of charge summed over samples and "
        "PMTs.",
    )
    anchor_kev: float = Field(
        DEFAULT_ANCHOR_KEV,
        ge=10,
        le=3000,
        description="A gamma ray of this energy reads its own energy. Dark matter searches and quenching "
        "measurements use 59.5. A known light yield or scale is taken to be on this scale.",
    )
    non_proportionality: bool = Field(
        True, description="Correct each source peak for NaI:Tl's light per keV, relative to the anchor's."
    )
    reference_energy_kev: float = Field(
        15.0,
        gt=0,
        le=3000,
        description="Thresholded integration is not quite linear; a scale from source runs is exact here.",
    )
    peak_systematic: float = Field(
        0.02,
        gt=0,
        le=0.5,
        description="Relative error of each peak beyond its fit's, for the non-proportionality of this "
        "crystal and for blended lines.",
    )
    follow_gain: bool = Field(
        True,
        description="Follow each PMT's gain through every run, where it can be measured, and correct for it.",
    )
    rough_kev_per_unit: float | None = Field(
        None,
        gt=0,
        description="Settles which line is which where two scales explain the source spectra: keV per unit "
        "of their axis, to about 25%. The refusal lists the candidates.",
    )
    rough_peak: RoughPeak | None = Field(
        None, description="Settles which line is which by the position of one peak."
    )

    @model_validator(mode="after")
    def _one_known_scale(self) -> Self:
        if self.light_yield_pe_per_kev is not None and self.kev_per_adc is not None:
            raise ValueError("light_yield_pe_per_kev and kev_per_adc both fix the scale; give only one")
        if self.rough_kev_per_unit is not None and self.rough_peak is not None:
            raise ValueError("rough_kev_per_unit and rough_peak both name the lines; give only one")
        return self
