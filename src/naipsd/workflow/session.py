"""The plan as the Snakefile sees it: each rule's directives, and the hooks round a run."""

import re
import sys
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from snakemake.io import ancient
from snakemake_interface_common.exceptions import WorkflowError

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.settings.config import Analysis
from naipsd.settings.load import load_analysis
from naipsd.storage.atomic import write_text
from naipsd.workflow import closing, ownership, paths
from naipsd.workflow.fingerprints import fingerprint
from naipsd.workflow.job import Job
from naipsd.workflow.launcher import Launcher
from naipsd.workflow.planner import plan_analysis
from naipsd.workflow.records import is_current, record_path

# An input of every job: `ancient` while the job's record matches, and newer than all else when it does not.
# That finds a stale result even without .snakemake/, or under `--rerun-triggers mtime`.
_OUTDATED = Path("work/changed-settings-or-code")


def _load(workflow: Any) -> Analysis:
    if not workflow.is_main_process:  # a cluster job, parsing the Snakefile again
        return Analysis.model_validate_json(Path(paths.SNAPSHOT).read_bytes())
    given = workflow.config_settings
    overrides = dict(given.config)
    files = [Path(path) for path in given.overwrite_config.get(paths.POINTER_KEY, given.configfiles)]
    if given.overwrite_config.get(paths.WITHOUT_RAW_FILES_KEY):
        overrides["check_raw_files"] = False
    return load_analysis(files or [SHARE / "config" / "config.yaml"], overrides, Path(workflow.rundir))


class Session:
    """One invocation of Snakemake."""

    def __init__(self, workflow: Any) -> None:
        self._is_main = workflow.is_main_process
        self._workflow = workflow
        self._started = time.time()
        try:
            self.plan = plan_analysis(_load(workflow))
        except InputError as error:
            sys.exit(f"error: {error}")  # Snakemake would wrap any other exception in a traceback
        self.launcher = Launcher(warm=self._is_main and self.plan.analysis.config.performance.share_imports)
        _OUTDATED.mkdir(parents=True, exist_ok=True)
        if self._is_main:
            ownership.unlock_if_abandoned()

    def _job(self, rule: str, wildcards: Any) -> Job:
        name = paths.job_name(rule, dict(wildcards))
        if name not in self.plan.jobs:
            sys.exit(f"error: this configuration and run sheet have no job {name}")
        return self.plan.jobs[name]

    @cached_property
    def _outdated(self) -> str:
        _OUTDATED.touch()
        return str(_OUTDATED)

    def inputs(self, rule: str) -> Callable[[Any], list[str]]:
        def files(wildcards: Any) -> list[str]:
            job = self._job(rule, wildcards)
            has_output = any(Path(path).exists() for path in job.outputs.values())
            stale = self._is_main and (has_output or record_path(job).exists()) and not is_current(job)
            listed = dict.fromkeys(path for named in job.inputs.values() for path in named)
            return [*listed, self._outdated if stale else ancient(str(_OUTDATED))]

        return files

    def params(self, rule: str) -> dict[str, Callable[[Any], str]]:
        """Functions of the wildcards alone, since Snakemake does not track any other kind."""
        return {
            "job": lambda wildcards: self._job(rule, wildcards).name,
            "fingerprint": lambda wildcards: fingerprint(self._job(rule, wildcards)),
        }

    @staticmethod
    def log(rule: str) -> str:
        wildcards = re.findall(r"{(\w+)}", next(iter(paths.OUTPUTS[rule].values())))
        return f"{paths.LOGS}/{paths.job_name(rule, {name: f'{{{name}}}' for name in wildcards})}.log"

    def on_start(self) -> None:
        if not self.plan.analysis.config.check_raw_files:
            raise WorkflowError("check_raw_files is false, which only suits a dry run; add --dry-run")
        for rule in self._workflow.dag_settings.until:
            if rule in paths.OUTPUTS and not self.plan.files(rule):
                needed = "; it takes a run of kind untagged" if rule == "apply" else ""
                raise WorkflowError(f"--until {rule}: this analysis has no job of that rule{needed}")
        write_text(Path(paths.SNAPSHOT), self.plan.analysis.model_dump_json(indent=1))
        ownership.claim()
        self.launcher.start()

    def _finish(self) -> None:
        self.launcher.stop()
        ownership.release()

    def on_success(self) -> None:
        self._finish()
        print(closing.after_success(self.plan), flush=True)

    def on_error(self) -> None:
        self._finish()
        print(closing.after_failure(self.plan, self._started), file=sys.stderr, flush=True)
