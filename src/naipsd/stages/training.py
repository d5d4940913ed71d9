"""For the scripts that train a method."""

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.crossfit import FoldScores, fit_folds, fit_stacked, score_folds
from naipsd.pulses.containers import Pulses
from naipsd.selection.table import Table
from naipsd.storage.bins import LABELLINGS, Trained
from naipsd.workflow.job import Job


def train(job: Job, pulses: Pulses, events: Table, n_folds: int, earlier: dict[str, Trained]) -> Trained:
    """Cross-fit the job's method on the tags and on the control, on top of the `earlier` methods."""
    name = job.params["method"]
    method, settings, folds = discriminant(name), getattr(job.config, name, None), events["fold"]
    scores: dict[str, FoldScores] = {}
    models = {}
    for labelling in LABELLINGS:
        training = (events[labelling], folds, n_folds, settings)
        if earlier:
            inputs = {need: trained.scores[labelling] for need, trained in earlier.items()}
            model, scores[labelling] = fit_stacked(
                method, pulses, inputs, *training, in_sample=labelling == "label"
            )
        else:
            fitted = fit_folds(method, pulses, *training, nested=job.params["nested"], threads=job.threads)
            model, scores[labelling] = fitted[()], score_folds(fitted, pulses, folds, n_folds)
        models[labelling] = model
    return Trained(scores, models["label"].save())
