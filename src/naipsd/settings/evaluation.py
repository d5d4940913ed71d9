"""How methods are trained apart from the events that they score, and how they are judged."""

from typing import Annotated

from pydantic import Field, field_validator

from naipsd.settings.base import Settings


class Folds(Settings):
    """Cross-validation."""

    count: int = Field(5, ge=3, le=20, description="Each fold is scored by models trained on the others.")
    seed: int = Field(0, ge=0, lt=2**63, description="Seed of the folds and of the shuffled-label control.")


class Evaluation(Settings):
    """Working points and bias checks."""

    acceptances: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [0.5, 0.9], min_length=1, max_length=20, description="Nuclear acceptances of the working points."
    )
    check_sigma: float = Field(
        3.5, gt=0, description="A bias check fails only if it is off by this many times its error."
    )
    check_tolerance: float = Field(
        0.02, ge=0, lt=1, description="A bias check fails only if it is also off by this much in AUC."
    )

    @field_validator("acceptances")
    @classmethod
    def _in_order(cls, acceptances: list[float]) -> list[float]:
        return sorted(set(acceptances))
