"""For the scripts that draw."""

from contextlib import AbstractContextManager

from naipsd.plots.gallery import Gallery, open_gallery
from naipsd.workflow.job import Job


def gallery_of(job: Job, anchor_kev: float | None = None) -> AbstractContextManager[Gallery]:
    """The job's output `figures`. Without `anchor_kev`, energies are on the scale of this analysis."""
    anchor_kev = anchor_kev or job.provenance.anchor_kev
    return open_gallery(job.output("figures"), job.config.plots.dpi, job.simulated, anchor_kev)
