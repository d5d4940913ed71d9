from dataclasses import replace

import numpy as np
import pytest
from photon_toys import event_of, pulses_from, summed

from naipsd.pulses.containers import Traces
from naipsd.pulses.photons import find_photons
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.pulses.shape_variables import shape_variables
from naipsd.settings.pulses import Integration
from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

BASELINE_ADC = 500.0
CHARGE_ADC = 150.0
SAMPLE_NS = 2.0
SAMPLES = 500


def simulated(energy_kev, events, digitiser=None, pmts=2, **crystal):
    settings = SimulatedCrystal(dark_rate_hz=0, **crystal)
    energies = np.full(events, float(energy_kev))
    labels = np.zeros(events, int)
    sample = simulate_crystal(energies, labels, settings, 5, digitiser=digitiser, pmts=pmts)
    measured = measure(sample.traces, sample.response, Integration())
    arguments = (
        measured.baseline_adc,
        measured.first_sample_ns,
        sample.response,
        sample.response.recorded_ns,
    )
    return sample, measured, find_photons(sample.traces, *arguments)


def pulse(time_ns):
    """A slower photoelectron than the simulator's, with area one in samples."""
    late = np.maximum(time_ns, 0) / 2.5
    return late**2 * np.exp(-late) / 2 * SAMPLE_NS / 2.5


def found_in(events, noise_adc=1.0, window_ns=1000.0, lengths=SAMPLES):
    """Each event is a list of (time in ns, gain)."""
    times_ns = np.arange(SAMPLES) * SAMPLE_NS
    raw = np.random.default_rng(1).normal(BASELINE_ADC, noise_adc, (len(events), 1, SAMPLES))
    for trace, pulses in zip(raw, events, strict=True):
        for time_ns, gain in pulses:
            trace += CHARGE_ADC * gain * pulse(times_ns - time_ns)
    shape = pulse(times_ns[:16]) / pulse(times_ns[:16]).sum()
    readout = Readout(1, 100.0, 40, 4095)
    pmt = PmtResponse("A", readout, 1.05, 0.0, CHARGE_ADC * shape.max(), CHARGE_ADC, 0.3, tuple(shape))
    zeros = np.zeros((len(events), 1))
    traces = Traces(np.rint(raw).astype(np.uint16), (zeros + lengths).astype(np.int32), zeros)
    return find_photons(
        traces, zeros + BASELINE_ADC, zeros, CrystalResponse(SAMPLE_NS, 900.0, (pmt,)), window_ns
    )


def test_a_lone_photoelectron_counts_as_one_whatever_its_gain():
    gains = np.linspace(0.4, 1.7, 50)
    photons = found_in([[(300 + gain * 7, gain)] for gain in gains])
    assert np.diff(photons.offsets).tolist() == [1] * 50
    assert photons.count == pytest.approx(1, abs=0.15)


def test_times_are_finer_than_a_sample_and_on_the_leading_edge():
    true_ns = np.linspace(300, 304, 100)
    late_ns = found_in([[(time_ns, 1)] for time_ns in true_ns]).time_ns - true_ns
    assert late_ns.std() < 0.15 * SAMPLE_NS
    assert late_ns.mean() == pytest.approx(1.3, abs=0.5)  # where `pulse` reaches 30% of its height


@pytest.mark.parametrize(("apart_ns", "number"), [(4, 2), (7, 2), (12, 2), (30, 2), (3, 3), (5, 6), (0, 10)])
def test_merged_photoelectrons_are_counted(apart_ns, number):
    events = [
        [(start + apart_ns * index, 1) for index in range(number)] for start in np.linspace(300, 302, 20)
    ]
    assert summed(found_in(events)).mean() == pytest.approx(number, rel=0.25 if apart_ns < 4 else 0.1)


def test_noise_alone_gives_next_to_nothing():
    assert len(found_in([[]] * 2000).count) < 10


def test_only_recorded_samples_within_the_window_count():
    events = [[(1, 1), (300, 1), (700, 1), (990, 1)]] * 3
    photons = found_in(events, window_ns=800.0, lengths=np.array([[SAMPLES], [200], [0]]))
    assert photons.offsets.tolist() == [0, 3, 5, 5]
    assert found_in([]).offsets.tolist() == [0]


@pytest.mark.parametrize(
    ("energy_kev", "conditions", "variance_left"),
    [
        (5, {}, 0.25),
        (30, {}, 0.4),
        (15, {"pmts": 1}, 0.45),
        (15, {"digitiser": Digitiser(polarity="negative")}, 0.3),
        (15, {"digitiser": Digitiser(format="root", sample_ns=0.5)}, 0.3),
        (15, {"digitiser": Digitiser(sample_ns=4)}, 0.45),
        (15, {"digitiser": Digitiser(sample_ns=10)}, 0.7),
        (15, {"noise_adc": 0}, 0.3),
        (15, {"noise_adc": 3}, 0.55),
        (20, {"light_yield_pe_per_kev": 15}, 0.9),
    ],
)
def test_counts_are_unbiased_and_beat_the_charge(energy_kev, conditions, variance_left):
    sample, measured, photons = simulated(energy_kev, 400, **conditions)
    true = sample.photoelectrons
    counted = summed(photons)
    charge = measured.charge_pe.sum(axis=1)
    assert counted.sum() / true.sum() == pytest.approx(1, abs=0.02)
    assert np.var(counted - true) < variance_left * np.var(charge * true.sum() / charge.sum() - true)
    assert np.all((np.diff(photons.time_ns) >= 0) | (np.diff(event_of(photons)) > 0))


@pytest.mark.parametrize(("energy_kev", "light_yield"), [(20, 1.8), (20, 15), (662, 1.8)])
def test_the_light_is_found_when_it_came(energy_kev, light_yield):
    sample, measured, photons = simulated(energy_kev, 200, light_yield_pe_per_kev=light_yield)
    edges_ns = [-5, 100, 200, 400, 1000, 1800]
    found = np.histogram(
        photons.time_ns + measured.arrival_ns[event_of(photons)], edges_ns, weights=photons.count
    )
    assert found[0] == pytest.approx(np.histogram(sample.photons.time_ns, edges_ns)[0], rel=0.06)
    assert np.diff(photons.offsets).max() < sample.traces.raw.shape[2] / 2


def test_an_event_depends_on_no_other_nor_on_the_type_of_its_samples():
    sample, measured, photons = simulated(40, 30, light_yield_pe_per_kev=15)
    rows = np.array([17, 3])
    traces = replace(sample.traces[rows], raw=sample.traces.raw[rows].astype(np.float32))
    response = sample.response
    alone = find_photons(
        traces, measured.baseline_adc[rows], measured.first_sample_ns[rows], response, response.recorded_ns
    )
    assert np.array_equal(alone.time_ns, photons[rows].time_ns)
    assert np.array_equal(alone.count, photons[rows].count)

    traces.raw[0, 0, 500:] = np.nan
    traces.raw[1, 1, 600] = np.inf
    broken = find_photons(
        traces, measured.baseline_adc[rows], measured.first_sample_ns[rows], response, response.recorded_ns
    )
    assert np.isfinite(broken.count).all() and np.isfinite(broken.time_ns).all()


def test_shape_variables_follow_their_definitions():
    pulses = pulses_from([[-4, 30, 70, 200, 900], [], [700], [0]], [[1, 2, 1, 4, 1], [], [1], [3]])
    times_ns = np.repeat([0, 30, 70, 200, 900], [1, 2, 1, 4, 1])
    variables = shape_variables(pulses)
    assert variables["x1"] == pytest.approx([4 / 8, 0, 0, 0])
    assert variables["x2"] == pytest.approx([3 / 8, 0, 0, 1])
    assert variables["time_spread"] == pytest.approx([times_ns.std() / times_ns.mean(), 0, 0, 0])
    assert all(len(values) == 0 for values in shape_variables(pulses[:0]).values())
