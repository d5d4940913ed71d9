"""The methods that go beyond the paper."""

from pydantic import Field

from naipsd.settings.base import Settings


class Photon(Settings):
    """The likelihood ratio of photoelectron times."""

    time_knots: int = Field(
        10, ge=2, le=40, description="Spline intervals in time for the difference between the two templates."
    )
    energy_knots: int = Field(
        3, ge=1, le=10, description="Spline intervals in the logarithm of energy, over all bins together."
    )
    stray_fraction: float = Field(
        0.002,
        ge=1e-6,
        le=0.2,
        description="Fraction of photoelectrons taken to be dark counts or afterglow, even in time.",
    )


class Svm(Settings):
    """The support vector machine."""

    penalty: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="C, the cost of an event inside the margin; by default what the training events support.",
    )
    kernel_width: float = Field(
        1.0,
        ge=0.01,
        le=100,
        description="Width of the Gaussian kernel, in units of the events' distance from their mean.",
    )
    landmarks: int = Field(
        64, ge=1, le=2000, description="Training events on which the kernel is expanded; cost grows with it."
    )
    max_events: int = Field(
        5000, ge=10, description="Most events of each class that train the kernel, drawn with a fixed seed."
    )


class Bdt(Settings):
    """The boosted decision trees."""

    trees: int = Field(100, ge=1, le=5000, description="Most trees; boosting ends when no split passes.")
    depth: int = Field(3, ge=1, le=10, description="Levels of each tree.")
    learning_rate: float = Field(
        0.1, gt=0, le=1, description="Each tree is scaled by this before it is added."
    )
    min_leaf_events: int = Field(40, ge=1, description="Fewest training events in a leaf.")
    min_split_chi2: float = Field(
        7.0,
        ge=0,
        description="A split must improve the fit by this much, so that a fluctuation seldom makes one.",
    )
