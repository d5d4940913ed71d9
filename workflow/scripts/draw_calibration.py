"""Rule draw, for the calibration."""

from naipsd.plots import calibration_figures, response_figures
from naipsd.plots.gallery import open_gallery, pages
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.job import Job

_PANELS_PER_PAGE = 9


def run(job: Job) -> None:
    scale = read_json(job.path("calibration"), "calibration")
    fits = read_json(job.path("response"), "photoelectron")["fits"]
    # Without the anchor, since the sources' energies are true ones.
    with open_gallery(job.output("figures"), job.config.plots.dpi, job.simulated) as gallery:
        gallery.add("photoelectron", response_figures.photoelectrons(fits))
        gallery.add("electronics", response_figures.electronics(fits))
        if not scale["peaks"]:
            gallery.add(
                "source_peaks", "The energy scale is given in the configuration, so no source was fitted."
            )
            return
        peaks = [*scale["peaks"], *scale["rejected_peaks"]]
        unit = scale["unit"]
        for page, spectra in pages(scale["spectra"], _PANELS_PER_PAGE):
            gallery.add("source_spectra", calibration_figures.source_spectra(spectra, peaks, unit), page)
        for page, peaks_on_page in pages(peaks, _PANELS_PER_PAGE):
            gallery.add("source_peaks", calibration_figures.source_peaks(peaks_on_page, unit), page)
        gallery.add("energy_scale", calibration_figures.energy_scale(scale))
