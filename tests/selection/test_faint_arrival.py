"""The arrival of faint pulses."""

import numpy as np

from naipsd.pulses.features import crystal_features
from naipsd.pulses.response import PmtResponse, Readout
from naipsd.settings.pulses import Integration


def test_noise_does_not_arrive_before_a_faint_pulse():
    raw = np.random.default_rng(1).normal(400, 3, (500, 300))
    raw[:, 50:53] += [20, 12, 5]
    pmt = PmtResponse("PMT", Readout(1, 100, 40, 4095), 3.0, 0.0, 20.0, 37.0, 0.3, (0.54, 0.32, 0.14))
    found = crystal_features(raw.ravel(), 300 * np.arange(500), np.full(500, 300), pmt, 2.0, Integration())
    assert np.mean(np.abs(found.arrival_ns - 100) < 4) > 0.97
