"""Rule brighter."""

from naipsd.report.gallery import open_gallery
from naipsd.report.projection_figure import projection
from naipsd.storage.plainfiles import read_csv
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    with open_gallery(job.output("figures"), job.config.plots.dpi, job.simulated) as gallery:
        gallery.add("auc", projection(read_csv(job.path("table"))))
