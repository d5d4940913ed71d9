"""Rule draw, for the pulses and the LLR's PDFs."""

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.report import pulse_figures
from naipsd.report.choosing import shown_bins, spread
from naipsd.stages.bin_results import bin_results
from naipsd.stages.drawing import gallery_of
from naipsd.storage.bins import read_bin
from naipsd.workflow.job import Job

_EXAMPLE_BINS = 3


def run(job: Job) -> None:
    plots, paths = job.config.plots, job.paths("pulses")
    bins, analysed, models = [], [], {}
    for place, (bin_, trained) in enumerate(bin_results(job)):
        bins.append(pulse_figures.MeanPulses.of(bin_))
        analysed.append(not bin_.problem)
        if "llr" in trained:
            models[place] = LikelihoodRatio.load(trained["llr"].state)
    shown = shown_bins(job.config.energy_bins_kev, analysed, plots)
    filled = [place for place in shown if bins[place].n_nr or bins[place].n_er]

    with gallery_of(job) as gallery:
        if not filled:
            gallery.omit("mean_pulses", "No selected event lies in the energy bins that are drawn.")
        else:
            gallery.add("mean_pulses", pulse_figures.mean_pulses([bins[place] for place in shown]))
            examples = [
                example
                for place in spread(filled, _EXAMPLE_BINS)
                for example in pulse_figures.examples_of(read_bin(paths[place]))
            ]
            gallery.add("waveforms", pulse_figures.waveforms(examples))
        if not models:
            reason = (
                "No energy bin has enough events."
                if "llr" in job.inputs
                else "The LLR is not among the methods."
            )
            gallery.omit("amplitude_pdfs", reason)
            return
        (middle,) = spread([place for place in shown if place in models] or list(models), 1)
        gallery.add(
            "amplitude_pdfs",
            pulse_figures.amplitude_pdfs(read_bin(paths[middle]), models[middle], plots.pdf_times_ns),
        )
        titles = [bins[place].title for place in models]
        pdfs = [model.pdfs for model in models.values()]
        gallery.add(
            "fit_quality",
            pulse_figures.fit_quality(titles, pdfs, bins[middle].times_ns),
        )
