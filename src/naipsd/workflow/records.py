"""Each finished job leaves a record: what it depended on, what it warned of, and what it cost."""

import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from naipsd.settings.load import merged
from naipsd.storage.atomic import write_text
from naipsd.storage.provenance import Provenance
from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS

Record = dict[str, Any]

_PASSED_ON = ("facts", "warnings", "cost", "code", "naipsd_version")


def record_path(name: str, root: Path = Path()) -> Path:
    return root / RECORDS / f"{name}.json"


def read_record(name: str, root: Path = Path()) -> Record:
    """Empty if the job has not finished."""
    try:
        return json.loads(record_path(name, root).read_bytes())
    except (OSError, ValueError):
        return {}


@dataclass
class History:
    """What some jobs and all before them used and found.

    Each record holds the history before it, so a job needs to read only the records that are its inputs.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    outside_inputs: list[str] = field(default_factory=list)  # the files that no job made
    jobs: dict[str, Record] = field(default_factory=dict)  # a part of each record, earliest first

    @classmethod
    def up_to(cls, names: Iterable[str], root: Path = Path()) -> "History":
        history = cls()
        for name in names:
            history._add_recorded(name, root)
        return history

    def _add_recorded(self, name: str, root: Path) -> None:
        record = read_record(name, root)
        if name in self.jobs or not record:
            return
        if "history" in record:
            self._extend(History(**record["history"]))
        else:  # up to version 0.1.0, a record only named the jobs before it
            for earlier in record["upstream"]:
                self._add_recorded(earlier, root)
        self.add(name, record)

    def add(self, name: str, record: Record) -> None:
        inputs = [path for paths in record.get("inputs", {}).values() for path in paths]
        outside = [path for path in inputs if Path(path).is_absolute()]
        passed_on = {key: record[key] for key in _PASSED_ON if key in record}
        self._extend(History(record["settings"], outside, {name: passed_on}))

    def _extend(self, other: "History") -> None:
        self.settings = merged(self.settings, other.settings)
        self.outside_inputs = sorted({*self.outside_inputs, *other.outside_inputs})
        self.jobs |= other.jobs


def write_record(job: Job, outcome: Record, root: Path = Path()) -> None:
    """`upstream` has the time at which each job before it finished, which tells that job's runs apart."""
    upstream = {name: read_record(name, root).get("finished") for name in job.upstream}
    record = Provenance(simulated=job.simulated).record("job", **job.dependence(), upstream=upstream)
    record |= outcome
    record["finished"] = time.time()
    record["history"] = vars(History.up_to(job.upstream, root))
    write_text(record_path(job.name, root), json.dumps(record, indent=1))


def warnings_of(records: Mapping[str, Record]) -> list[tuple[str, str]]:
    """The name of the job and the message, for each warning in these records."""
    return [(name, message) for name, record in records.items() for message in record.get("warnings", [])]
