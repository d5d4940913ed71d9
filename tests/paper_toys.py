"""Simulated pulses for the tests and benchmarks of the paper's methods."""

import numpy as np

from naipsd.discriminants.lc import LinearCombination
from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.lnmt import MeanTime
from naipsd.evaluation.crossfit import FoldScores, fit_folds, fit_stacked, score_folds
from naipsd.pulses.containers import Photons, Pulses
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.paper_methods import Lc, Llr
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal


def simulated_pulses(energy_kev, labels, seed, **crystal) -> Pulses:
    sample = simulate_crystal(energy_kev, labels, SimulatedCrystal(**crystal), seed)
    measured = measure(sample.traces, sample.response, Integration())
    return prepare(sample.traces, measured, sample.response, Waveforms(), sample.kev_per_pe)


def simulated_bin(low_kev, high_kev, n_nr, n_er, seed, **crystal) -> tuple[Pulses, np.ndarray]:
    """Pulses with one flat spectrum for both classes, and their labels."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat([1, 0], [n_nr, n_er]))
    return simulated_pulses(rng.uniform(low_kev, high_kev, len(labels)), labels, seed, **crystal), labels


def pulses_of(waveforms, arrival_sample=0, **variables) -> Pulses:
    """Hand-made waveforms of 2 ns samples."""
    waveforms = np.asarray(waveforms, np.float32)
    events, columns = waveforms.shape
    photons = Photons(np.zeros(events + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32))
    window_ns = 2.0 * (columns - arrival_sample)
    ones = np.ones(events)
    return Pulses(waveforms, 2.0, arrival_sample, window_ns, ones, ones, photons, variables)


def cross_validated(pulses, labels, folds, n_folds=5) -> dict[str, FoldScores]:
    """The paper's three methods, as the workflow runs them."""
    scores = {}
    for name, method, settings in (("lnmt", MeanTime, None), ("llr", LikelihoodRatio, Llr())):
        models = fit_folds(method, pulses, labels, folds, n_folds, settings, nested=True)
        scores[name] = score_folds(models, pulses, folds, n_folds)
    return scores | {"lc": fit_stacked(LinearCombination, pulses, scores, labels, folds, n_folds, Lc())[1]}
