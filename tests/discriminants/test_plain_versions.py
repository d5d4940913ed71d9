"""Compiled steps of scoring, beside their equations in numpy."""

import numpy as np
from photon_toys import pulses_from

from naipsd.discriminants.products import product_by_row
from naipsd.discriminants.stacking import Inputs
from naipsd.discriminants.svm import SupportVectorMachine, _gaussian_kernel
from naipsd.pulses import photons
from naipsd.pulses.containers import Traces
from naipsd.pulses.features import earliest_arrival
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout


def test_the_arrival_is_that_of_the_first_pmt_with_light():
    arrival_ns = np.array([[5.0, 3], [5, 3], [5, 3], [5, 3], [5, 3], [-2, 3]])
    charge = np.array([[1.0, 1], [1, 0], [0, 0], [0, 1], [1, 1], [-1, 1]])
    has_hit = np.array([[1, 1], [1, 1], [1, 1], [1, 0], [0, 0], [1, 1]], bool)
    assert earliest_arrival(arrival_ns, charge, has_hit).tolist() == [3, 5, 3, 5, 0, 3]


def test_the_svm_scores_by_the_kernel_that_it_was_trained_with():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 3))
    whitening = rng.normal(size=(3, 3))
    weights = rng.normal(size=3)
    inputs = Inputs(
        ("a", "b", "c"), np.outer([-1, 1], [1, 2, 0.5]), values[0], whitening, weights, np.array([1.0, 2])
    )
    machine = SupportVectorMachine(inputs, rng.normal(size=(7, 3)), rng.normal(size=7), 1.3, 0.2)
    pulses = pulses_from([[]] * 40).with_variables(dict(zip("abc", values.T, strict=True)))
    features = (values.clip(*inputs.limits) - values[0]) @ whitening
    expansion = _gaussian_kernel(features, machine.landmarks, 1.3) @ machine.coefficients
    np.testing.assert_allclose(machine.score(pulses), 0.8 + 2 * values[:, 0] + features @ weights + expansion)
    np.testing.assert_allclose(product_by_row(values, whitening), values @ whitening)
    np.testing.assert_allclose(product_by_row(values, weights), values @ weights)


def test_more_photoelectrons_than_there_was_room_for_are_all_kept(monkeypatch):
    monkeypatch.setattr(photons, "_USUAL_PEAKS_PER_TRACE", 0)
    shape = (0.1, 0.4, 0.3, 0.15, 0.05)
    pmt = PmtResponse("a", Readout(1, 40.0, 16, 16383), 1.0, 0.0, 40.0, 100.0, 0.3, shape)
    raw = np.full((100, 2, 300), 400, np.uint16)
    for start in range(20, 280, 20):
        raw[:, :, start : start + 5] += np.rint(100 * np.array(shape)).astype(np.uint16)
    zeros = np.zeros((100, 2))
    traces = Traces(raw, np.full((100, 2), 300, np.int32), zeros)
    response = CrystalResponse(2.0, 560.0, (pmt, pmt))
    found = photons.find_photons(traces, zeros + 400, zeros + np.array([0, 20]), response, 1000.0)
    assert np.diff(found.offsets).tolist() == [26] * 100
    np.testing.assert_allclose(found.time_ns.reshape(100, 26) - np.arange(40, 560, 20), 0, atol=1.5)
