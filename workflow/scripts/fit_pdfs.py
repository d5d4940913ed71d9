"""Rule fit_pdfs."""

from typing import Any, cast

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.evaluation.crossfit import LeftOut, fit_folds
from naipsd.settings.paper_methods import Llr
from naipsd.storage.bins import LABELLINGS, read_bin
from naipsd.storage.plainfiles import grouped, write_arrays
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    bin_ = read_bin(job.path("pulses"))
    settings = Llr(**vars(job.config.llr))  # the prior is left to `score`, so that changing it refits nothing
    arrays: dict[str, Any] = {}
    index: list[tuple[str, LeftOut]] = []
    for labelling in () if bin_.problem else LABELLINGS:
        labels, folds = bin_.events[labelling], bin_.events["fold"]
        models = fit_folds(
            LikelihoodRatio,
            bin_.pulses,
            labels,
            folds,
            bin_.n_folds,
            settings,
            nested=job.params["nested"],
            threads=job.threads,
        )
        for left_out, model in models.items():
            arrays |= grouped(str(len(index)), model.save())
            index.append((labelling, left_out))
        if labelling == "label":
            cast(LikelihoodRatio, models[()]).warn_of_failed_fits(bin_.title)
    write_arrays(job.output("pdfs"), arrays, job.provenance.record("pdfs", models=index))
