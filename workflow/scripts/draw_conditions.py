"""Rule draw, for gain and stray light."""

from naipsd.plots import conditions_figures
from naipsd.plots.shown_bins import spread
from naipsd.storage.conditions import read_conditions
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job

_MOST_RUNS = 12  # the report's table has them all


def run(job: Job) -> None:
    runs = {path.stem: read_conditions(path) for path in spread(job.paths("conditions"), _MOST_RUNS)}
    untagged = {path.stem: read_conditions(path) for path in job.paths("untagged")}
    with gallery_of(job) as gallery:
        gallery.add("gain", conditions_figures.gain(runs))
        if untagged:
            gallery.add("scale_by_run", conditions_figures.scale_by_run(untagged))
        gallery.add("afterglow", conditions_figures.afterglow(runs))
        gallery.add("afterpulses", conditions_figures.afterpulse_delays(runs))
