"""Settings cut down to the keys that a job has declared.

A job is given only this view, and reruns when the view changes. Reading any other key raises AttributeError,
so no result can come to depend on a setting that would not rerun it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

Key = str | Sequence[str]  # dotted, or in parts


def _entries(value: BaseModel | dict[str, Any]) -> dict[str, Any]:
    return value if isinstance(value, dict) else value.__dict__


def restricted(value: Any, keys: Sequence[Key]) -> Any:
    """A copy with only these keys. `*` stands for every name, as in `channels.crystal.*.board`."""
    keys = [key.split(".") if isinstance(key, str) else key for key in keys]
    if value is None or not all(keys):
        return value
    copy = dict(value) if isinstance(value, dict) else value.model_copy()
    entries = _entries(copy)
    for name in list(entries):
        if below := [key[1:] for key in keys if key[0] in (name, "*")]:
            entries[name] = restricted(entries[name], below)
        else:
            del entries[name]
    return copy


def plain(value: Any) -> Any:
    """Settings, whole or restricted, as JSON would hold them, with keys sorted."""
    if isinstance(value, BaseModel | dict):
        return {name: plain(item) for name, item in sorted(_entries(value).items())}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def leaves(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys. A setting that is not set is left out."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= leaves(value, f"{prefix}{name}.")
        elif value is not None:
            flat[f"{prefix}{name}"] = value
    return flat
