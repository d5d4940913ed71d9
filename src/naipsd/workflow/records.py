"""Each finished job leaves a record: what it depended on, what it warned of, and what it cost."""

import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from naipsd.storage.atomic import write_text
from naipsd.storage.provenance import Provenance
from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS

Record = dict[str, Any]


def record_path(name: str, root: Path = Path()) -> Path:
    return root / RECORDS / f"{name}.json"


def read_record(name: str, root: Path = Path()) -> Record:
    """Empty if the job has not finished."""
    try:
        return json.loads(record_path(name, root).read_bytes())
    except (OSError, ValueError):
        return {}


def write_record(job: Job, outcome: Record, root: Path = Path()) -> None:
    """`upstream` has the time at which each job before it finished, which tells that job's runs apart."""
    upstream = {name: read_record(name, root).get("finished") for name in job.upstream}
    record = Provenance(simulated=job.simulated).record("job", **job.dependence(), upstream=upstream)
    write_text(
        record_path(job.name, root), json.dumps(record | outcome | {"finished": time.time()}, indent=1)
    )


def touch_record(job: Job, root: Path) -> None:
    """For --touch: the results pass for those of the present settings, and keep their warnings."""
    old = {"warnings": [], "cost": {"cpu_s": 0, "import_cpu_s": 0, "peak_memory_mb": 0}}
    old |= read_record(job.name, root)
    write_record(job, {"warnings": old["warnings"], "cost": old["cost"], "touched": True}, root)


def lineage(names: Iterable[str], wait_s: float = 0) -> dict[str, Record]:
    """The records of these jobs and of all that they rest on, earliest first."""
    found: dict[str, Record] = {}
    deadline = time.monotonic() + wait_s

    def visit(name: str) -> None:
        if name not in found:
            # A network file system may show another node's files late.
            while not (record := read_record(name)) and time.monotonic() < deadline:
                time.sleep(0.2)
            for earlier in record.get("upstream", ()):
                visit(earlier)
            found[name] = record

    for name in names:
        visit(name)
    return found


def outside_inputs(records: Iterable[Record]) -> set[str]:
    """The files that these jobs read and none of them made."""
    read, made = set(), set()
    for record in records:
        read |= {path for paths in record.get("inputs", {}).values() for path in paths}
        made |= set(record.get("outputs", {}).values())
    return read - made


def warnings_of(records: Mapping[str, Record]) -> list[tuple[str, str]]:
    """The name of the job and the message, for each warning in these records."""
    return [(name, message) for name, record in records.items() for message in record.get("warnings", [])]
