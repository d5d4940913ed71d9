"""Rule draw, for the scores in each energy bin."""

from naipsd.discriminants.lc import LinearCombination
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.report import pulse_figures, score_figures
from naipsd.report.choosing import shown_bins, spread
from naipsd.report.gallery import Gallery
from naipsd.report.numbers import number
from naipsd.report.results import Results
from naipsd.stages.drawing import gallery_of
from naipsd.storage.bins import read_bin, read_trained
from naipsd.workflow.job import Job

_TEMPLATE_ENERGIES = 3


def _scored_bin(job: Job, results: Results, place: int) -> score_figures.ScoredBin:
    row, bin_ = results.bins[place], read_bin(job.paths("pulses")[place], with_waveforms=False)
    methods = [] if bin_.problem else results.methods
    trained = {method: read_trained(job.paths(method)[place], bin_) for method in methods}
    return score_figures.ScoredBin(
        row["title"],
        bin_.problem,
        bin_.events["label"],
        {method: own.scores["label"].held_out for method, own in trained.items()},
        {method: number(results.auc(row, method)["auc"], ".3f") for method in methods},
        LinearCombination.load(trained["lc"].state) if "lc" in trained else None,
        {method: results.same_as(row, method) for method in methods},
    )


def _draw_templates(job: Job, gallery: Gallery, results: Results) -> None:
    place = results.bins.index(results.analysed[0])
    bin_ = read_bin(job.paths("pulses")[place], with_waveforms=False)
    model = PhotonLikelihood.load(read_trained(job.paths("photon")[place], bin_).state)
    energies_kev = [
        (row["e_low_kev"] + row["e_high_kev"]) / 2 for row in spread(results.analysed, _TEMPLATE_ENERGIES)
    ]
    gallery.add(
        "photon_templates", pulse_figures.photon_templates(model.template, energies_kev, model.window_ns)
    )


def run(job: Job) -> None:
    results = Results.read(job.paths("tables"))
    plots, methods = job.config.plots, results.methods
    shown = shown_bins(job.config.energy_bins_kev, [row["status"] == "ok" for row in results.bins], plots)
    bins = [_scored_bin(job, results, place) for place in shown]
    with gallery_of(job) as gallery:
        if all(bin_.problem for bin_ in bins):
            gallery.omit("roc", "None of the energy bins that are drawn has enough events.")
            return
        gallery.add("roc", score_figures.roc_curves(methods, bins))
        for method in methods:
            gallery.add("scores", score_figures.distributions(method, bins), method)
        if {"lnmt", "llr"} <= set(methods):
            gallery.add("correlation", score_figures.correlations(bins))
        if combined := [(bin_, bin_.combination.angle_deg) for bin_ in bins if bin_.combination]:
            gallery.add("projection", score_figures.projection(*spread(combined, 1)[0]))
            gallery.add("angle_scan", score_figures.angle_scans(bins))
        if "photon" in methods:
            _draw_templates(job, gallery, results)
