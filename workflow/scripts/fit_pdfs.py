"""Rule fit_pdfs."""

from typing import cast

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.evaluation.training import fit_labellings
from naipsd.settings.paper_methods import Llr
from naipsd.storage.bins import read_bin, write_fold_models
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    bin_ = read_bin(job.path("pulses"))
    settings = Llr(**vars(job.config.llr))  # the prior is left to `score`, so that changing it refits nothing
    models = {}
    if not bin_.problem:
        models = fit_labellings(
            LikelihoodRatio,
            bin_.pulses,
            bin_.events,
            bin_.n_folds,
            settings,
            nested=job.params["nested"],
            threads=job.threads,
        )
        model_of_all_folds = cast(LikelihoodRatio, models["label"][()])
        model_of_all_folds.warn_of_failed_fits(bin_.title)
    write_fold_models(job.output("pdfs"), models, job.provenance)
