"""Settings that change how the work is done or shown, and the optional projection."""

from typing import Literal

from pydantic import Field

from naipsd.settings.base import Settings


class Plots(Settings):
    """Figures. Changing these only redraws."""

    dpi: int = Field(150, ge=50, le=1200, description="Resolution of the PNG files.")
    most_bins: int = Field(
        8, ge=1, le=40, description="With more energy bins than this, figures show an even spread of them."
    )
    energies_kev: list[float] = Field(
        [], max_length=40, description="Show the bins that hold these; the paper's figures are [3, 17, 37]."
    )
    pdf_times_ns: list[float] = Field(
        [10.0, 200.0], min_length=1, max_length=6, description="Times whose amplitude PDFs are drawn."
    )
    paper_points: bool = Field(True, description="Draw the paper's AUCs beside the in-sample ones.")


class Brighter(Settings):
    """The optional target `brighter`: what a crystal with more light would achieve."""

    light_yield_pe_per_kev: float = Field(15.0, gt=0, le=100, description="The light yield to project to.")
    events_per_bin: int = Field(1000, ge=50, description="Simulated events of each class, per energy bin.")
    seed: int = Field(1, ge=0, description="Seed of that simulation.")


class Performance(Settings):
    """How the work is divided. None of these changes a number."""

    chunk_mb: float = Field(8.0, gt=0, le=1000, description="Raw data decoded at a time.")
    part_mb: float = Field(20_000.0, gt=0, description="A larger run is decoded as several jobs.")
    compression: Literal["zstd", "lz4"] = Field(
        "zstd", description="Compression of the hit files; lz4 is faster and larger."
    )
    share_imports: bool = Field(
        True, description="Fork local jobs from one process that has the libraries loaded. Linux only."
    )
    local_below_mb: float = Field(
        10_000.0, ge=0, description="With less raw data than this, light steps stay off the cluster's queue."
    )
