"""Rule draw, for the scores in each energy bin."""

from naipsd.plots import score_figures
from naipsd.plots.results import Results
from naipsd.plots.shown_bins import shown_bins
from naipsd.storage.bins import read_bin, read_trained
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    results = Results.read(job.paths("tables"))
    bins = []
    analysed = [row["status"] == "ok" for row in results.bins]
    for index in shown_bins(job.config.energy_bins_kev, analysed, job.config.plots):
        bin_ = read_bin(job.paths("pulses")[index], with_waveforms=False)
        methods = [] if bin_.problem else results.methods
        trained = {method: read_trained(job.paths(method)[index], bin_) for method in methods}
        bins.append(score_figures.ScoredBin.of(results, results.bins[index], bin_, trained))
    with gallery_of(job) as gallery:
        score_figures.draw(gallery, results, bins)
