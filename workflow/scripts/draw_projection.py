"""Rule brighter."""

from naipsd.plots.projection_figure import projection
from naipsd.storage.plainfiles import read_csv
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    with gallery_of(job) as gallery:
        gallery.add("auc", projection(read_csv(job.path("table"))))
