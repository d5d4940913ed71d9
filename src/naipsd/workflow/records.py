"""Each finished job leaves a record: what it depended on, what it warned of, and what it cost."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from naipsd.workflow.fingerprints import dependence
from naipsd.workflow.job import Job
from naipsd.workflow.paths import RECORDS
from naipsd.workflow.plan import Plan


def record_path(job: Job) -> Path:
    return Path(RECORDS) / f"{job.name}.json"


def read_record(job: Job) -> dict[str, Any]:
    """Empty if the job has not finished."""
    try:
        return json.loads(record_path(job).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def upstream_runs(job: Job) -> dict[str, float | None]:
    """When each job that makes this one's inputs finished. It tells that job's runs apart."""
    return {earlier.name: read_record(earlier).get("finished") for earlier in job.upstream}


def is_current(job: Job, *, with_any_code: bool = False) -> bool:
    """Whether the job last ran with these settings and this code, on the inputs that are there now."""
    record, wanted = read_record(job), dependence(job)
    if with_any_code:
        del wanted["code"]
    return (wanted | {"upstream": upstream_runs(job)}).items() <= record.items()


def finished_jobs(plan: Plan, *, with_any_code: bool = False) -> dict[str, Job]:
    """Those that are current, as are all before them. A run with --until leaves the later ones behind."""
    finished: dict[str, Job] = {}
    for name, job in plan.jobs.items():
        if all(earlier.name in finished for earlier in job.upstream) and is_current(
            job, with_any_code=with_any_code
        ):
            finished[name] = job
    return finished


def warnings_of(jobs: Iterable[Job]) -> list[tuple[str, str]]:
    """The name of the job and the message, for each warning of these jobs."""
    return [(job.name, message) for job in jobs for message in read_record(job).get("warnings", [])]
