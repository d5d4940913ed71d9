"""Where the Snakefile's analysis comes from: the user's files, or a parent workflow's configuration."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.settings.config import Analysis
from naipsd.settings.load import load_analysis, with_absolute_paths
from naipsd.settings.yamlfile import YamlFile
from naipsd.workflow.invocation import Invocation
from naipsd.workflow.paths import SNAPSHOT

# `naipsd run` names the user's files in this variable, for Snakemake cannot read one saved as UTF-16.
REQUEST_VARIABLE = "NAIPSD_REQUEST"
# With this key in the configuration, the analysis is the one that last ran in the output directory.
SNAPSHOT_KEY = "naipsd_from_snapshot"
DEMO = SHARE / "config" / "config.yaml"


def request(configfiles: list[Path], overrides: dict[str, Any]) -> str:
    """The value of `REQUEST_VARIABLE`."""
    return json.dumps({"configfiles": list(map(str, configfiles)), "overrides": overrides})


def analysis_from_files(invocation: Invocation) -> Analysis:
    """The files are read again, for the lines of their faults and the folders that their paths start at."""
    if invocation.overrides.get(SNAPSHOT_KEY):
        return Analysis.model_validate_json(Path(SNAPSHOT).read_bytes())
    files = invocation.configfiles
    overrides = invocation.overrides
    if REQUEST_VARIABLE in os.environ:
        requested = json.loads(os.environ[REQUEST_VARIABLE])
        files = [*files, *map(Path, requested["configfiles"])]
        overrides = overrides | requested["overrides"]
    return load_analysis(files or [DEMO], overrides, invocation.called_from)


def _holds(values: Any, key: str, value: Any) -> bool:
    """Whether this setting has this value, in the mapping or in any section of it."""
    if not isinstance(values, Mapping):
        return False
    return values.get(key) == value or any(_holds(section, key, value) for section in values.values())


def analysis_from_parent(invocation: Invocation, config: Mapping[str, Any]) -> Analysis:
    """A path starts at the parent's configuration file that gives it, or else at the working directory."""
    values = dict(config.get("naipsd", config))
    files = values.pop("configfiles", [])
    if isinstance(files, str | Path):
        files = [files]
    if not values and not files:
        raise InputError("naipsd has no configuration: give its module a `config:`, or `configfile:` first")

    origins = [(invocation.called_from, invocation.overrides)]
    for path in reversed(invocation.configfiles):
        origins.append((path.absolute().parent, YamlFile(path).values))
    for key, value in values.items():
        folders = [folder for folder, given in origins if _holds(given, key, value)]
        folder = folders[0] if folders else Path.cwd()
        values[key] = with_absolute_paths({key: value}, folder)[key]
    first_folder, _ = origins[-1]
    return load_analysis(list(map(Path, files)), values, first_folder, "the parent workflow's config")
