"""Rule draw, for the noise filter and the untagged runs."""

from pathlib import Path

from naipsd.core.curve import read_efficiency
from naipsd.plots import search_figures
from naipsd.plots.decay_figure import decay_time
from naipsd.plots.event_figures import events_figure
from naipsd.report.applied_run import AppliedRun
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import read_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job

_RUNS_WITH_EVENTS = 3  # the largest


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    tallies = read_tallies(job.paths("tallies"))
    trigger = read_efficiency(job.config.search.trigger_efficiency)
    trees = {tally.run: path for tally, path in zip(tallies, job.paths("applied"), strict=True)}

    with gallery_of(job, model.anchor_kev) as gallery:
        if not model.bins:
            gallery.add("efficiency", "No energy bin has enough events.")
            return
        search_figures.draw(
            gallery, model, tallies, job.config.search.mass_kg, job.config.plots.most_bins, trigger
        )
        if tallies and (fits := read_csv(job.path("fits"))):
            gallery.add("decay_time", decay_time(fits))
        largest_first = sorted(tallies, key=lambda tally: -tally.counts["events/all"].sum())
        for tally in largest_first[:_RUNS_WITH_EVENTS]:
            page = tally.run if len(tallies) > 1 else ""
            for kind in ("nuclear_like", "noise_like"):
                entries = list(tally.extremes.get(kind, ()))
                if entries:
                    heading = f"Run {tally.run}: the most {kind.replace('_', '-')} events"
                    events = AppliedRun(trees[tally.run], Path()).events(entries)
                    gallery.add(kind, events_figure(heading, events), page)
