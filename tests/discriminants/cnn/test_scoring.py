"""All of the network that needs no training library."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import correlate
from scipy.special import log_expit
from workflows import changed_config

from naipsd.core.errors import InputError
from naipsd.discriminants.cnn import ConvolutionalNetwork, linear_filter
from naipsd.discriminants.cnn import network as cnn_network
from naipsd.discriminants.cnn.batches import Events, batches
from naipsd.discriminants.cnn.linear_filter import LinearFilter
from naipsd.discriminants.cnn.network import first_weights
from naipsd.discriminants.cnn.reliance import reliance_on_times
from naipsd.discriminants.cnn.scaling import Scaling
from naipsd.pulses.cells import (
    CELLS,
    CELLS_BEFORE,
    CLEAR,
    COUNT,
    PEAKS,
    PLAIN,
    cell_edges_ns,
    cells_with_photons,
    pooled_traces,
)
from naipsd.pulses.containers import Photons, Pulses, Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings import methods
from naipsd.settings.cnn import Cnn
from naipsd.settings.load import load_analysis
from naipsd.settings.methods import inputs_of, with_needs
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal


@cache
def simulated(pmts=2):
    energy_kev = np.append(np.random.default_rng(0).uniform(2, 40, 299), 0)
    return simulate_crystal(energy_kev, np.arange(300) % 2, SimulatedCrystal(trace_ns=1000), 1, pmts=pmts)


def pulses_of(sample):
    measured = measure(sample.traces, sample.response, Integration())
    return prepare(sample.traces, measured, sample.response, Waveforms(), sample.kev_per_pe, with_cells=True)


def random_network(pulses):
    rng = np.random.default_rng(2)
    networks = [
        {
            name: rng.normal(0, 0.3, values.shape).astype(np.float32)
            for name, values in first_weights(4, rng).items()
        }
        for _ in range(2)
    ]
    linear = LinearFilter(
        rng.normal(0, 0.1, (4 * CELLS, 2)).astype(np.float32), np.float32([0.5]), np.array([COUNT])
    )
    return ConvolutionalNetwork(
        Scaling.fit(pulses.cells, pulses.energy_kev, np.ones(len(pulses))), linear, networks, []
    )


@pytest.mark.parametrize(("window_ns", "sample_ns"), [(1400, 2), (212, 4), (40, 4), (16_000, 0.5)])
def test_cells_cover_the_window_and_widen_from_the_arrival(window_ns, sample_ns):
    edges_ns = cell_edges_ns(window_ns, sample_ns)
    assert edges_ns[[0, CELLS_BEFORE, CELLS]] == pytest.approx([-window_ns / 10, 0, window_ns])
    widths_ns = np.diff(edges_ns[CELLS_BEFORE:])
    assert widths_ns[0] == pytest.approx(min(sample_ns, window_ns / len(widths_ns)), rel=0.02)
    assert np.all(np.diff(widths_ns) > -1e-9)


def test_photoelectrons_placed_by_hand_are_summed_and_counted_in_their_cells():
    response = simulated().response
    pmt = response.pmts[0]
    edges_ns = cell_edges_ns(800, response.sample_ns)
    trace = np.zeros(500)
    sizes = {28: 0.6, 33: 1.3, 38: 3.0}
    for cell, size in sizes.items():
        first = 50 + int(edges_ns[cell : cell + 2].mean() / response.sample_ns) - np.argmax(pmt.shape)
        trace[first : first + len(pmt.shape)] += size * pmt.charge_adc * np.array(pmt.shape)
    raw = np.stack([1000 + pmt.readout.sign * trace, np.full(500, 77.0)])[None]
    traces = Traces(raw, np.array([[500, 0]], np.int32), np.zeros((1, 2)))
    where = np.full((1, 2), 1000.0), np.full((1, 2), -50 * response.sample_ns)
    (lit, absent) = pooled_traces(traces, *where, response, 800)[0]
    cells = list(sizes)
    assert lit[PLAIN, cells] == pytest.approx(list(sizes.values()), abs=0.03)
    assert lit[CLEAR, cells] == pytest.approx(list(sizes.values()), abs=0.2)
    assert lit[COUNT, cells] == pytest.approx([1, 1, 2.5], abs=0.2)
    assert np.flatnonzero(lit[PEAKS]).tolist() == cells
    assert lit[PEAKS].sum() == 3
    assert not absent.any()

    drifted = replace(traces, raw=1000 + 1.25 * (raw - 1000), gain=np.full((1, 2), 1.25))
    assert pooled_traces(drifted, *where, response, 800)[0, 0] == pytest.approx(lit, abs=1e-5)


def test_plain_sums_are_the_integrals_of_the_traces():
    sample = simulated()
    traces = sample.traces
    response = sample.response
    pulses = pulses_of(sample)
    measured = measure(traces, response, Integration())
    edges_ns = cell_edges_ns(pulses.window_ns, 2)
    cells = pooled_traces(traces, measured.baseline_adc, measured.first_sample_ns, response, pulses.window_ns)
    for event, place in np.argwhere(traces.length[:20] > 0):
        pmt = response.pmts[place]
        trace = traces.raw[event, place, : traces.length[event, place]]
        charge = pmt.readout.sign * (trace - measured.baseline_adc[event, place]) / pmt.charge_adc
        times_ns = measured.first_sample_ns[event, place] + 2 * (np.arange(len(trace) + 1) - 0.5)
        expected = np.diff(np.interp(edges_ns, times_ns, np.append(0, np.cumsum(charge))))
        assert cells[event, place, PLAIN] == pytest.approx(expected, abs=1e-4)


def test_cells_start_at_the_first_photoelectron_but_not_at_a_stray_and_keep_the_mean_time():
    sample = simulated()
    edges_ns = cell_edges_ns(900, 2)
    centres_ns = (edges_ns[:-1] + edges_ns[1:]) / 2
    pulse_ns = np.arange(0, 400, 10)
    # Before a faint pulse a gap of 60 ns is usual; before a bright one it shows a stray.
    events = [[-60, 0, 300, 500], [-60, *pulse_ns], [-500, *pulse_ns], []]
    offsets = np.cumsum([0, *map(len, events)])
    times_ns = np.concatenate(events, dtype=np.float32)
    photons = Photons(offsets, times_ns, np.ones(len(times_ns), np.float32))
    cells = cells_with_photons(sample.traces[:4], *np.zeros((2, 4, 2)), sample.response, 900, photons)
    for event_cells, expected_ns in zip(cells, ([0, 60, 360, 560], events[1], pulse_ns, []), strict=True):
        counts = event_cells[:, COUNT].sum(axis=0)
        assert counts.sum() == pytest.approx(len(expected_ns))
        assert counts @ (centres_ns - centres_ns[CELLS_BEFORE]) == pytest.approx(sum(expected_ns))


def test_the_count_follows_the_true_photoelectrons_more_closely_than_the_charge():
    sample = simulated()
    true = np.diff(sample.photons.offsets)
    totals = pulses_of(sample).cells.sum(axis=(1, 3))
    scatter = {kind: np.std((totals[:, kind] / true.clip(1))[true > 5]) for kind in (CLEAR, COUNT)}
    assert scatter[COUNT] < scatter[CLEAR]


@pytest.mark.parametrize("stride", [1, 2])
def test_a_layer_is_scipys_correlation(stride):
    rng = np.random.default_rng(3)
    signal = rng.normal(size=(4, 40))
    kernel = rng.normal(size=(5, 3, 4))
    bias = rng.normal(size=(5, 1))
    padded = np.pad(signal, [(0, 0), (1, 1)])
    expected = np.array([correlate(padded, taps.T, "valid")[0, ::stride] for taps in kernel]) + bias
    found = cnn_network._convolved(np, signal, kernel.reshape(5, -1), bias, stride)
    assert found == pytest.approx(expected.clip(0))


@pytest.mark.parametrize("pmts", [1, 2])
def test_a_score_is_finite_depends_on_no_other_event_and_survives_storing(pmts):
    pulses = pulses_of(simulated(pmts))
    network = random_network(pulses)
    scores = network.score(pulses)
    assert np.isfinite(scores).all()
    assert scores.std() > 0
    pieces = [pulses[rows] for rows in (slice(0, 1), slice(1, 1), slice(1, 140), slice(140, None))]
    assert np.array_equal(np.concatenate([network.score(piece) for piece in pieces]), scores)
    assert np.array_equal(ConvolutionalNetwork.load(network.save()).score(Pulses.concatenate(pieces)), scores)


def test_stored_weights_keep_their_meaning():
    """A change of the cells or layers that moves these numbers would move those of users' models."""
    rng = np.random.default_rng(4)
    response = simulated().response
    shape = np.exp(-np.arange(12) / 2) * 30
    pmt = replace(response.pmts[0], noise_adc=1.5, height_adc=30.0, charge_adc=76.0)
    response = replace(response, sample_ns=2.0, pmts=(pmt, pmt))
    light = rng.poisson(0.2 * np.exp(-np.arange(500) / 100), (50, 2, 500))
    raw = pmt.readout.sign * np.apply_along_axis(np.convolve, 2, light, shape) + rng.normal(
        0, 1.5, (50, 2, 511)
    )
    traces = Traces(raw, np.full((50, 2), 511, np.int32), np.zeros((50, 2)))
    cells = pooled_traces(traces, np.zeros((50, 2)), np.full((50, 2), -20.0), response, 900)
    pulses = replace(pulses_of(simulated())[:50], cells=cells, energy_kev=np.linspace(2, 40, 50))
    assert random_network(pulses).score(pulses)[::20] == pytest.approx([0.1785, -0.7002, -2.1801], abs=2e-4)


def test_another_number_of_pmts_or_layout_is_refused():
    network = random_network(pulses_of(simulated()))
    with pytest.raises(InputError, match="trained on 2 PMTs, and this crystal has 1"):
        network.score(pulses_of(simulated(1)))
    with pytest.raises(InputError, match="another version of naipsd"):
        ConvolutionalNetwork.load(network.save() | {"layout": np.array([3])})


@pytest.mark.parametrize("events", [0, 8, 300])
def test_without_events_of_both_classes_every_score_is_zero(events):
    pulses = pulses_of(simulated())
    network = ConvolutionalNetwork.fit(pulses[:events], np.arange(events) < 3, Cnn())
    assert not network.score(pulses).any()


def test_the_filters_logistic_fit_is_scipys_even_where_the_classes_do_not_overlap():
    rng = np.random.default_rng(6)
    terms = rng.standard_t(2, (500, 3))
    weight = rng.uniform(0.5, 1.5, 500)
    for scatter in (2, 0):
        nuclear = terms @ [1, -2, 0] + scatter * rng.logistic(size=500) > 0

        def loss(slopes, signs=2 * nuclear - 1):
            return (
                -weight @ log_expit(signs * (terms @ slopes)) + 0.005 * np.mean(terms**2, axis=0) @ slopes**2
            )

        found = linear_filter._fit_terms(terms, nuclear, weight).coefficients
        assert found == pytest.approx(minimize(loss, np.zeros(3)).x, rel=0.01, abs=0.01)


def test_from_few_events_the_filter_learns_the_likelihood_ratio_of_two_decays():
    rng = np.random.default_rng(7)
    nuclear = np.arange(2600) % 2 == 1
    template = pulses_of(simulated())
    edges_ns = cell_edges_ns(template.window_ns, template.sample_ns)
    fractions = -np.diff(np.exp(-edges_ns.clip(0) / np.array([[250], [195]])))
    fractions /= fractions.sum(axis=1, keepdims=True)
    energy_kev = rng.uniform(2, 40, 2600)
    counts = rng.poisson(1.8 * energy_kev[:, None] * fractions[nuclear.astype(int)])
    cells = (counts[:, None, None] * rng.normal(1, 0.3, (2600, 1, 4, CELLS))).astype(np.float32)
    cells[:, 0, COUNT] = counts
    residuals, energy = Scaling.fit(cells, energy_kev, np.ones(2600)).residuals(cells, energy_kev)
    linear = LinearFilter.fit(replace(template, cells=cells), residuals, energy, nuclear, np.ones(2600))
    exact = counts[:, CELLS_BEFORE:] @ np.log(fractions[1, CELLS_BEFORE:] / fractions[0, CELLS_BEFORE:])
    assert np.std(linear(cells, residuals, energy) - exact) < 0.15 * exact.std()


@pytest.mark.parametrize(("events", "light", "energies"), [(12, 1, 1), (300, 0, 1), (300, 1, 0)])
def test_the_filter_is_finite_with_more_terms_than_events_no_light_or_one_energy(events, light, energies):
    pulses = pulses_of(simulated())[:events]
    weight = np.ones(events)
    cells = light * pulses.cells
    energy_kev = 5 + energies * pulses.energy_kev
    inputs = Scaling.fit(cells, energy_kev, weight).residuals(cells, energy_kev)
    linear = LinearFilter.fit(replace(pulses, cells=cells), *inputs, np.arange(events) % 2 == 1, weight)
    assert np.isfinite(linear(cells, *inputs)).all()


def test_batches_follow_the_weights_and_keep_each_classs_mean_and_covariance():
    rng = np.random.default_rng(5)
    nuclear = np.arange(4000) < 1000
    pulses = rng.normal(size=(4000, 2)) @ [[1, 0.8], [0, 0.6]] + 5 * nuclear[:, None]
    events = Events(pulses, rng.uniform(-1, 1, 4000), pulses @ [2, -1], nuclear, np.where(nuclear, 3.0, 1.0))
    drawn, _, linear, labels = next(batches(events, 100_000, rng))
    assert np.allclose(linear, drawn @ [2, -1])
    assert labels.mean() == pytest.approx(0.5, abs=0.01)
    assert np.isin(drawn[:, 0], pulses[:, 0]).mean() == pytest.approx(0.75, abs=0.01)
    for label in (False, True):
        original = pulses[nuclear == label]
        blended = drawn[:25_000][labels[:25_000] == label]
        assert blended.mean(axis=0) == pytest.approx(original.mean(axis=0), abs=0.04)
        assert np.cov(blended.T) == pytest.approx(np.cov(original.T), abs=0.06)


def test_reliance_finds_the_one_time_that_a_score_looks_at():
    class OneCell:
        def score_cells(self, cells, energy_kev):
            return 0.25 * cells[:, :, COUNT, 30].sum(axis=1)

    pulses = pulses_of(simulated())
    for found in reliance_on_times(OneCell(), pulses.cells, pulses.energy_kev):
        assert found["weight"] == pytest.approx(0.25 * np.eye(CELLS)[30], abs=1e-6)
        assert found["reliance"] == pytest.approx(np.eye(CELLS)[30])


def test_scoring_imports_no_training_library():
    program = "import sys, naipsd.discriminants.cnn; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_classifiers_take_the_network_only_where_it_is_run():
    assert with_needs(["svm"]) == ["lnmt", "llr", "photon", "svm"]
    assert with_needs(["svm"], among=["svm", "cnn"]) == ["lnmt", "llr", "photon", "svm", "cnn"]
    assert with_needs(["cnn"]) == ["cnn"]
    assert inputs_of("bdt", ["bdt", "cnn"]) == ["lnmt", "llr", "photon", "cnn"]
    assert inputs_of("lc", ["lc", "cnn"]) == ["lnmt", "llr"]


def test_only_training_it_asks_for_the_extra(small_campaign, tmp_path, monkeypatch):
    monkeypatch.setattr(methods, "find_spec", lambda name: None)
    assert len(load_analysis([changed_config(small_campaign, tmp_path, {})]).config.methods) == 6
    with pytest.raises(InputError, match=r"methods: .* pip install 'naipsd\[cnn\]'") as refusal:
        load_analysis([changed_config(small_campaign, tmp_path, {"methods": ["cnn"]})])
    assert "\n" not in str(refusal.value)
    with pytest.raises(InputError, match=r"naipsd\[cnn\]"):
        ConvolutionalNetwork.fit(pulses_of(simulated()), np.arange(300) % 2, Cnn())

    (tmp_path / "model.root").touch()
    changes = {"methods": ["cnn"], "model": str(tmp_path / "model.root")}
    applying = changed_config(small_campaign, tmp_path, changes, {"search": ("untagged", "")})
    assert load_analysis([applying]).config.methods == ["cnn"]
