"""Pydantic's findings, worded for the person who wrote the file."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

Key = tuple[str, ...]  # the way to a setting, such as ("cuts", "max_asymmetry")

_MAX_QUOTED_CHARACTERS = 60


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that is most like this one, whatever its case, if any is near enough."""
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
    """This model and all within it, by key. NAME stands for any name that the user gives."""
    yield key, model
    for name, field in model.model_fields.items():
        below = (*key, name, "NAME") if get_origin(field.annotation) is dict else (*key, name)
        for part in (field.annotation, *get_args(field.annotation)):
            if isinstance(part, type) and issubclass(part, BaseModel):
                yield from sections(part, below)


def _is_section_of(section_key: Key, key: Key) -> bool:
    parent = key[:-1]
    if len(section_key) != len(parent):
        return False
    return all(expected in (given, "NAME") for expected, given in zip(section_key, parent, strict=True))


def _unknown_setting(model: type[BaseModel], key: Key) -> str:
    """Suggest a like key of the same section, or else the same key in another section."""
    siblings: list[str] = []
    elsewhere = []
    for section_key, section in sections(model):
        if _is_section_of(section_key, key):
            siblings = list(section.model_fields)
        elif key[-1] in section.model_fields:
            elsewhere.append(".".join((*section_key, key[-1])))
    if elsewhere and not closest(key[-1], siblings):
        return f"unknown setting here; did you mean '{elsewhere[0]}'?"
    return f"unknown setting{suggestion(key[-1], siblings)}"


def _quoted(value: Any) -> str:
    return repr(str(value)[:_MAX_QUOTED_CHARACTERS])


def _reworded(message: str) -> str:
    """Pydantic's message without its programmer's terms."""
    message = message.removeprefix("Input ")
    message = message.replace(" after validation", "")
    message, _, _ = message.partition(", unable to")
    message = message.replace("a valid tuple", "a list such as [1, 2]")
    message = message.replace("a valid int", "an int")
    return message.replace("a valid ", "a ")


def _cause(model: type[BaseModel], key: Key, finding: Any) -> str:
    match finding["type"]:
        case "extra_forbidden":
            return _unknown_setting(model, key)
        case "missing":
            return "is missing"
        case "value_error":
            return str(finding["ctx"]["error"])
        case "literal_error":
            choices = re.findall(r"'([^']*)'", finding["ctx"]["expected"])
            return f"unknown value '{finding['input']}'{suggestion(str(finding['input']), choices)}"
        case "model_type" | "dict_type":
            return f"should hold 'key: value' lines, not {_quoted(finding['input'])}"
    cause = _reworded(finding["msg"])
    if isinstance(finding["input"], list | dict):
        return cause
    return f"{cause}, not {_quoted(finding['input'])}"


def explain(model: type[BaseModel], error: ValidationError) -> list[tuple[Key, str]]:
    """Each problem's key and cause."""
    problems = []
    for finding in error.errors():
        # Pydantic adds "[key]" where the fault is in a mapping's key, and not in its value.
        key = tuple(str(part) for part in finding["loc"] if part != "[key]")
        problems.append((key, _cause(model, key, finding)))
    return problems
