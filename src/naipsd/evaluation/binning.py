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
    """The bin of these events, which lie within the edges, with their shape variables and mean pulses."""
    n_er, n_nr = np.bincount(events["label"], minlength=2)
    problem = ""
    if min(n_er, n_nr) < min_events_per_class:
        problem = (
            f"too few events: {n_nr} nuclear and {n_er} electron recoils, where "
            f"min_events_per_class is {min_events_per_class}"
        )
    pulses = pulses.with_variables(shape_variables(pulses))
    means, mean_errors = mean_pulses(pulses.waveforms, events["label"])
    low_kev, high_kev = edges_kev
    bin_ = EnergyBin(low_kev, high_kev, n_folds, problem, events, pulses, means, mean_errors)
    if problem:
        warn(f"{bin_.title} is not analysed; it has {problem}")
    return bin_
