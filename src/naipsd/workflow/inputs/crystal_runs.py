"""For the scripts that take crystal events straight from hit files."""

from naipsd.storage.crystal_runs import CrystalRun
from naipsd.workflow.job import Job


def crystal_run(job: Job, name: str) -> CrystalRun:
    """With its own files among the input `hits`."""
    parts = [path for path in job.paths("hits") if path.parent.name == name]
    return CrystalRun(name, parts, job.config.channels.crystal, job.config.digitiser, job.config.coincidence)
