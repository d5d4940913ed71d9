"""Crystals with Gaussian scores, for the tests of the limits."""

import numpy as np
from scipy.special import ndtri

from naipsd.sensitivity.detector import Detector, Efficiency
from naipsd.sensitivity.forecast import Forecast
from naipsd.sensitivity.inputs import read_inputs
from naipsd.sensitivity.response import Counting
from naipsd.sensitivity.separation import Sample, separations
from naipsd.settings.sensitivity import Sensitivity

BINS_KEV = np.array([[2.0, 5], [5, 10], [10, 20]])


def gaussian_sample(auc, n_nr, n_er, rng, purity=1.0):
    nuclear = np.arange(n_nr + n_er) < n_nr
    truly = nuclear & (rng.random(len(nuclear)) < purity)
    scores = rng.standard_normal(len(nuclear)) + truly * np.sqrt(2) * ndtri(auc)
    return Sample(scores, nuclear, np.ones(len(nuclear)), purity)


def toy_detector(auc, events=2000, seed=0, bins_kev=BINS_KEV, efficiency=None):
    rng = np.random.default_rng(seed)
    samples = [gaussian_sample(auc, events, events, rng) for _ in bins_kev]
    efficiencies = [efficiency or Efficiency()] * len(bins_kev)
    return Detector(
        np.array(bins_kev, float), efficiencies, {"photon": separations(samples)}, Counting(2.0, 0.3)
    )


def toy_forecast(detector, **changes):
    settings = Sensitivity(**{"masses_gev": [10, 50, 1000]} | changes)
    return Forecast(detector, read_inputs(settings), settings, 15.0)


def pick(rows, **wanted):
    (row,) = (row for row in rows if all(row[key] == value for key, value in wanted.items()))
    return row
