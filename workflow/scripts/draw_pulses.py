"""Rule draw, for the pulses and the LLR's PDFs."""

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.plots import pulse_figures
from naipsd.plots.shown_bins import shown_bins, spread
from naipsd.stages.bin_results import bin_results
from naipsd.stages.drawing import gallery_of
from naipsd.storage.bins import read_bin
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    plots, paths = job.config.plots, job.paths("pulses")
    bins, analysed, models = [], [], {}
    for place, (bin_, trained) in enumerate(bin_results(job)):
        bins.append(pulse_figures.MeanPulses.of(bin_))
        analysed.append(not bin_.problem)
        if "llr" in trained:
            models[place] = LikelihoodRatio.load(trained["llr"].state)
    shown = {place: bins[place] for place in shown_bins(job.config.energy_bins_kev, analysed, plots)}
    with gallery_of(job) as gallery:
        pulse_figures.draw_pulses(gallery, shown, lambda place: read_bin(paths[place]))
        if "llr" not in job.inputs:
            gallery.add("amplitude_pdfs", "The LLR is not among the methods.")
        elif not models:
            gallery.add("amplitude_pdfs", "No energy bin has enough events.")
        else:
            (middle,) = spread([place for place in shown if place in models] or list(models), 1)
            figure = pulse_figures.amplitude_pdfs(read_bin(paths[middle]), models[middle], plots.pdf_times_ns)
            gallery.add("amplitude_pdfs", figure)
            pdfs = {bins[place].title: model.pdfs for place, model in models.items()}
            gallery.add("fit_quality", pulse_figures.fit_quality(pdfs, bins[middle].times_ns))
