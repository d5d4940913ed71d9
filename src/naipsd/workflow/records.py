"""Each finished job leaves a record: what it depended on, what it warned of, and what it cost."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS


def record_path(job: Job) -> Path:
    return Path(RECORDS) / f"{job.name}.json"


def read_record(job: Job) -> dict[str, Any]:
    """Empty if the job has not finished."""
    try:
        return json.loads(record_path(job).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def warnings_of(jobs: Iterable[Job]) -> list[tuple[str, str]]:
    """The name of the job and the message, for each warning of these jobs."""
    return [(job.name, message) for job in jobs for message in read_record(job).get("warnings", [])]
