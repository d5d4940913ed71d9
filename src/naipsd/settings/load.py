"""From the user's files to an `Analysis`, or to one message with all that is wrong with them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.settings import consistency
from naipsd.settings.config import Analysis, Config, Run
from naipsd.settings.problems import Key, closest, explain
from naipsd.settings.runsheet import read_run_sheet, resolve_path
from naipsd.settings.sensitivity import named_tables
from naipsd.settings.yamlfile import YamlFile

_PATH_KEYS = ("runs", "model")
_ANY_CHANNELS = {"crystal": {"PMT": {"channel": 0}}}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections are merged key by key; lists and single values are replaced."""
    result = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            value = merged(result[key], value)
        result[key] = value
    return result


def with_absolute_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    paths = {key: values[key].strip() for key in _PATH_KEYS if isinstance(values.get(key), str)}
    absolute: dict[str, Any] = {key: str(resolve_path(folder, text)) for key, text in paths.items()}
    if tables := named_tables(values.get("sensitivity")):
        absolute["sensitivity"] = {key: str(resolve_path(folder, text)) for key, text in tables.items()}
    search = values.get("search")
    trigger = search.get("trigger_efficiency") if isinstance(search, Mapping) else None
    if isinstance(trigger, str) and trigger.strip():
        absolute["search"] = {"trigger_efficiency": str(resolve_path(folder, trigger.strip()))}
    return merged(values, absolute)


def _place(key: Key, files: list[YamlFile], overrides: Mapping[str, Any], origin: str) -> str:
    """The file and line that set this key, or failing that the section round it."""
    given: Any = overrides
    for part in key:
        given = given.get(part) if isinstance(given, Mapping) else None
    if given is not None or not files:
        return origin
    for length in range(len(key), 0, -1):
        for file in reversed(files):
            if key[:length] in file.lines:
                return f"{file.path}, line {file.lines[key[:length]]}"
    return str(files[-1].path)


def _validate(values: dict[str, Any]) -> tuple[Config, list[tuple[Key, str]], set[str]]:
    """The configuration, its faults by key, and the names of the sections that were refused.

    Refused sections fall back on defaults, so that the checks after this one still run.
    """
    try:
        return Config.model_validate(values), [], set()
    except ValidationError as error:
        findings = explain(Config, error)
    broken = {key[0] for key, _ in findings}
    sound = {"channels": _ANY_CHANNELS} | {key: value for key, value in values.items() if key not in broken}
    broken |= {meant for key in broken if (meant := closest(key, Config.model_fields))}
    return Config.model_validate(sound), findings, broken


def _combined(files: list[YamlFile], overrides: Mapping[str, Any], cwd: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for file in files:
        values = merged(values, with_absolute_paths(file.values, file.path.parent))
    return merged(values, with_absolute_paths(overrides, cwd))


def _raise_if_any(problems: list[str]) -> None:
    if len(problems) > 1:
        heading = f"{len(problems)} problems in the configuration and run sheet:"
        raise InputError("\n  ".join([heading, *problems]))
    if problems:
        raise InputError(problems[0])


def load_analysis(
    configfiles: Sequence[Path],
    overrides: Mapping[str, Any] | None = None,
    cwd: Path | None = None,
    origin: str = "--config",
) -> Analysis:
    """Later files override earlier ones, and `overrides`, whose paths start at `cwd`, override all."""
    files = [YamlFile(path.absolute()) for path in configfiles]
    overrides = overrides or {}
    cwd = cwd or Path.cwd()
    values = _combined(files, overrides, cwd)

    usual_sheet = (files[0].path.parent if files else cwd) / "runs.tsv"
    has_data = values.get("runs") or values.get("channels") or usual_sheet.exists()
    model_alone = values.get("model") and not has_data  # which is all that the sensitivity needs
    if model_alone:
        values["channels"] = _ANY_CHANNELS
    values["runs"] = values.get("runs") or str(usual_sheet)
    simulated = "simulation" in values
    if simulated and values["simulation"] is None:
        values["simulation"] = {}

    config, findings, broken = _validate(values)
    findings += consistency.within_config(config, broken=broken)
    runs: list[Run] = []
    sheet_problems: list[str] = []
    if isinstance(values["runs"], str) and not model_alone:
        try:
            runs, sheet_problems = read_run_sheet(
                Path(values["runs"]), simulated=simulated, check_files=config.check_raw_files
            )
        except InputError as error:
            findings.append((("runs",), str(error)))
    # With a row unread, a kind of run may only seem to be absent.
    if not any(": run: " in problem or ": kind: " in problem for problem in sheet_problems):
        findings += consistency.with_runs(config, runs, broken=broken)

    problems = [problem for file in files for problem in file.problems]
    for key, cause in findings:
        problems.append(f"{_place(key, files, overrides, origin)}: {'.'.join(key)}: {cause}")
    _raise_if_any(problems + sheet_problems)
    return Analysis(config=config, runs=runs)
