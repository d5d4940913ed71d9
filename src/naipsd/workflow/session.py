"""One analysis within one invocation of Snakemake. A parent workflow may have several."""

import atexit
import os
import shlex
import sys
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.storage.atomic import write_text
from naipsd.workflow import closing, fingerprints, ownership, paths
from naipsd.workflow.configuration import analysis_of
from naipsd.workflow.directives import SHELL
from naipsd.workflow.engine import Engine
from naipsd.workflow.launcher import command
from naipsd.workflow.records import read_record, touch_record
from naipsd.workflow.step import Step


class Session:
    """Made at the top of the Snakefile, which calls `complete_rules` at its end."""

    _all: ClassVar[list["Session"]] = []

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self.engine = engine = Engine(workflow)
        self.root = engine.root  # a module's prefix
        self.scripts = (
            (engine.folder if engine.folder.is_dir() else SHARE).absolute() / "workflow" / "scripts"
        )
        self.is_planning = engine.is_main_process and not config.get(paths.SNAPSHOT_KEY)
        try:
            self.analysis = analysis_of(engine, config)
        except InputError as error:
            sys.exit(f"error: {error}")  # Snakemake would wrap any other exception in a traceback
        self.marker = self.root / "work" / "changed-settings-or-code"  # a folder, which has no checksum
        self.marker.mkdir(parents=True, exist_ok=True)
        self.steps: dict[str, Step] = {}
        self._began, self._warned = 0.0, False
        self._launched: list[str] = []
        self.maker = cache(self._maker)
        Session._all = [*(other for other in Session._all if other.engine.workflow is workflow), self]
        if self.is_planning and len(Session._all) == 1:
            ownership.unlock_if_abandoned()

    def complete_rules(self) -> None:
        for rule in self.engine.rules():
            if rule.shell.startswith(SHELL) and "job" not in rule.params:
                self.steps[rule.name] = Step(self, rule)

    def _steps_here(self) -> dict[str, Step]:
        """A parent's `use rule ... with:` reads the Snakefile again, for that rule alone."""
        sessions = (other for other in Session._all if other.root == self.root)
        return {name: step for session in sessions for name, step in session.steps.items()}

    def _maker(self, path: str) -> tuple[Step, dict[str, str]] | None:
        matches = ((step, step.rule.wildcards_for(path)) for step in self._steps_here().values())
        return next(((step, wildcards) for step, wildcards in matches if wildcards is not None), None)

    def warn_of_ignored_change(self, name: str) -> None:
        if not self._warned:
            self._warned = True
            print(
                f"warning: job {name} last ran with other settings, inputs or code. --rerun-triggers says "
                "to ignore that, so its results, and perhaps others, may not be of this configuration",
                file=sys.stderr,
            )

    def _begin(self) -> None:
        """Not in `onstart`, which Snakemake skips in a module and under --no-hooks."""
        if not self.analysis.config.check_raw_files:
            refusal = "error: check_raw_files is false, which only suits a dry run; add --dry-run"
            atexit.register(print, refusal, file=sys.stderr)  # the scheduler drops the text of an exit
            sys.exit(1)
        self._began = time.time()
        write_text(self.root / paths.SNAPSHOT, self.analysis.model_dump_json(indent=1))
        ownership.claim(self.engine.uses_cluster)
        # Digests are cached. Taken before any job's imports, they cannot pass old code off as a later edit.
        for step, wildcards in self._planned():
            fingerprints.code_digest(*step.code(wildcards))
        if self.engine.stands_alone:
            os.environ["PYTHONSAFEPATH"] = (
                "1"  # a cluster job starts `python -m snakemake` in the output folder
            )
        else:
            atexit.register(self._close_in_parent, self.root.absolute())

    def launch(self, step: Step, wildcards: dict[str, str]) -> str:
        """Hand a job its description, and give the command that runs it."""
        name = step.name(wildcards)
        description = self.root / paths.JOBS / f"{name}.json"
        if not self.engine.is_executing:
            return shlex.join(command(description, warm=False))
        for session in Session._all:
            if session.is_planning and not session._began:
                session._begin()
        job = step.job(wildcards)
        if not self.engine.only_touches:
            self._launched.append(name)
            job.write(description)
        elif any((self.root / path).exists() for path in job.outputs.values()):
            touch_record(job, self.root)
        warm = self.is_planning and self.analysis.config.performance.share_imports
        return shlex.join(command(description, warm=warm and not self.engine.only_touches))

    def _planned(self) -> list[tuple[Step, dict[str, str]]]:
        return [
            (self.steps[rule], wildcards) for rule, wildcards in self.engine.planned() if rule in self.steps
        ]

    def _results(self, root: Path) -> str:
        return closing.after_success(root, [step.name(wildcards) for step, wildcards in self._planned()])

    def on_start(self) -> None:
        for rule in (self.engine.until & self.steps.keys()) - {rule for rule, _ in self.engine.planned()}:
            needed = "; it takes a run of kind untagged" if rule == "apply" else ""
            sys.exit(f"error: --until {rule}: this analysis has no job of that rule{needed}")

    def on_success(self) -> None:
        print(self._results(self.root), flush=True)

    def on_error(self) -> None:
        print(closing.after_failure(self.root, self._launched, self._began), file=sys.stderr, flush=True)

    def _close_in_parent(self, root: Path) -> None:
        """The hooks are the parent's, but errors and warnings must be seen."""
        if self._launched:
            finished = all(read_record(name, root) for name in self._launched)
            print(
                self._results(root) if finished else closing.after_failure(root, self._launched, self._began)
            )
