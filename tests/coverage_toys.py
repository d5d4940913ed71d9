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
FOLDS, EVENTS_PER_BIN, POOL_PER_BIN = 5, 400, 20_000
# From this energy up, a share of the electron recoils is much faster, which gives the SVM and BDT work to do.
ODD_FROM_KEV, ODD_SHARE = 20, 0.15
PLAIN_BINS = np.array(EDGES_KEV[:-1]) < ODD_FROM_KEV
# Short traces keep the toys quick, and a faster nuclear pulse makes up for the light that they cut off.
CRYSTAL = {"trace_ns": 700, "shapes_merge_kev": 10, "nuclear_shape": {"fast_decay_ns": 140}}


def pool_of(low_kev, high_kev, rng):
    labels = np.arange(POOL_PER_BIN) % 2
    odd = (labels == 0) & (rng.random(POOL_PER_BIN) < ODD_SHARE) & (low_kev >= ODD_FROM_KEV)
    parts = [(labels[~odd], {}), (labels[odd], {"electron_shape": {"fast_decay_ns": 60}})]
    pulses = [
        simulated_pulses(
            rng.uniform(low_kev, high_kev, len(own)), own, rng.integers(2**31), **CRYSTAL, **shape
        )
        for own, shape in parts
        if len(own)
    ]
    return Pulses.concatenate(pulses), np.concatenate([own for own, _ in parts])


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
            (own, labels[rows], pulses.energy_kev[rows], folds[rows])
            for own, rows in zip(scores, bins, strict=True)
        ]
