"""The report's section on quenching factors."""

from typing import Any

from naipsd.storage.plainfiles import read_json
from naipsd.workflow.job import Job


def content(job: Job) -> dict[str, Any]:
    return {"fits": read_json(job.path("fits"), "quenching")["fits"]}
