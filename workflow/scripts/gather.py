"""Rule gather."""

import warnings

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.pulses.means import mean_pulses
from naipsd.pulses.shape_variables import shape_variables
from naipsd.stages.selected_pulses import load_selected
from naipsd.storage.bins import EnergyBin, write_bin
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    low_kev, high_kev = job.params["edges_kev"]
    events, pulses = load_selected(job, (low_kev, high_kev), with_waveforms=True)
    electron, nuclear = np.bincount(events["label"], minlength=2)
    problem = ""
    if min(electron, nuclear) < job.config.min_events_per_class:
        problem = (
            f"too few events: {nuclear} nuclear and {electron} electron recoils, where "
            f"min_events_per_class is {job.config.min_events_per_class}"
        )
    pulses = pulses.with_variables(shape_variables(pulses))
    means = mean_pulses(pulses.waveforms, events["label"])
    bin_ = EnergyBin(low_kev, high_kev, job.config.folds.count, problem, events, pulses, *means)
    if problem:
        warnings.warn(f"{bin_.title} is not analysed; it has {problem}", DataWarning, stacklevel=1)
    write_bin(job.output("pulses"), bin_, job.provenance)
