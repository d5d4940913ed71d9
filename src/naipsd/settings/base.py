"""What all settings have in common: no unknown keys, and numbers and words as people type them."""

import re
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    field_validator,
    model_validator,
)

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_COMMA_BEFORE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def _has_type(annotation: Any, wanted: Any) -> bool:
    """Whether a field is of this type, alone or in a union, list or tuple."""
    if annotation is wanted or get_origin(annotation) is wanted:
        return True
    return any(_has_type(part, wanted) for part in get_args(annotation))


def _decimal_point(value: Any) -> Any:
    """The value with a point in place of a decimal comma."""
    if isinstance(value, list):
        return [_decimal_point(item) for item in value]
    if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
        if _COMMA_BEFORE_THOUSANDS.fullmatch(value):
            raise ValueError(f"'{value}' could be a decimal or a thousand; write it with a point or no comma")
        return value.replace(",", ".")
    return value


def _lower_case(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_case(item) for item in value]
    return value.lower() if isinstance(value, str) else value


class Settings(BaseModel):
    """A section of the configuration. A field's description is its line in docs/configuration.md."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,
        defer_build=True,  # a job validates only the sections that it uses
    )

    @model_validator(mode="before")
    @classmethod
    def _blank_means_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        # An unknown key is kept even if it is blank, so that it is reported.
        blank_keys = {key for key in cls.model_fields if given.get(key) is None}
        return {key: value for key, value in given.items() if key not in blank_keys}

    @field_validator("*", mode="before")
    @classmethod
    def _tidy_as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if _has_type(annotation, Literal):
            return _lower_case(value)
        if _has_type(annotation, float):
            return _decimal_point(value)
        return value


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] >= bounds[1]:
        raise ValueError(f"the lower limit {bounds[0]:g} must be below the upper limit {bounds[1]:g}")
    return bounds


def _safe_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}", name):
        raise ValueError(
            f"the name '{name}' becomes a file name, so it must start with a letter or digit and have at "
            "most 100 letters, digits and _ . + -"
        )
    return name


Interval = Annotated[tuple[float, float], AfterValidator(_rising)]
Name = Annotated[str, BeforeValidator(lambda name: str(name).strip()), AfterValidator(_safe_name)]
