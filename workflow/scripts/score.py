"""Rule score."""

from dataclasses import replace

import numpy as np

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.lnmt import MeanTime
from naipsd.discriminants.protocol import Discriminant
from naipsd.evaluation.crossfit import FoldScores, LeftOut, score_folds
from naipsd.storage.bins import LABELLINGS, EnergyBin, Trained, read_bin, write_trained
from naipsd.storage.plainfiles import open_arrays
from naipsd.workflow.job import Job


def _mean_time(bin_: EnergyBin) -> Trained:
    """It learns nothing, so every fold and labelling has the same scores."""
    model = MeanTime.fit(bin_.pulses, bin_.events["label"])
    lnmt = model.score(bin_.pulses)
    return Trained(
        dict.fromkeys(LABELLINGS, FoldScores(lnmt, lnmt, np.tile(lnmt, (bin_.n_folds, 1)))), model.save()
    )


def _likelihood_ratio(job: Job, bin_: EnergyBin) -> Trained:
    if bin_.problem or not job.inputs["pdfs"]:
        return Trained({}, {})
    models: dict[str, dict[LeftOut, Discriminant]] = {labelling: {} for labelling in LABELLINGS}
    with open_arrays(job.path("pdfs"), "pdfs") as stored:
        for place, (labelling, left_out) in enumerate(stored.record["models"]):
            model = LikelihoodRatio.load(stored.group(str(place)))
            models[labelling][tuple(left_out)] = replace(model, nuclear_prior=job.config.llr.nuclear_prior)
    scores = {
        name: score_folds(models[name], bin_.pulses, bin_.events["fold"], bin_.n_folds) for name in models
    }
    return Trained(scores, models["label"][()].save())


def run(job: Job) -> None:
    bin_ = read_bin(job.path("pulses"))
    write_trained(job.output("lnmt"), _mean_time(bin_), job.provenance)
    write_trained(job.output("llr"), _likelihood_ratio(job, bin_), job.provenance)
