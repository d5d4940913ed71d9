"""Rule train_pooled: one method on the events of all energies."""

import numpy as np

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.bins import Trained
from naipsd.evaluation.training import cross_fit
from naipsd.storage.bins import write_trained
from naipsd.workflow.inputs.selected_pulses import load_selected
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name = job.params["method"]
    events, pulses = load_selected(job, (-np.inf, np.inf), with_waveforms=False)
    trained = Trained({}, {})
    if len(np.unique(events["label"])) == 2:  # otherwise every bin reports that it is too thin
        trained = cross_fit(
            discriminant(name),
            pulses,
            events,
            job.config.folds.count,
            getattr(job.config, name, None),
            nested=job.params["nested"],
            threads=job.threads,
        )
    write_trained(job.output("trained"), trained, job.provenance, pooled=True)
