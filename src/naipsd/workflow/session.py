"""One analysis within one call of Snakemake: what the Snakefile makes first, and its rules then ask."""

import atexit
import json
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient, local

from naipsd.core.errors import InputError
from naipsd.settings.config import Analysis
from naipsd.workflow import final_messages
from naipsd.workflow.configuration import analysis_from_files, analysis_from_parent
from naipsd.workflow.declarations import Declarations
from naipsd.workflow.forking import launcher
from naipsd.workflow.installation import scripts_of
from naipsd.workflow.invocation import Invocation
from naipsd.workflow.job import Job
from naipsd.workflow.outside_files import OutsideFiles
from naipsd.workflow.paths import SCRATCH
from naipsd.workflow.records import record_path
from naipsd.workflow.run_folder import RunFolder, clear_after_killed_runs
from naipsd.workflow.staleness import Results

# An input of every job: new for a stale job, and `ancient` for the rest. A folder has no checksum.
_CHANGE_MARKER = SCRATCH / "changed-settings-or-code"


def _has_rule(rules: Any, name: str) -> bool:
    try:
        getattr(rules, name)
    except WorkflowError:
        return False
    return True


class Session:
    """A parent workflow may have several, one for each of its modules.

    `snakefile` and `version` are the Snakefile's, and `module` is the name that a parent gave it.
    """

    all: ClassVar[list["Session"]] = []  # those of the present call of Snakemake

    def __init__(
        self,
        workflow: Any,
        config: Mapping[str, Any],
        rules: Any = None,
        snakefile: str = "the module's Snakefile",
        version: str = "0.1.0",  # which stated none
        module: str | None = None,
    ) -> None:
        self.invocation = Invocation(workflow)
        self.stands_alone = snakefile == self.invocation.main_snakefile
        self.outside_files = OutsideFiles()
        self.targets: list[str] = []
        self.planned: dict[str, final_messages.PlannedJob] = {}  # the jobs that Snakemake has asked about
        self._snakemake_rules = rules
        self._rule_names: list[str] = []
        self._told: set[str] = set()

        if Session.all and Session.all[0].invocation.workflow is not workflow:
            finish()
        try:
            self._scripts = scripts_of(snakefile, version)
            self.folder: RunFolder = Session.all[0].folder if Session.all else self._open_folder()
            self._snapshot = self.folder.path / f"{len(Session.all)}-{module}.json"
            Session.all.append(self)
            self.analysis = self._load_analysis(config)
        except InputError as error:
            sys.exit(f"error: {error}")  # Snakemake would wrap any other exception in a traceback
        # In a module that is read for the second time, the rules that exist are ours.
        self.parent_has_rule_all = _has_rule(rules, "all") and not _has_rule(rules, "decode")

    def _open_folder(self) -> RunFolder:
        _CHANGE_MARKER.mkdir(parents=True, exist_ok=True)
        if self.invocation.is_cluster_job:
            return RunFolder.of_submitter() or RunFolder.create()
        clear_after_killed_runs()
        _CHANGE_MARKER.touch()
        return RunFolder.create()

    def _load_analysis(self, config: Mapping[str, Any]) -> Analysis:
        if self._snapshot.exists():  # in a cluster job
            return Analysis.model_validate_json(self._snapshot.read_bytes())
        if self.stands_alone:
            analysis = analysis_from_files(self.invocation)
        else:
            analysis = analysis_from_parent(self.invocation, config)
        self._snapshot.write_text(analysis.model_dump_json(), encoding="utf-8")
        return analysis

    def read_rules(self, targets: list[str]) -> None:
        """The Snakefile's last step. `targets` are the files of a plain run."""
        rules = {name: getattr(self._snakemake_rules, name) for name in self._rule_names}
        self.jobs = Declarations(rules, self.analysis.config, self._scripts, self.outside_files.true_paths)
        self.targets = [self.jobs.job_name(product) for product in map(self.jobs.product, targets) if product]

    def records(self, rule: str) -> Callable[[Any], list[str]]:
        """For `input:`. The records of the jobs that make this rule's other inputs, and the change marker."""
        self._rule_names.append(rule)

        def upstream_records(wildcards: Any) -> list[str]:
            job = self.jobs.job(rule, dict(wildcards))
            marker = local(str(_CHANGE_MARKER))
            if self.invocation.is_cluster_job or not self._plan(rule, job).is_stale:
                marker = ancient(marker)
            return [*(str(record_path(name)) for name in job.upstream), marker]

        return upstream_records

    def command(self, rule: str) -> Callable[..., str]:
        """For `params:`. The command that runs the rule's script, with the job's description as its input."""

        def command_line(wildcards: Any, output: Any) -> str:
            job = self.jobs.job(rule, dict(wildcards))
            # A module's prefix, or a storage provider's local folder, is an output directory like any other.
            directory = str(output.record).removesuffix(str(record_path(job.name)))
            request = {"directory": directory, "analysis": str(self._snapshot), "job": job.description()}
            # Snakemake's benchmark measures only the processes that it started.
            forked = self._forks and not self.jobs.rules[rule].is_benchmarked
            return f"{shlex.join(launcher.command(forked=forked))} <<< {shlex.quote(json.dumps(request))}"

        return command_line

    def size_mb(self, files: Iterable[str]) -> float:
        """Of those that exist. In a group of jobs, an input may be made only by the group itself."""
        size_bytes = 0
        for path in set(map(str, files)):
            product = self.jobs.product(path)
            stored = self._root(product.rule) / product.path if product else Path(path)
            with suppress(FileNotFoundError):
                size_bytes += stored.stat().st_size
        return size_bytes / 1e6

    def refuse_idle_until(self) -> None:
        """Snakemake would take `--until RULE` for no limit at all, if the rule has no job."""
        planned = {planned.job.rule for planned in self.planned.values()}
        for rule in (self.invocation.until & self.jobs.rules.keys()) - planned:
            needed = "; it takes a run of kind untagged" if rule == "apply" else ""
            sys.exit(f"error: --until {rule}: this analysis has no job of that rule{needed}")

    def _root(self, rule: str) -> Path:
        return self.invocation.storage_prefix / self.jobs.rules[rule].root

    @cached_property
    def _forks(self) -> bool:
        invocation = self.invocation
        is_local = not (invocation.uses_cluster or invocation.is_cluster_job)
        wanted = self.analysis.config.performance.share_imports
        return wanted and is_local and invocation.runs_jobs and not invocation.only_touches

    def _plan(self, rule: str, job: Job) -> final_messages.PlannedJob:
        if not self.planned:
            self._prepare(self._root(rule).absolute())
        if job.name not in self.planned:
            self._tell_changes(job)
            log = self.invocation.storage_prefix / self.jobs.rules[rule].log(job.wildcards)
            self.planned[job.name] = final_messages.PlannedJob(
                job, self.results.is_stale(job), log.absolute()
            )
        return self.planned[job.name]

    def _prepare(self, root: Path) -> None:
        """When Snakemake first asks about a job. Not in `onstart`, which it skips in a module."""
        self.results = Results(root, self.invocation.ignored_triggers)
        if not self.invocation.runs_jobs:
            return
        if not self.analysis.config.check_raw_files:
            sys.exit("error: check_raw_files is false, which only suits a dry run; add --dry-run")
        if self.invocation.uses_cluster:
            self.folder.note_cluster()
            if self.stands_alone:
                # A cluster job starts `python -m snakemake` in the output directory.
                os.environ["PYTHONSAFEPATH"] = "1"
        if self._forks:
            launcher.start_server()

    def _tell_changes(self, job: Job) -> None:
        """Each once, since Snakemake can only say that the marker is new."""
        for change in self.results.changes(job):
            if change.trigger in self.invocation.ignored_triggers:
                topic = "ignored"
                message = (
                    f"warning: job {job.name} last ran with other settings, inputs or code ({change.text}). "
                    "--rerun-triggers says to ignore that, so its results, and perhaps others, may not be of "
                    "this configuration"
                )
            else:
                topic = change.text
                message = f"Since {job.name} last ran: {change.text}"
            if topic not in self._told:
                self._told.add(topic)
                print(message, file=sys.stderr)


@atexit.register
def finish() -> None:
    """Give the final messages, and clear up. Not in `onsuccess` or `onerror`, which are a parent's."""
    sessions = Session.all
    Session.all = []
    if not sessions:
        return
    first = sessions[0]
    # A parent's `use rule ... with:` reads the Snakefile again, as a further session in the same directory.
    by_directory: dict[Path, list[Session]] = {}
    for session in sessions:
        if session.planned and session.invocation.runs_jobs:
            by_directory.setdefault(session.results.root, []).append(session)
    try:
        for root, (main, *others) in by_directory.items():
            for other in others:
                main.planned |= other.planned
            ending = final_messages.Ending(root, main.analysis, main.jobs, main.targets, main.planned)
            ending.tell(main.invocation, first.folder)
    finally:
        launcher.stop_server()
        if first.folder.is_of_this_process:
            first.folder.remove()
