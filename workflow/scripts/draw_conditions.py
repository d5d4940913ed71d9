"""Rule draw, for gain and stray light."""

from naipsd.report import conditions_figures
from naipsd.report.choosing import spread
from naipsd.stages.drawing import gallery_of
from naipsd.storage.conditions import read_conditions
from naipsd.workflow.job import Job

_MOST_RUNS = 12  # the report's table has them all


def run(job: Job) -> None:
    runs = {path.stem: read_conditions(path) for path in spread(job.paths("conditions"), _MOST_RUNS)}
    with gallery_of(job) as gallery:
        if any(own.gain_from for own in runs.values()):
            gallery.add("gain", conditions_figures.against_time(runs, "gain"))
        else:
            gallery.omit("gain", "No run has lone photoelectrons or a line by which to follow the gain.")
        if any(any(curve.applied) for own in runs.values() for curve in own.afterglow_hz):
            gallery.add("afterglow", conditions_figures.against_time(runs, "afterglow_hz"))
        else:
            gallery.omit("afterglow", "No run shows enough afterglow to correct for.")
        if echoing := {run: own for run, own in runs.items() if own.afterpulses}:
            gallery.add("afterpulses", conditions_figures.afterpulse_delays(echoing))
        else:
            gallery.omit("afterpulses", "No run shows afterpulses.")
