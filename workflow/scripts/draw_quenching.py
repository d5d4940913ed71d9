"""Rule draw, for the topic quenching."""

from naipsd.plots.gallery import pages
from naipsd.plots.quenching_figures import quenching_factors, quenching_fits
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job

_FITS_PER_PAGE = 12


def run(job: Job) -> None:
    fits = read_json(job.path("fits"), "quenching")["fits"]
    with gallery_of(job) as gallery:
        gallery.add("quenching_factors", quenching_factors(fits))
        for page, fits_on_page in pages(fits, _FITS_PER_PAGE):
            gallery.add("quenching_fits", quenching_fits(fits_on_page), page)
