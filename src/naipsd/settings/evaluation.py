"""How methods are trained apart from the events that they score, and how they are judged."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator

from naipsd.settings.base import Settings


class Folds(Settings):
    """Cross-validation."""

    count: int = Field(5, ge=3, le=20, description="Each fold is scored by models trained on the others.")
    seed: int = Field(0, ge=0, lt=2**63, description="Seed of the folds and of the shuffled-label control.")


class Evaluation(Settings):
    """Working points, impure labels and checks."""

    acceptances: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [0.5, 0.9], min_length=1, max_length=20, description="Nuclear acceptances of the working points."
    )
    nuclear_purity: Annotated[float, Field(gt=0, le=1)] | Literal["fit"] = Field(
        1.0,
        description="Fraction of true nuclear recoils in the `nr` runs, or `fit` to take it from the scores "
        "in each bin. The rest are taken to be gamma rays.",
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

    @field_validator("nuclear_purity", mode="wrap")
    @classmethod
    def _fraction_or_fit(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> float | str:
        with suppress(ValidationError):
            if not isinstance(given, bool):
                return validate(given)
        raise ValueError(f"must be a fraction above 0 and up to 1, or fit, not {given!r}")
