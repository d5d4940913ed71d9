"""Making an energy bin ready for training."""

import numpy as np

from naipsd.core.table import Table
from naipsd.core.warn import warn
from naipsd.evaluation.bins import EnergyBin
from naipsd.pulses.containers import Pulses
from naipsd.pulses.means import mean_pulses
from naipsd.pulses.shape_variables import shape_variables


def energy_bin(
    edges_kev: tuple[float, float], events: Table, pulses: Pulses, n_folds: int, min_events_per_class: int
) -> EnergyBin:
    """Of the events within these edges, with their shape variables and mean pulses."""
    electron, nuclear = np.bincount(events["label"], minlength=2)
    problem = ""
    if min(electron, nuclear) < min_events_per_class:
        problem = (
            f"too few events: {nuclear} nuclear and {electron} electron recoils, where "
            f"min_events_per_class is {min_events_per_class}"
        )
    pulses = pulses.with_variables(shape_variables(pulses))
    means = mean_pulses(pulses.waveforms, events["label"])
    bin_ = EnergyBin(*edges_kev, n_folds, problem, events, pulses, *means)
    if problem:
        warn(f"{bin_.title} is not analysed; it has {problem}")
    return bin_
