"""The end of a run: its errors, or else its warnings and its held-out table."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from naipsd.settings.config import Analysis
from naipsd.storage.atomic import write_text
from naipsd.workflow.declarations import Declarations
from naipsd.workflow.directives import NoSuchJob
from naipsd.workflow.invocation import Invocation
from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS, SNAPSHOT
from naipsd.workflow.records import Record, warnings_of
from naipsd.workflow.run_folder import RunFolder
from naipsd.workflow.staleness import Results, pass_off_as_current

_MOST_NAMED = 20  # files in one warning


class PlannedJob(NamedTuple):
    job: Job
    is_stale: bool  # when the run began
    log: Path


def _error_in(log: Path, job_name: str) -> str:
    text = log.read_text(encoding="utf-8", errors="replace")
    if "error: " in text:
        return text[text.index("error: ") :].strip()
    last_line = text.strip().rpartition("\n")[2]
    return f"error: job {job_name} stopped: {last_line or 'it was killed, or could not write its log'}"


def _held_out_part(summary: Path) -> str:
    """summary.txt has the in-sample table too, which is not to be quoted."""
    paragraphs = summary.read_text(encoding="utf-8").rstrip().split("\n\n")
    return "\n\n".join(text for text in paragraphs if not text.startswith("AUC in sample"))


@dataclass
class Ending:
    """Of one output directory. `targets` are the last jobs of a plain run, and `planned` this run's jobs."""

    root: Path
    analysis: Analysis
    declared: Declarations
    targets: list[str]
    planned: Mapping[str, PlannedJob]

    def tell(self, invocation: Invocation, folder: RunFolder) -> None:
        jobs = self._up_to(self.planned)
        if invocation.only_touches:
            for job in jobs:
                pass_off_as_current(job, self.root, folder.began)
        results = Results(self.root, invocation.ignored_triggers)
        current = results.current(jobs)
        if not folder.has_started_jobs and len(current) < len(jobs):
            return  # it was refused, or stopped before its first job, and the directory is not its own
        write_text(self.root / SNAPSHOT, self.analysis.model_dump_json(indent=1))
        if errors := self._errors(results, folder.began):
            print(errors, file=sys.stderr, flush=True)
        else:
            print(self._summary(current, self._leftovers(results)), flush=True)

    def _up_to(self, names: Iterable[str]) -> list[Job]:
        """A parent may have changed a rule, and the planned job then has the change."""
        jobs = self.declared.up_to(names)
        return [self.planned[name].job if name in self.planned else job for name, job in jobs.items()]

    def _errors(self, results: Results, began: float) -> str:
        """Each cause once, however many jobs met it."""
        logs_by_message: dict[str, Path] = {}
        for name, planned in self.planned.items():
            was_started = planned.log.is_file() and planned.log.stat().st_mtime >= began
            if was_started and not results.record(name):
                logs_by_message.setdefault(_error_in(planned.log, name), planned.log)
        return "".join(f"\n{message}\n(log: {log})\n" for message, log in logs_by_message.items())

    def _is_current(self, name: str, results: Results) -> bool:
        try:
            return name in results.current(self._up_to([name]))
        except NoSuchJob:
            return False

    def _leftovers(self, results: Results) -> list[str]:
        """Results of another configuration that a plain run does not replace, such as a renamed run's."""
        usual = self.declared.up_to(self.targets)
        usual_files = {path for job in usual.values() for path in job.outputs.values()}
        files = set()
        for path in (self.root / RECORDS).rglob("[!.]*.json"):
            name = str(path.relative_to(self.root / RECORDS)).removesuffix(".json")
            if name not in usual and not self._is_current(name, results):
                files |= set(results.record(name).get("outputs", {}).values()) - usual_files
        return sorted(path for path in files if path.startswith("results/") and (self.root / path).exists())

    def _summary(self, current: dict[str, Record], leftovers: list[str]) -> str:
        """Only from current results. A run with --until leaves the later ones behind."""
        warnings = [f"warning: {name}: {message}" for name, message in warnings_of(current)]
        if leftovers:
            named = ", ".join(leftovers[:_MOST_NAMED])
            if len(leftovers) > _MOST_NAMED:
                named += f" and {len(leftovers) - _MOST_NAMED} more"
            warnings.append(
                "warning: these results are left from an earlier configuration. Delete them, or ask for an "
                f"optional target again: {named}"
            )
        made = [self.root / path for record in current.values() for path in record["outputs"].values()]
        made = [path for path in made if path.exists()]
        tables = [_held_out_part(path) for path in made if path.name == "summary.txt"]
        places = [f"Results: {self.root / 'results'}"]
        places += [f"Open {path}" for path in made if path.suffix == ".html"]
        paragraphs = ["\n".join(warnings), *tables, "\n".join(places)]
        return "\n" + "\n\n".join(filter(None, paragraphs)) + "\n"
