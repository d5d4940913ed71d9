"""Rule draw, for the results against energy."""

import yaml

from naipsd.core.bundled import resource_path
from naipsd.plots import summary_figures
from naipsd.plots.results import Results
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    results = Results.read(job.paths("tables"))
    paper_points = []
    if job.config.plots.paper_points:
        paper_points = yaml.safe_load(resource_path("paper_results.yaml").read_text(encoding="utf-8"))["auc"]
    with gallery_of(job) as gallery:
        if not results.analysed:
            gallery.add("auc", "No energy bin has enough events.")
            return
        gallery.add("auc", summary_figures.auc_against_energy(results, paper_points))
        if any(map(results.has_lead, results.methods)):
            gallery.add("lead", summary_figures.lead_over_mean_time(results))
        gallery.add("leakage", summary_figures.leakage(results))
        if results.impure:
            gallery.add("purity", summary_figures.purity(results))
