"""The `digitiser` settings of decoding as command-line options, made from their one definition."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.settings.reading import Format, ReadOptions, flag_of

_NUMBERS = {"sample_ns": "NS", "tick_ns": "NS", "firmware": "REVISION", "record_length": "SAMPLES"}
_SWITCHES = ("multi_crate", "extended_time", "check_clock")


def _parameter(key: str) -> inspect.Parameter:
    field, flag = ReadOptions.model_fields[key], flag_of(key)
    description = str(field.description).replace("`", "")
    if key == "format":
        description += f" One of {', '.join(get_args(Format))}."
    if key == "waveforms":
        description += " Give it once for each."
    option = typer.Option(
        f"{flag}/--no-{flag[2:]}" if key in _SWITCHES else flag,
        help=description,
        metavar=None if key in _SWITCHES else _NUMBERS.get(key, "NAME"),
        show_default=f"{field.default:g}" if key in _NUMBERS and field.default else False,
        rich_help_panel="How to read the files",
    )
    # Values stay text here, so that they are checked exactly as a configuration's are.
    kind: Any = list[str] if key == "waveforms" else bool if key in _SWITCHES else str
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _validated(given: dict[str, Any]) -> ReadOptions:
    try:
        return ReadOptions(**{key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        faults = (
            f"{flag_of(str(fault['loc'][0]))} {fault['input']}: {fault['msg']}" for fault in error.errors()
        )
        raise InputError("; ".join(faults)) from None


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put a flag for each reading option in place of the command's parameter `options`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {key: arguments.pop(key, None) for key in ReadOptions.model_fields}
        command(options=_validated(given), **arguments)

    own = [
        parameter for name, parameter in inspect.signature(command).parameters.items() if name != "options"
    ]
    parameters = [*own, *map(_parameter, ReadOptions.model_fields)]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def total_bytes(files: list[Path]) -> int:
    return sum(path.stat().st_size for path in files if path.is_file())


def refuse_overwriting(output: Path, files: list[Path]) -> None:
    """Raw files are only ever read."""
    if output.is_dir():
        raise InputError(f"{output}: is a folder; the output needs a file's name")
    if output.exists() and any(path.exists() and output.samefile(path) for path in files):
        raise InputError(f"{output}: is one of the input files, which are never overwritten")
