"""The report's section on the convolutional network."""

from typing import Any

from naipsd.storage.plainfiles import read_json
from naipsd.workflow.job import Job


def content(job: Job) -> dict[str, Any]:
    summary = read_json(job.path("summary"), "cnn")
    last_steps = [curve["step"][-1] for curve in summary["curves"] if curve["labelling"] == "label"]
    return summary | {"networks": len(last_steps), "unfinished": last_steps.count(summary["max_steps"])}
