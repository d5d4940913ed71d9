"""Rule draw, for the selection."""

from naipsd.core.table import join
from naipsd.plots import cut_figures, setup_figures
from naipsd.plots.gallery import pages
from naipsd.plots.pair_events import PairEvents
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job

_PANELS_PER_PAGE = 12


def run(job: Job) -> None:
    config = job.config
    period_ns = config.beam.period_ns
    kept_kev = tuple(job.params["topic"]["energy_kev"])
    pairs = []
    with gallery_of(job) as gallery:
        if runs := job.paths("beam_events"):
            gallery.add("layout", setup_figures.layout(config.channels.taggers, config.beam))
            drifts = {path.stem: join(list(iterate_tree(path, "drift"))) for path in runs}
            gallery.add("phase_drift", setup_figures.phase_drift(drifts, period_ns))
        for path, summary in zip(job.paths("cuts"), job.paths("summaries"), strict=True):
            pair = PairEvents(read_json(summary, "cut"), config.channels.taggers.get(path.stem), kept_kev)
            if events := pair.count(iterate_tree(path, "events", pair.columns)):
                figure = cut_figures.pair_cuts(pair.name, events, pair.cuts, period_ns, pair.stride)
                gallery.add("cuts", figure, path.stem)
            pairs.append(pair)
        for page, pairs_on_page in pages(pairs, _PANELS_PER_PAGE):
            gallery.add("spectra", cut_figures.tagged_spectra(pairs_on_page, kept_kev), page)
        if len(config.channels.crystal) == 2:
            gallery.add("asymmetry", cut_figures.asymmetry(pairs, config.cuts.max_asymmetry))
        else:
            gallery.add("asymmetry", "With one PMT there is no asymmetry.")
