"""A rule that calls `run_script`, and what is added to it so that no result outlives its settings or code."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from snakemake.io import ancient, local
from snakemake.iocontainers import Wildcards

from naipsd.settings.views import leaves, plain, restricted
from naipsd.workflow.directives import SHELL, STAND_INS, Declared
from naipsd.workflow.engine import Rule
from naipsd.workflow.fingerprints import code_digest, imported_by
from naipsd.workflow.job import Job
from naipsd.workflow.paths import LOGS
from naipsd.workflow.records import read_record, record_path

if TYPE_CHECKING:
    from naipsd.workflow.session import Session


@dataclass
class _Launch:
    """The param `job`. Snakemake reads `command` just before the job starts, with or without hooks."""

    start: Callable[[], str]

    @cached_property
    def command(self) -> str:
        return self.start()


class Step:
    """Gives the rule a param for each setting and for its code, its record as an output, and one input."""

    def __init__(self, session: "Session", rule: Rule) -> None:
        self._session, self.rule, self._config = session, rule, session.analysis.config
        self._asking = False
        self._leaves = cache(lambda keys: leaves(plain(restricted(self._config, keys))))
        if not Path(rule.log).is_relative_to(session.root / LOGS) or not rule.log.endswith(".log"):
            sys.exit(f"error: rule {rule.name}: its log must be {session.root / LOGS}/NAME.log")
        self._name = str(Path(rule.log).relative_to(session.root / LOGS)).removesuffix(".log")
        rule.extend(
            self._outdated,
            str(record_path(self._name, session.root)),
            self._tracked(),
            lambda wildcards: _Launch(partial(session.launch, self, dict(wildcards))),
        )

    def name(self, wildcards: dict[str, str]) -> str:
        return self._name.format_map(wildcards)

    def _value(self, name: str, wildcards: Any) -> Any:
        value = self.rule.params[name]
        if callable(value):
            return value(wildcards)
        return value.format(**wildcards) if isinstance(value, str) else value

    def code(self, wildcards: Any) -> tuple[Path, tuple[str, ...]]:
        """The script, and the modules that it imports by name."""
        script = self.rule.shell.removeprefix(SHELL).format(wildcards=SimpleNamespace(**wildcards))
        declared = [value for value in self.rule.params.values() if isinstance(value, Declared)]
        modules = tuple(name.format(**wildcards) for value in declared for name in value.modules)
        return self._session.scripts / script, modules

    def _named(self, name: str, value: Any, wildcards: Any) -> dict[str, Any]:
        if isinstance(value, Declared):
            return self._leaves(tuple(value.keys(wildcards)))
        return {name: plain(value)}

    def _tracked(self) -> Iterator[Any]:
        """Snakemake compares params without their names, and shows those that differ. So each has its own."""
        for name, value in self.rule.params.items():
            if not isinstance(value, Declared):
                yield lambda wildcards, name=name: self._named(name, self._value(name, wildcards), wildcards)
                continue
            for key in value.names:
                one = Declared((key,), when=value.when)
                if value.when or "{" in key:
                    yield lambda wildcards, one=one: self._named("", one, wildcards)
                else:
                    yield from ({leaf: held} for leaf, held in self._named("", one, {}).items())
        yield {"simulated": self._config.simulated or self._config.simulation is not None}
        yield lambda wildcards: {"code of the script and its imports": code_digest(*self.code(wildcards))}

    def _from_root(self, path: str) -> str:
        if not Path(path).is_relative_to(self._session.root):
            return str(Path(path).absolute())
        return str(Path(path).relative_to(self._session.root)).removeprefix(STAND_INS)

    def job(self, values: dict[str, str]) -> Job:
        self._asking = True  # for the inputs, of which `_outdated` is one
        try:
            inputs = {name: files for name, files in self.rule.inputs(values).items() if name != "outdated"}
        finally:
            self._asking = False
        outputs = {name: path for name, path in self.rule.outputs(values).items() if name != "record"}
        wildcards = Wildcards(fromdict=values)
        params = {name: self._value(name, wildcards) for name in self.rule.params}
        makers = (self._session.maker(path) for files in inputs.values() for path in files)
        script, modules = self.code(wildcards)
        return Job(
            self.name(values),
            str(script),
            code_digest(script, modules),
            imported_by(script, modules),
            values,
            {name: list(map(self._from_root, files)) for name, files in inputs.items()},
            {name: self._from_root(path) for name, path in outputs.items()},
            {name: plain(value) for name, value in params.items() if not isinstance(value, Declared)},
            [
                key
                for value in params.values()
                if isinstance(value, Declared)
                for key in value.keys(wildcards)
            ],
            list(dict.fromkeys(step.name(own) for step, own in filter(None, makers))),
            self._config,
            self._session.engine.latency_wait_s,
        )

    def _is_stale_unbeknown(self, values: dict[str, str]) -> bool:
        root, engine, name = self._session.root, self._session.engine, self.name(values)
        if not record_path(name, root).exists():
            return any(Path(path).exists() for path in self.rule.outputs(values).values())
        remembered = engine.remembers(record_path(name, root))
        if remembered and not engine.ignores_changes:
            return False
        differs = not self.job(values).dependence().items() <= read_record(name, root).items()
        if remembered and differs:
            self._session.warn_of_ignored_change(name)
        return differs and not remembered

    def _outdated(self, wildcards: Any) -> str:
        """An input that is newer than all else if the job's record shows it stale, and Snakemake cannot know.

        That is so when .snakemake/ was lost, or the job was run by hand.
        """
        marker = self._session.marker
        asked_by_snakemake = self._session.is_planning and not self._asking
        if asked_by_snakemake and self._is_stale_unbeknown(dict(wildcards)):
            marker.touch()
            return local(str(marker))
        return ancient(local(str(marker)))
