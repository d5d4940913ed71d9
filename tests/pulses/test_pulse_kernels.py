"""The compiled pulse kernels against plain versions of the paper's definitions."""

from dataclasses import replace

import numpy as np
import pytest

from naipsd.core.errors import InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.features import crystal_features, tagger_features
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

SHAPE = np.array([0.2, 1.0, 0.6, 0.2])


def pmt(sign=1, name="A", height=40.0, delay_ns=0.0):
    readout = Readout(sign, 100.0, 40, 4095)
    return PmtResponse(name, readout, 1.5, delay_ns, height, height * SHAPE.sum(), 0.3, tuple(SHAPE / 2))


def rows_of(traces):
    lengths = np.array([len(trace) for trace in traces])
    return np.concatenate(traces), np.cumsum(lengths) - lengths, lengths


def noisy_traces(sign, count=60):
    """Of many lengths, with light up to the last sample. Even noise keeps the baseline a plain mean."""
    rng = np.random.default_rng(2)
    traces = []
    for length in rng.integers(70, 700, count):
        light = np.zeros(length)
        np.add.at(
            light, np.minimum(50 + rng.exponential(120, 25).astype(int), length - 1), rng.uniform(10, 70, 25)
        )
        pulse = np.convolve(light, SHAPE)[:length] + rng.uniform(-3, 3, length)
        traces.append(np.round(2000.3 + sign * pulse).astype(np.uint16))
    return traces


def plain_pulse(trace, sign):
    """The pulse, and where in samples it first reaches 30% of its maximum."""
    pulse = sign * (trace - trace[:40].mean())
    after = np.argmax(pulse >= 0.3 * pulse.max())
    return pulse, np.interp(0.3 * pulse.max(), pulse[after - 1 : after + 1], [after - 1, after])


@pytest.mark.parametrize("widen", [0, 2, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_crystal_features_follow_the_paper(sign, widen):
    traces = noisy_traces(sign)
    found = crystal_features(*rows_of(traces), pmt(sign), 2.0, Integration(widen_samples=widen))
    for index, trace in enumerate(traces):
        pulse, arrival = plain_pulse(trace, sign)
        regions = np.convolve(pulse > 20, np.ones(2 * widen + 1), "same") > 0
        assert found.baseline_adc[index] == pytest.approx(trace[:40].mean())
        assert found.noise_adc[index] == pytest.approx(trace[:40].std(ddof=1))
        assert found.height_adc[index] == pytest.approx(pulse.max())
        assert found.depth_adc[index] == pytest.approx(-pulse.min())
        assert found.arrival_ns[index] == pytest.approx(2 * arrival)
        assert found.charge_adc[index] == pytest.approx(pulse[regions].sum())


@pytest.mark.parametrize(("sign", "total_gate_ns"), [(1, None), (-1, 61.0)])
def test_tagger_gates_start_at_the_arrival(sign, total_gate_ns):
    traces = noisy_traces(sign)
    found = tagger_features(
        *rows_of(traces), pmt(sign).readout, 2.0, Integration(total_gate_ns=total_gate_ns)
    )
    for index, trace in enumerate(traces):
        pulse, arrival = plain_pulse(trace, sign)
        edges = np.arange(len(pulse) + 1) - 0.5
        summed = np.append(0, np.cumsum(pulse))
        start, fast, end = np.interp(arrival + np.array([0, 10, total_gate_ns or 1e6]) / 2, edges, summed)
        assert found.fast_charge_adc[index] == pytest.approx(fast - start)
        assert found.charge_adc[index] == pytest.approx(end - start)


def test_a_flat_trace_with_a_fractional_baseline_integrates_to_zero():
    trace = np.tile(np.array([400, 400, 400, 401], np.uint16), 250)
    crystal = crystal_features(*rows_of([trace]), pmt(), 2.0, Integration())
    tagger = tagger_features(*rows_of([trace]), pmt().readout, 2.0, Integration())
    assert crystal.baseline_adc[0] == 400.25
    assert crystal.charge_adc[0] == 0
    assert abs(tagger.charge_adc[0]) < 1  # a baseline of 400 would give 250


def test_a_dark_count_is_left_out_of_the_baseline():
    trace = noisy_traces(1)[0]
    clean = trace[:40].mean()
    trace[10:14] += (40 * SHAPE).astype(np.uint16)
    found = crystal_features(*rows_of([trace]), pmt(), 2.0, Integration())
    assert found.baseline_adc[0] == pytest.approx(clean, abs=0.5)


@pytest.mark.parametrize(("sign", "rail"), [(1, 4095), (-1, 0)])
def test_saturation_is_judged_on_raw_samples(sign, rail):
    traces = noisy_traces(sign, 2)
    traces[0][60] = rail
    traces[1][60] = rail - sign
    assert list(crystal_features(*rows_of(traces), pmt(sign), 2.0, Integration()).saturated) == [True, False]


def test_second_pulses_are_flagged_and_single_ones_are_not():
    def pulse(start, height, decay):
        return height * np.exp(-np.maximum(np.arange(1000) - start, 0) / decay) * (np.arange(1000) >= start)

    def traces(decay, *pairs):
        return rows_of(
            [(400 + pulse(50, one, decay) + pulse(500, two, decay)).astype(np.uint16) for one, two in pairs]
        )

    crystal = crystal_features(*traces(120, (200, 0), (200, 150), (60, 900)), pmt(), 2.0, Integration())
    tagger = tagger_features(*traces(3, (900, 0), (900, 800)), pmt().readout, 2.0, Integration())
    assert list(crystal.pileup) == [False, True, True]
    assert list(tagger.pileup) == [False, True]


def test_the_pileup_flag_spares_simulated_pulses_of_every_energy():
    energy_kev = np.repeat([3.0, 30.0, 300.0], 200)
    sample = simulate_crystal(energy_kev, np.arange(600) % 2, SimulatedCrystal(), 1)
    assert measure(sample.traces, sample.response, Integration()).pileup.mean() < 0.005


def two_pmts():
    rng = np.random.default_rng(5)
    up, down = ([trace[:300] for trace in noisy_traces(sign) if len(trace) >= 300] for sign in (1, -1))
    raw = np.stack([up, down[::-1]], axis=1)
    length = np.full(raw.shape[:2], 300, np.int32)
    length[0, 1] = 0
    response = CrystalResponse(2.0, 400.0, (pmt(), pmt(-1, "B", 25.0, delay_ns=7.3)))
    return Traces(raw, length, rng.uniform(-60, 60, length.shape)), response


def test_waveforms_are_suppressed_matched_summed_aligned_and_of_unit_area():
    traces, response = two_pmts()
    measured = measure(traces, response, Integration())
    pulses = prepare(traces, measured, response, Waveforms(), 0.5, with_photons=False)
    for event in range(len(traces)):
        parts = [
            (
                *plain_pulse(traces.raw[event, index], one.readout.sign),
                traces.start_ns[event, index] - one.delay_ns,
                one,
            )
            for index, one in enumerate(response.pmts)
            if traces.length[event, index]
        ]
        arrival_ns = min(start_ns + 2 * arrival for _, arrival, start_ns, _ in parts)
        expected = np.zeros(220)
        for pulse, _, start_ns, one in parts:
            for sample, value in enumerate(pulse):
                column = 20 + int(np.floor((start_ns + 2 * sample - arrival_ns) / 2))
                if 0 <= column < 220 and value >= 3 * one.noise_adc:
                    expected[column] += value / one.charge_adc
        assert measured.arrival_ns[event] == pytest.approx(arrival_ns)
        np.testing.assert_allclose(pulses.waveforms[event], expected / expected.sum(), atol=1e-6)
    np.testing.assert_allclose(pulses.energy_kev, 0.5 * measured.charge_pe.sum(axis=1))


def test_an_override_of_one_pmt_leaves_the_other_alone():
    traces, response = two_pmts()
    changed = replace(response, pmts=(response.pmts[0], pmt(-1, "B", 50.0)))
    before, after = (measure(traces, one, Integration()).charge_pe for one in (response, changed))
    np.testing.assert_array_equal(before[:, 0], after[:, 0])
    assert (after[1:, 1] < 0.6 * before[1:, 1]).all()


def test_a_window_beyond_the_traces_is_refused():
    traces, response = two_pmts()
    with pytest.raises(InputError, match=r"waveforms\.window_ns"):
        prepare(traces, measure(traces, response, Integration()), response, Waveforms(window_ns=900), 1.0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dtype", "offset"), [(np.int32, -1000), (np.float32, 0.25), (np.float64, -400.1)])
def test_the_charge_does_not_depend_on_the_samples_type(dtype, offset, sign):
    rng = np.random.default_rng(4)
    raw = 400 + rng.integers(-2, 3, (200, 300))
    raw[:, 50:] += sign * rng.integers(0, 19, (200, 250))  # many samples right at the threshold of 15
    pmt = PmtResponse("A", Readout(sign, 100.0, 40, 4095), 1.5, 0.0, 30.0, 100.0, 0.3, ())
    layout = 300 * np.arange(200), np.full(200, 300), pmt, 2.0, Integration(widen_samples=0)
    signal = sign * (raw - raw[:, :40].mean(axis=1, keepdims=True))
    no_tie = raw[:, :40].sum(axis=1) % 40 != 0
    for samples in (raw.astype(np.uint16), (raw + offset).astype(dtype)):
        charge = crystal_features(samples.ravel(), *layout).charge_adc
        np.testing.assert_allclose(charge[no_tie], np.where(signal > 15, signal, 0).sum(axis=1)[no_tie])
