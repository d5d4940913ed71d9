"""The paper's trained methods. lnMT has nothing to set."""

from pydantic import Field

from naipsd.settings.base import Settings


class Llr(Settings):
    """The log-likelihood ratio of amplitudes."""

    nuclear_prior: float = Field(
        0.5,
        gt=0,
        lt=1,
        description="Prior of a nuclear recoil. It enters once per time bin and moves all scores alike.",
    )
    histogram_bins: int = Field(24, ge=8, le=200, description="Bins of each amplitude histogram.")
    min_entries: int = Field(
        100,
        ge=10,
        description="A time bin is fitted by itself if each class has this many amplitudes above zero; "
        "sparser ones are joined with their neighbours.",
    )
    flat_share: float = Field(
        0.05,
        ge=1e-6,
        lt=1,
        description="Fraction of each PDF spread evenly over its histogram, so that no tail decides a score.",
    )


class Lc(Settings):
    """The linear combination of lnMT and LLR."""

    step_deg: float = Field(0.2, ge=0.001, le=90, description="Step of the scan over projection angles.")
