"""Rule draw, for the pulses and the LLR's PDFs."""

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.plots import pulse_figures
from naipsd.plots.shown_bins import shown_bins, spread
from naipsd.storage.bins import read_bin
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.inputs.bin_results import bin_results
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    plots = job.config.plots
    paths = job.paths("pulses")
    bins = []
    analysed = []
    models = {}  # the LLR, by the index of its bin
    for index, (bin_, trained) in enumerate(bin_results(job)):
        bins.append(pulse_figures.MeanPulses.of(bin_))
        analysed.append(not bin_.problem)
        if "llr" in trained:
            models[index] = LikelihoodRatio.load(trained["llr"].state)
    shown = {index: bins[index] for index in shown_bins(job.config.energy_bins_kev, analysed, plots)}

    with gallery_of(job) as gallery:
        pulse_figures.draw_pulses(gallery, shown, lambda index: read_bin(paths[index]))
        if not job.inputs.get("llr"):
            gallery.add("amplitude_pdfs", "The LLR is not among the methods.")
        elif not models:
            gallery.add("amplitude_pdfs", "No energy bin has enough events.")
        else:
            shown_with_model = [index for index in shown if index in models]
            (middle,) = spread(shown_with_model or list(models), 1)
            figure = pulse_figures.amplitude_pdfs(read_bin(paths[middle]), models[middle], plots.pdf_times_ns)
            gallery.add("amplitude_pdfs", figure)
            pdfs = {bins[index].title: model.pdfs for index, model in models.items()}
            gallery.add("fit_quality", pulse_figures.fit_quality(pdfs, bins[middle].times_ns))
