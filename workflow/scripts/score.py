"""Rule score."""

from dataclasses import replace

from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.lnmt import MeanTime
from naipsd.evaluation.bins import Trained
from naipsd.evaluation.training import score_labellings, score_untrained
from naipsd.storage.bins import read_bin, read_fold_models, write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    bin_ = read_bin(job.path("pulses"))
    lnmt = score_untrained(MeanTime.fit(bin_.pulses, bin_.events["label"]), bin_)
    llr = Trained({}, {})
    if job.inputs["pdfs"] and not bin_.problem:
        prior = job.config.llr.nuclear_prior
        models = read_fold_models(
            job.path("pdfs"), lambda state: replace(LikelihoodRatio.load(state), nuclear_prior=prior)
        )
        llr = score_labellings(models, bin_.pulses, bin_.events, bin_.n_folds)
    write_trained(job.output("lnmt"), lnmt, job.provenance)
    write_trained(job.output("llr"), llr, job.provenance)
