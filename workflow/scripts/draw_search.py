"""Rule draw, for the noise filter and the untagged runs."""

from pathlib import Path

from naipsd.plots import search_figures
from naipsd.plots.event_figures import events_figure
from naipsd.report.applied_run import AppliedRun
from naipsd.stages.drawing import gallery_of
from naipsd.storage.modelfile import load_model
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

_RUNS_WITH_EVENTS = 3  # the largest


def run(job: Job) -> None:
    model, tallies = load_model(job.path("model")), read_tallies(job.paths("tallies"))
    with gallery_of(job, model.anchor_kev) as gallery:
        if not model.bins:
            gallery.add("efficiency", "No energy bin has enough events.")
            return
        search_figures.draw(gallery, model, tallies, job.config.search.mass_kg, job.config.plots.most_bins)
        runs = sorted(
            zip(tallies, job.paths("applied"), strict=True),
            key=lambda own: -own[0].counts["events/all"].sum(),
        )
        for tally, path in runs[:_RUNS_WITH_EVENTS]:
            for kind in ("nuclear_like", "noise_like"):
                if len(entries := tally.extremes.get(kind, ())):
                    heading = f"Run {tally.run}: the most {kind.replace('_', '-')} events"
                    figure = events_figure(heading, AppliedRun(path, Path()).events(list(entries)))
                    gallery.add(kind, figure, tally.run if len(tallies) > 1 else "")
