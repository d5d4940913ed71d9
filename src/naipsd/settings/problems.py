"""Pydantic's findings, worded for the person who wrote the file."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

Key = tuple[str, ...]


def closest(word: str, known: Iterable[str]) -> str | None:
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return by_lower_case[close[0]] if close else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not known."""
    known = list(known)
    if match := closest(word, known):
        return f"; did you mean '{match}'?"
    return f"; expected one of {', '.join(known)}" if known else ""


def sections(model: type[BaseModel], key: Key = ()) -> Iterator[tuple[Key, type[BaseModel]]]:
    """This model and all within it, by key. NAME stands for a name of the user's choosing."""
    yield key, model
    for name, field in model.model_fields.items():
        below = (*key, name, "NAME") if get_origin(field.annotation) is dict else (*key, name)
        for part in (field.annotation, *get_args(field.annotation)):
            if isinstance(part, type) and issubclass(part, BaseModel):
                yield from sections(part, below)


def _unknown_setting(model: type[BaseModel], key: Key) -> str:
    siblings: list[str] = []
    elsewhere = []
    for where, section in sections(model):
        if len(where) == len(key) - 1 and all(a in (b, "NAME") for a, b in zip(where, key, strict=False)):
            siblings = list(section.model_fields)
        elif key[-1] in section.model_fields:
            elsewhere.append(".".join((*where, key[-1])))
    if elsewhere and not closest(key[-1], siblings):
        return f"unknown setting here; did you mean '{elsewhere[0]}'?"
    return f"unknown setting{suggestion(key[-1], siblings)}"


def _cause(model: type[BaseModel], key: Key, finding: Any) -> str:
    match finding["type"]:
        case "extra_forbidden":
            return _unknown_setting(model, key)
        case "missing":
            return "is missing"
        case "value_error":
            return str(finding["ctx"]["error"])
        case "literal_error":
            choices = finding["ctx"]["expected"].split("'")[1::2]
            return f"unknown value '{finding['input']}'{suggestion(str(finding['input']), choices)}"
        case "model_type" | "dict_type":
            return f"should hold 'key: value' lines, not {str(finding['input'])[:60]!r}"
    cause = finding["msg"].removeprefix("Input ").replace(" after validation", "").split(", unable to")[0]
    cause = (
        cause.replace("a valid tuple", "a list such as [1, 2]")
        .replace("a valid ", "a ")
        .replace("a int", "an int")
    )
    return (
        cause if isinstance(finding["input"], list | dict) else f"{cause}, not {str(finding['input'])[:60]!r}"
    )


def explain(model: type[BaseModel], error: ValidationError) -> list[tuple[Key, str]]:
    """Each problem's key and cause."""
    keyed = [
        (tuple(str(part) for part in found["loc"] if part != "[key]"), found) for found in error.errors()
    ]
    return [(key, _cause(model, key, found)) for key, found in keyed]
