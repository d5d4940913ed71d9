"""Settings cut down to the keys that a job has declared.

A job is given only this view, and reruns when the view changes. Reading any other key raises AttributeError,
so no result can come to depend on a setting that would not rerun it.
"""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel


def _entries(value: BaseModel | dict[str, Any]) -> dict[str, Any]:
    return value if isinstance(value, dict) else value.__dict__


def restricted(value: Any, keys: Iterable[str]) -> Any:
    """A copy with only these dotted keys. `*` stands for every name, as in `channels.crystal.*.board`."""
    paths = [key.partition(".") for key in keys]
    if value is None or any(head == "" for head, _, _ in paths):
        return value
    copy = dict(value) if isinstance(value, dict) else value.model_copy()
    entries = _entries(copy)
    for name in list(entries):
        if below := [rest for head, _, rest in paths if head in (name, "*")]:
            entries[name] = restricted(entries[name], below)
        else:
            del entries[name]
    return copy


def plain(value: Any) -> Any:
    """Settings, whole or restricted, as JSON would hold them, with keys sorted."""
    if isinstance(value, BaseModel | dict):
        return {name: plain(item) for name, item in sorted(_entries(value).items())}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value
