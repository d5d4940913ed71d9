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

# The options that take a number, with the word that stands for it in the help.
_NUMBERS = {"sample_ns": "NS", "tick_ns": "NS", "firmware": "REVISION", "record_length": "SAMPLES"}
_SWITCHES = ("multi_crate", "extended_time", "check_clock")
_HELP_PANEL = "How to read the files"


def _help(key: str) -> str:
    description = str(ReadOptions.model_fields[key].description).replace("`", "")
    if key == "format":
        description += f" One of {', '.join(get_args(Format))}."
    if key == "waveforms":
        description += " Give it once for each."
    return description


def _parameter(key: str) -> inspect.Parameter:
    """The parameter from which typer makes this option's flag. It is None if the flag is not given."""
    flag = flag_of(key)
    value_type: Any
    if key in _SWITCHES:
        value_type = bool
        flag = f"{flag}/--no-{flag.removeprefix('--')}"
        metavar = None
    else:
        # Values stay text here, so that they are checked exactly as a configuration's are.
        value_type = list[str] if key == "waveforms" else str
        metavar = _NUMBERS.get(key, "NAME")
    default = ReadOptions.model_fields[key].default
    option = typer.Option(
        flag,
        help=_help(key),
        metavar=metavar,
        show_default=f"{default:g}" if key in _NUMBERS and default else False,
        rich_help_panel=_HELP_PANEL,
    )
    annotation = Annotated[value_type | None, option]
    return inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _validated(flags: dict[str, Any]) -> ReadOptions:
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            flag = flag_of(str(problem["loc"][0]))
            problems.append(f"{flag} {problem['input']}: {problem['msg']}")
        raise InputError("; ".join(problems)) from None


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put a flag for each reading option in place of the command's parameter `options`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        flags = {key: arguments.pop(key, None) for key in ReadOptions.model_fields}
        command(options=_validated(flags), **arguments)

    # Typer reads a command's flags from its signature and annotations.
    command_parameters = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in command_parameters if parameter.name != "options"]
    parameters += [_parameter(key) for key in ReadOptions.model_fields]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def total_bytes(files: list[Path]) -> int:
    return sum(path.stat().st_size for path in files if path.is_file())


def refuse_overwriting(output: Path, files: list[Path]) -> None:
    """Refuse an output that is a folder or one of the input files."""
    if output.is_dir():
        raise InputError(f"{output}: is a folder; the output needs a file's name")
    if output.exists() and any(path.exists() and output.samefile(path) for path in files):
        raise InputError(f"{output}: is one of the input files, which are never overwritten")
