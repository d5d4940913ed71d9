"""Rule draw, for the selection."""

from naipsd.core.table import join
from naipsd.plots import cut_figures, setup_figures
from naipsd.plots.gallery import pages
from naipsd.plots.pair_events import PairEvents
from naipsd.stages.drawing import gallery_of
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job

_PANELS = 12


def run(job: Job) -> None:
    config, kept_kev, pairs = job.config, tuple(job.params["topic"]["energy_kev"]), []
    with gallery_of(job) as gallery:
        if runs := job.paths("beam_events"):
            gallery.add("layout", setup_figures.layout(config.channels.taggers, config.beam))
            drifts = {path.stem: join(list(iterate_tree(path, "drift"))) for path in runs}
            gallery.add("phase_drift", setup_figures.phase_drift(drifts, config.beam.period_ns))
        for path, summary in zip(job.paths("cuts"), job.paths("summaries"), strict=True):
            pair = PairEvents(read_json(summary, "cut"), config.channels.taggers.get(path.stem), kept_kev)
            if events := pair.count(iterate_tree(path, "events", pair.columns)):
                figure = cut_figures.pair_cuts(
                    pair.name, events, pair.cuts, config.beam.period_ns, pair.stride
                )
                gallery.add("cuts", figure, path.stem)
            pairs.append(pair)
        for page, some in pages(pairs, _PANELS):
            gallery.add("spectra", cut_figures.tagged_spectra(some, kept_kev), page)
        if len(config.channels.crystal) == 2:
            gallery.add("asymmetry", cut_figures.asymmetry(pairs, config.cuts.max_asymmetry))
        else:
            gallery.add("asymmetry", "With one PMT there is no asymmetry.")
