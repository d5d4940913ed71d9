"""Rule train_pooled: one method on the events of all energies."""

import numpy as np

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.bins import Trained
from naipsd.evaluation.training import cross_fit
from naipsd.stages.selected_pulses import load_selected
from naipsd.storage.bins import write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name, trained = job.params["method"], Trained({}, {})
    events, pulses = load_selected(job, (-np.inf, np.inf), with_waveforms=False)
    if len(np.unique(events["label"])) == 2:  # otherwise every bin reports that it is too thin
        method, settings = discriminant(name), getattr(job.config, name, None)
        options = {"nested": job.params["nested"], "threads": job.threads}
        trained = cross_fit(method, pulses, events, job.config.folds.count, settings, **options)
    write_trained(job.output("trained"), trained, job.provenance, pooled=True)
