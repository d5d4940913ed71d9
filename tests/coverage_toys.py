"""Many small simulated experiments, each analysed with every method as the workflow would."""

from itertools import pairwise

import numpy as np
from paper_toys import simulated_pulses

from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Pulses
from naipsd.settings.further_methods import Bdt, Photon, Svm
from naipsd.settings.paper_methods import Lc, Llr

SETTINGS = {"lnmt": None, "llr": Llr(), "lc": Lc(), "photon": Photon(), "svm": Svm(), "bdt": Bdt()}
EDGES_KEV = (2, 4, 6, 8, 10, 13, 16, 20, 24, 28)
FOLDS = 5
EVENTS_PER_BIN = 400
POOL_PER_BIN = 20_000
# From this energy up, some electron recoils are much faster, which gives the SVM and BDT work to do.
ODD_FROM_KEV = 20
ODD_FRACTION = 0.15
PLAIN_BINS = np.array(EDGES_KEV[:-1]) < ODD_FROM_KEV
# Short traces keep the toys quick, and a faster nuclear pulse makes up for the light that they cut off.
CRYSTAL = {"trace_ns": 700, "shapes_merge_kev": 10, "nuclear_shape": {"fast_decay_ns": 140}}


def pool_of(low_kev, high_kev, rng):
    labels = np.arange(POOL_PER_BIN) % 2
    odd = (labels == 0) & (rng.random(POOL_PER_BIN) < ODD_FRACTION) & (low_kev >= ODD_FROM_KEV)
    parts = [(labels[~odd], {}), (labels[odd], {"electron_shape": {"fast_decay_ns": 60}})]
    pulses = []
    for part_labels, shape in parts:
        if len(part_labels):
            energy_kev = rng.uniform(low_kev, high_kev, len(part_labels))
            pulses.append(simulated_pulses(energy_kev, part_labels, rng.integers(2**31), **CRYSTAL, **shape))
    return Pulses.concatenate(pulses), np.concatenate([part_labels for part_labels, _ in parts])


def experiments(count, seed):
    """Of each, a list with every bin's scores, labels, energies and folds."""
    rng = np.random.default_rng(seed)
    pools = [pool_of(*edges, rng) for edges in pairwise(EDGES_KEV)]
    bins = np.split(np.arange(len(pools) * EVENTS_PER_BIN), len(pools))
    for _ in range(count):
        drawn = [(pool, rng.choice(POOL_PER_BIN, EVENTS_PER_BIN, replace=False)) for pool in pools]
        pulses = Pulses.concatenate([pool[0][rows] for pool, rows in drawn])
        labels = np.concatenate([pool[1][rows] for pool, rows in drawn])
        folds = rng.integers(FOLDS, size=len(labels))
        scores = scores_by_bin(pulses, labels, folds, bins, SETTINGS)
        yield [
            (bin_scores, labels[rows], pulses.energy_kev[rows], folds[rows])
            for bin_scores, rows in zip(scores, bins, strict=True)
        ]
