"""The analysis of untagged runs."""

from pydantic import Field

from naipsd.settings.base import Settings


class Search(Settings):
    """The noise filter, the live time and the rates of `untagged` runs."""

    acceptance: float = Field(
        0.96,
        ge=0.7,
        le=0.999,
        description="Fraction of each class of recoil that the noise filter is to keep.",
    )
    mass_kg: float | None = Field(None, gt=0, description="The crystal's mass. With it, rates are written.")
    trigger_efficiency: str | None = Field(
        None,
        description="A table against energy. It multiplies the measured efficiencies in rates and limits.",
    )
    line_kev: float | None = Field(
        None,
        ge=1,
        le=1e4,
        description="What a line that every untagged run has reads on the energy scale. With it, the "
        "crystal's light is followed.",
    )
    hold_off_ms: float = Field(
        0.0, ge=0, le=1e7, description="Nothing counts for this long after a large or saturated pulse."
    )
    hold_off_above_kev: float = Field(1000.0, ge=0, description="A pulse is large from this energy up.")
