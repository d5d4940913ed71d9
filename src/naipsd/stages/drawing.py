"""For the scripts that draw."""

from contextlib import AbstractContextManager

from naipsd.report.gallery import Gallery, open_gallery
from naipsd.workflow.job import Job


def gallery_of(job: Job) -> AbstractContextManager[Gallery]:
    """The job's output `figures`."""
    return open_gallery(job.output("figures"), job.config.plots.dpi, job.simulated, job.provenance.anchor_kev)
