"""Rule draw, for the noise filter and the untagged runs."""

from pathlib import Path

from naipsd.model import Model
from naipsd.report import search_figures
from naipsd.report.choosing import spread
from naipsd.report.event_figures import events_figure
from naipsd.report.gallery import Gallery, open_gallery
from naipsd.search.tally import RunTally, main_method, together
from naipsd.stages.applied_run import AppliedRun
from naipsd.storage.modelfile import load_model
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

_EXTREMES = {"nuclear_like": "the most nuclear-like events", "noise_like": "the most noise-like events"}
_RUNS_WITH_EVENTS = 3


def _events(gallery: Gallery, model: Model, tallies: list[RunTally], paths: list[Path]) -> None:
    """Of the largest runs."""
    by_size = sorted(zip(tallies, paths, strict=True), key=lambda pair: -pair[0].counts["events/all"].sum())
    for tally, path in by_size[:_RUNS_WITH_EVENTS]:
        for kind, text in _EXTREMES.items():
            if len(entries := tally.extremes.get(kind, ())):
                events = AppliedRun(path, Path()).events(list(entries))
                figure = events_figure(f"Run {tally.run}: {text}", events, model.anchor_kev)
                gallery.add(kind, figure, tally.run if len(tallies) > 1 else "")


def run(job: Job) -> None:
    model, tallies = load_model(job.path("model")), read_tallies(job.paths("tallies"))
    with open_gallery(job.output("figures"), job.config.plots.dpi, job.simulated) as gallery:
        if not model.bins:
            gallery.omit("efficiency", "No energy bin has enough events.")
            return
        total = together(tallies) if tallies else None
        method = main_method(total.methods if total else model.methods)
        if model.efficiency:
            gallery.add("efficiency", search_figures.efficiency(model, method))
        else:
            gallery.omit("efficiency", "The model has no noise filter and no efficiencies.")
        if not total:
            return
        gallery.add(
            "search_spectrum", search_figures.spectrum(model, total, method, job.config.search.mass_kg)
        )
        if total.times:
            gallery.add("search_rate", search_figures.rate_against_time(tallies))
        else:
            gallery.omit("search_rate", "The files have no timestamps.")
        if model.efficiency:
            gallery.add("noise_score", search_figures.noise_scores(model, total))
            places = spread(range(len(model.bins)), job.config.plots.most_bins)
            gallery.add("nuclear_fraction", search_figures.nuclear_fits(model, total, method, places))
        _events(gallery, model, tallies, job.paths("applied"))
