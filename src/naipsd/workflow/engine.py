"""Every use of Snakemake beyond what its manual offers. pyproject.toml bounds its version for this."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from snakemake import api, common, rules
from snakemake.io import IOFile, local, strip_wildcard_constraints
from snakemake.scheduling.job_scheduler import JobScheduler
from snakemake.settings import types

LOCKS = Path(".snakemake/locks")


def _wake_once(scheduler: Any, delay_s: float) -> None:
    """Snakemake sets a timer whenever it wakes, so each finished job would add a wake-up to every second."""
    if time.monotonic() >= getattr(scheduler, "next_wake", 0):
        scheduler.next_wake = time.monotonic() + delay_s
        timer = threading.Timer(delay_s, scheduler._open_jobs.release)
        timer.daemon = True
        timer.start()


# These two change only its speed. The second is called three times for each function of each job.
JobScheduler._schedule_reevalutation = _wake_once
rules.get_function_params = common.get_function_params = lru_cache(1024)(common.get_function_params)


class Rule:
    """A rule that has been declared."""

    def __init__(self, rule: Any) -> None:
        self._rule = rule
        self.name: str = rule.name
        self.shell: str = rule.shellcmd or ""
        self.params: dict[str, Any] = dict(rule.params.items())
        self.log = str(strip_wildcard_constraints(rule.log[0])) if rule.log else ""

    def extend(self, input: Callable[[Any], str], record: str, params: Iterable[Any], job: object) -> None:
        self._rule.set_input(outdated=input)
        self._rule.set_output(record=local(record))  # `local`, since it has a module's prefix already
        self._rule.set_params(*params, job=job)

    def inputs(self, wildcards: dict[str, str]) -> dict[str, list[str]]:
        named = self._rule.expand_input(wildcards)[0].items()
        return {
            name: [str(files)] if isinstance(files, str) else list(map(str, files)) for name, files in named
        }

    def outputs(self, wildcards: dict[str, str]) -> dict[str, str]:
        return {name: str(path) for name, path in self._rule.expand_output(wildcards)[0].items()}

    def wildcards_for(self, path: str) -> dict[str, str] | None:
        """Those with which it makes this output or log, if it does."""
        return self._rule.get_wildcards(path) if self._rule.is_producer(path) else None


class Engine:
    """Snakemake's `workflow`. Make it at the top of the Snakefile."""

    def __init__(self, workflow: Any) -> None:
        self.workflow = workflow
        self.is_main_process: bool = workflow.is_main_process  # and not a cluster job, parsing again
        self.stands_alone = len(workflow.included_stack) == 1
        self.folder = Path(workflow.current_basedir.get_path_or_uri(secret_free=True))
        self.root = Path(workflow.modifier.path_modifier.replace_prefix("results")).parent
        self.called_from = Path(workflow.rundir)
        self.configfiles = [Path(path) for path in workflow.configfiles]
        self.overrides: dict[str, Any] = dict(workflow.config_settings.config)

    def rules(self) -> list[Rule]:
        return [Rule(rule) for rule in self.workflow.rules]

    def has_rule(self, name: str) -> bool:
        """Among those that ours would clash with. A module's can be renamed."""
        return self.workflow.modifier.is_main_snakefile() and self.workflow.is_rule(name)

    @property
    def is_executing(self) -> bool:
        return self.workflow.scheduler is not None and not self.workflow.dryrun

    @property
    def only_touches(self) -> bool:
        return self.workflow.touch

    @property
    def uses_cluster(self) -> bool:
        return self.workflow.non_local_exec

    @property
    def latency_wait_s(self) -> float:
        return self.workflow.execution_settings.latency_wait if self.is_executing else 0

    @property
    def ignores_changes(self) -> bool:
        return not {types.RerunTrigger.PARAMS, types.RerunTrigger.INPUT} <= set(self.workflow.rerun_triggers)

    def remembers(self, output: Path) -> bool:
        """Whether Snakemake's metadata are of this very file."""
        metadata = self.workflow.persistence.metadata(IOFile(str(output)))
        return bool(metadata and abs((metadata.endtime or 0) - output.stat().st_mtime) < 1e-3)

    def planned(self) -> list[tuple[str, dict[str, str]]]:
        """The rule and wildcards of each job that this run's targets rest on, earliest first."""
        jobs = [job for level in self.workflow.dag.toposorted() for job in sorted(level, key=str)]
        return [(job.rule.name, job.wildcards_dict or {}) for job in jobs]

    @property
    def until(self) -> set[str]:
        return set(self.workflow.dag_settings.until)


@contextmanager
def parsed(snakefile: Path, config: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The names that a Snakefile defines. Nothing is run."""
    with api.SnakemakeApi(types.OutputSettings(quiet={types.Quietness.ALL})) as snakemake:
        given = types.ResourceSettings(cores=1), types.ConfigSettings(config=config)
        yield snakemake.workflow(*given, snakefile=snakefile)._workflow.globals
