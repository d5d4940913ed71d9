"""Rule train_pooled: one method on the events of all energies."""

import numpy as np

from naipsd.stages.selected_pulses import load_selected
from naipsd.stages.training import train
from naipsd.storage.bins import Trained, write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    events, pulses = load_selected(job, (-np.inf, np.inf), with_waveforms=False)
    trained = Trained({}, {})
    if len(np.unique(events["label"])) == 2:  # otherwise every bin reports that it is too thin
        trained = train(job, pulses, events, job.config.folds.count, {})
    write_trained(job.output("trained"), trained, job.provenance, pooled=True)
