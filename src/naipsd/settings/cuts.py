"""Which events make the nuclear and the electron sample."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from naipsd.settings.base import Interval, Name, Settings


def _not_empty(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] == bounds[1]:
        raise ValueError(f"the window starts and ends at {bounds[0]:g} ns, so it holds nothing")
    return bounds


# Modulo the beam period: with 747 ns, [-7, 30], [740, 777] and [740, 30] are the same window.
Window = Annotated[tuple[float, float], AfterValidator(_not_empty)]


class PairCuts(Settings):
    """The cuts of one crystal-tagger pair. What is left out is found from the data."""

    min_charge: float | None = Field(
        None, ge=0, description="Least total charge in the tagger, as a sum of samples."
    )
    neutron_ratio: Interval | None = Field(None, description="The neutron band of Q_fast / Q_total.")
    gamma_ratio: Interval | None = Field(None, description="The gamma band of Q_fast / Q_total.")
    neutron_crystal_ns: Window | None = Field(
        None, description="Crystal time of nuclear recoils, modulo the beam period."
    )
    neutron_tagger_ns: Window | None = Field(
        None, description="Tagger time of nuclear recoils, modulo the beam period."
    )
    gamma_crystal_ns: Window | None = Field(
        None, description="Crystal time of electron recoils, modulo the beam period."
    )
    gamma_tagger_ns: Window | None = Field(
        None, description="Tagger time of electron recoils, modulo the beam period."
    )

    @model_validator(mode="after")
    def _bands_are_ratios(self) -> Self:
        for key, band in (("neutron_ratio", self.neutron_ratio), ("gamma_ratio", self.gamma_ratio)):
            if band and (band[0] >= 1 or band[1] <= 0):
                raise ValueError(f"{key} is {list(band)}, but Q_fast / Q_total lies between 0 and 1")
        return self


class Cuts(Settings):
    """Event selection."""

    max_asymmetry: float = Field(
        0.5, gt=0, description="|Q1 - Q2| / (Q1 + Q2) of the PMTs must be below this; above 1 it is off."
    )
    hardware_pileup: bool | Literal["auto"] = Field(
        "auto",
        description="Cut on the digitiser's pile-up flag. With `auto`, only if the flagged events' traces "
        "show second pulses. Pile-up that the trace shows is always cut.",
    )
    energy_kev: Interval | None = Field(
        None, description="Crystal energies kept; by default 2 to 40, widened to hold `energy_bins_kev`."
    )
    taggers: dict[Name, PairCuts] = Field({}, description="Cuts of each pair, under its tagger's name.")
