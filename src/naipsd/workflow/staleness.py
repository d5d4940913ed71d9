"""Whether a job's results are those of the present configuration and code. Its record decides.

Snakemake's own test is not enough: it takes any result for current once .snakemake/ is lost, and it sees no
change in a module that a script imports.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from naipsd.settings.views import leaves
from naipsd.workflow.job import Job
from naipsd.workflow.records import Record, read_record, record_path, write_record


class Change(NamedTuple):
    trigger: str  # the word for its kind in --rerun-triggers
    text: str


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value)


def _files_read(record: Record) -> dict[str, list[str]]:
    return {name: paths for name, paths in record.get("inputs", {}).items() if paths}


def changes(job: Job, record: Record) -> Iterator[Change]:
    """How the job differs from the one that left this record."""
    now = job.dependence()
    old_settings = leaves(record["settings"])
    new_settings = leaves(now["settings"])
    for key in sorted(old_settings.keys() | new_settings.keys()):
        before = old_settings.get(key)
        after = new_settings.get(key)
        if before != after:
            yield Change("params", f"{key} was {_shown(before)}, and is now {_shown(after)}")
    if record.get("simulated") != now["simulated"]:
        yield Change("params", f"simulated is now {now['simulated']}")
    for name in sorted(record["facts"].keys() | now["facts"].keys()):
        if record["facts"].get(name) != now["facts"].get(name):
            yield Change("params", f"the param {name} of rule {job.rule} has changed")
    if _files_read(record) != _files_read(now) or record.get("outputs") != now["outputs"]:
        yield Change("input", f"rule {job.rule} has other files than it had")
    if record["code"] != now["code"]:
        yield Change("code", "the code has changed")


class Results:
    """The records in one output directory, as they stand when each is first read."""

    def __init__(self, root: Path, ignored_triggers: Iterable[str] = ()) -> None:
        self.root = root
        self._ignored_triggers = set(ignored_triggers)
        self._records: dict[str, Record] = {}

    def record(self, name: str) -> Record:
        if name not in self._records:
            self._records[name] = read_record(name, self.root)
            self._records[name].pop("history", None)  # its bulk
        return self._records[name]

    def changes(self, job: Job) -> list[Change]:
        record = self.record(job.name)
        return list(changes(job, record)) if record else []

    def is_stale(self, job: Job) -> bool:
        """Whether the job has to run, even if none before it does."""
        record = self.record(job.name)
        if not record:
            return True
        if any(change.trigger not in self._ignored_triggers for change in self.changes(job)):
            return True
        used = record["upstream"]
        return any(self.record(name).get("finished") != finished for name, finished in used.items())

    def current(self, jobs: Iterable[Job]) -> dict[str, Record]:
        """The records of the jobs that are not stale, nor is any before them. `jobs` are earliest first."""
        current: dict[str, Record] = {}
        for job in jobs:
            if all(name in current for name in job.upstream) and not self.is_stale(job):
                current[job.name] = self.record(job.name)
        return current


def pass_off_as_current(job: Job, root: Path, touched_since: float) -> None:
    """For --touch: if Snakemake has touched the job's files, its record takes the present settings."""
    files = [record_path(job.name, root), *(root / path for path in job.outputs.values())]
    times = [path.stat().st_mtime for path in files if path.exists()]
    if not times or max(times) < touched_since:
        return
    old = read_record(job.name, root)
    no_cost = {"cpu_s": 0, "import_cpu_s": 0, "peak_memory_mb": 0}
    outcome = {"warnings": old.get("warnings", []), "cost": old.get("cost", no_cost), "touched": True}
    write_record(job, outcome, root)
    os.utime(record_path(job.name, root), (max(times), max(times)))  # or it would be newer than later results
