"""Settings that change how the work is done or shown, and the optional projection."""

from typing import Literal

from pydantic import Field

from naipsd.settings.base import Settings


class Plots(Settings):
    """Figures. Changing these only redraws."""

    dpi: int = Field(150, ge=50, le=1200, description="Resolution of the PNG files.")


class Brighter(Settings):
    """The optional target `brighter`: what a crystal with more light would achieve."""

    light_yield_pe_per_kev: float = Field(15.0, gt=0, le=100, description="The light yield to project to.")
    events_per_bin: int = Field(1000, ge=50, description="Simulated events of each class, per energy bin.")
    seed: int = Field(1, ge=0, description="Of that simulation.")


class Performance(Settings):
    """How the work is divided. None of these changes a number."""

    chunk_mb: float = Field(8.0, gt=0, le=1000, description="Raw data decoded at a time.")
    part_mb: float = Field(20_000.0, gt=0, description="A larger run is decoded as several jobs.")
    compression: Literal["zstd", "lz4"] = Field(
        "zstd", description="Of the hit files; lz4 is faster and larger."
    )
    local_below_mb: float = Field(
        10_000.0, ge=0, description="With less raw data than this, light steps stay off the cluster's queue."
    )
