"""Where the Snakefile's analysis comes from: the user's files, a parent workflow, or a run's snapshot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.settings.config import Analysis
from naipsd.settings.load import load_analysis, with_absolute_paths
from naipsd.settings.yamlfile import YamlFile
from naipsd.workflow import paths
from naipsd.workflow.engine import Engine


def _holds(values: Any, key: str, value: Any) -> bool:
    if not isinstance(values, Mapping):
        return False
    return values.get(key) == value or any(_holds(section, key, value) for section in values.values())


def _of_parent(engine: Engine, config: Mapping[str, Any]) -> Analysis:
    """A path starts at the parent's configuration file that gives it, or else at the working directory."""
    values = dict(config.get("naipsd", config))
    files = values.pop("configfiles", [])
    if not values and not files:
        raise InputError("naipsd has no configuration: give its module a `config:`, or `configfile:` first")
    origins = [(engine.called_from, engine.overrides)]
    origins += [(path.absolute().parent, YamlFile(path).values) for path in reversed(engine.configfiles)]
    for key, value in values.items():
        folder = next((folder for folder, own in origins if _holds(own, key, value)), Path.cwd())
        values[key] = with_absolute_paths({key: value}, folder)[key]
    files = [files] if isinstance(files, str | Path) else files
    return load_analysis(list(map(Path, files)), values, origins[-1][0], "the parent workflow's config")


def analysis_of(engine: Engine, config: Mapping[str, Any]) -> Analysis:
    snapshot = engine.root / paths.SNAPSHOT
    if config.get(paths.SNAPSHOT_KEY) or (not engine.is_main_process and snapshot.exists()):
        return Analysis.model_validate_json(snapshot.read_bytes())
    if not engine.stands_alone:
        return _of_parent(engine, config)
    # The files are read again, for the lines of their faults and the folders that their paths start at.
    files = list(map(Path, config.get(paths.POINTER_KEY, engine.configfiles)))
    unchecked = {"check_raw_files": False} if config.get(paths.WITHOUT_RAW_FILES_KEY) else {}
    demo = [SHARE / "config" / "config.yaml"]
    return load_analysis(files or demo, engine.overrides | unchecked, engine.called_from)
