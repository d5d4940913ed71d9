import math

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import integrate, stats

from naipsd.core.errors import InputError
from naipsd.pulses.response import Readout
from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import Electronics, PulseShape, SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal
from naipsd.simulation.electronics import DigitiserInput

DEFAULT = SimulatedCrystal()


def plain_density(time_ns, energy_kev, label, settings=DEFAULT):
    weight = label * (1 - math.exp(-energy_kev / settings.shapes_merge_kev))
    rise, fast, slow, fraction = (
        (1 - weight) * getattr(settings.electron_shape, key) + weight * getattr(settings.nuclear_shape, key)
        for key in ("rise_ns", "fast_decay_ns", "slow_decay_ns", "slow_fraction")
    )
    return sum(
        weight * (np.exp(-time_ns / decay) - np.exp(-time_ns / rise)) / (decay - rise)
        for weight, decay in ((1 - fraction, fast), (fraction, slow))
    )


def monoenergetic(energy_kev, label, events, settings=DEFAULT, **options):
    return simulate_crystal(np.full(events, energy_kev), np.full(events, label), settings, 5, **options)


def signals(sample):
    """Samples above a baseline taken from the pretrigger, pointing up."""
    readout = sample.response.pmts[0].readout
    raw = sample.traces.raw.astype(float)
    return readout.sign * (raw - raw[..., : readout.baseline_samples].mean(axis=2, keepdims=True))


@pytest.mark.parametrize("label", [0, 1])
def test_photon_counts_are_poisson_about_the_light_yield(label):
    counts = monoenergetic(20.0, label, 4000, SimulatedCrystal(light_spread=0)).photoelectrons
    assert counts.mean() == pytest.approx(36, abs=4 * math.sqrt(36 / 4000))
    assert counts.var() == pytest.approx(36, rel=4 * math.sqrt(2 / 4000))


@pytest.mark.parametrize("label", [0, 1])
def test_photon_times_follow_the_pulse_shape_of_their_class(label):
    times_ns = monoenergetic(25.0, label, 1000).photons.time_ns
    grid = np.linspace(0, 1900, 20_000)

    def p_value(of_label):
        cumulative = integrate.cumulative_trapezoid(plain_density(grid, 25.0, of_label), grid, initial=0)
        return stats.kstest(
            times_ns[times_ns < 1900], lambda t: np.interp(t, grid, cumulative / cumulative[-1])
        ).pvalue

    assert p_value(label) > 1e-3
    assert p_value(1 - label) < 1e-20


def test_truth_equals_a_plain_calculation_from_the_photons():
    energies_kev = np.linspace(3, 60, 20)
    sample = simulate_crystal(energies_kev, np.arange(20) % 2, DEFAULT, 1)
    for event, energy_kev in enumerate(energies_kev):
        times_ns = sample.photons[event : event + 1].time_ns.astype(float)
        end_ns = times_ns[0] + sample.response.recorded_ns
        electron, nuclear = (
            np.log(
                plain_density(times_ns, energy_kev, label)
                / integrate.quad(plain_density, 0, end_ns, (energy_kev, label))[0]
            ).sum()
            for label in (0, 1)
        )
        assert sample.photoelectrons[event] == len(times_ns)
        assert sample.mean_time_ns[event] == pytest.approx(np.mean(times_ns - times_ns.min()), abs=1e-3)
        assert sample.ideal_llr[event] == pytest.approx(nuclear - electron, abs=1e-4)


def test_ideal_llr_is_a_likelihood_ratio():
    # Over electron recoils, the mean of p(nuclear) / p(electron) is 1.
    ratio = np.exp(monoenergetic(10.0, 0, 4000).ideal_llr)
    assert ratio.mean() == pytest.approx(1, abs=4 * stats.sem(ratio))


def test_equal_shapes_leave_no_trace_of_the_label():
    settings = SimulatedCrystal(nuclear_shape=DEFAULT.electron_shape)
    electron, nuclear = (monoenergetic(15.0, label, 50, settings) for label in (0, 1))
    assert np.array_equal(electron.traces.raw, nuclear.traces.raw)
    assert not nuclear.ideal_llr.any()


@pytest.mark.parametrize(
    ("digitiser", "pmts"),
    [
        (Digitiser(), 2),
        (Digitiser(polarity="negative", sample_ns=4, adc_bits=14, pretrigger_ns=200), 1),
        (Digitiser(sample_ns=10, pretrigger_ns=400), 2),
    ],
)
def test_traces_hold_the_true_photons_at_the_true_times(digitiser, pmts):
    settings = SimulatedCrystal(noise_adc=0.6, dark_rate_hz=0, delay_ns=[-20, 31], trace_ns=3000)
    sample = monoenergetic(60.0, 0, 600, settings, digitiser=digitiser, pmts=pmts)
    charge_pe = signals(sample) / np.array([pmt.charge_adc for pmt in sample.response.pmts])[:, None]
    assert charge_pe.sum() * sample.kev_per_pe / 600 == pytest.approx(60, rel=0.02)
    start_ns = sample.traces.start_ns - [pmt.delay_ns for pmt in sample.response.pmts]
    time_ns = start_ns[..., None] + digitiser.sample_ns * np.arange(charge_pe.shape[2])
    # The anode's own decay makes the charge 2.6 ns later than the light.
    early = time_ns < 400
    true_ns = sample.photons.time_ns[sample.photons.time_ns < 400 - 2.6].mean() + 2.6
    assert np.average(time_ns[early], weights=charge_pe[early]) == pytest.approx(true_ns, abs=1)


def test_single_photoelectrons_match_the_response():
    settings = SimulatedCrystal(dark_rate_hz=0, trigger_photoelectrons=0, trace_ns=400, delay_ns=[0, 0])
    sample = monoenergetic(0.4, 0, 12_000, settings)
    for index, pmt in enumerate(sample.response.pmts):
        alone = (sample.photoelectrons == 1) & (sample.traces.length[:, index] > 0)
        pulses = signals(sample)[alone, index]
        charge = pulses[:, 47:62].sum(axis=1)
        assert np.array_equal(sample.traces.length[alone, 1 - index], np.zeros(alone.sum()))
        assert pulses[:, 47:62].max(axis=1).mean() == pytest.approx(pmt.height_adc, rel=0.04)
        assert charge.mean() == pytest.approx(pmt.charge_adc, rel=0.04)
        assert charge.std() / charge.mean() == pytest.approx(pmt.charge_spread, rel=0.15)
        assert pulses[:, :40].var(axis=1, ddof=1).mean() == pytest.approx(pmt.noise_adc**2, rel=0.03)
        assert max(pmt.shape) == pytest.approx(pmt.height_adc / pmt.charge_adc, rel=1e-4)


def test_dark_counts_come_at_their_rate():
    sample = monoenergetic(20.0, 0, 2000, SimulatedCrystal(dark_rate_hz=2e6))
    before = sample.traces.raw[:, 0, 10:40].astype(float)
    excess_pe = (before.mean() - np.median(before)) / sample.response.pmts[0].charge_adc
    assert excess_pe == pytest.approx(2e6 * 2e-9, rel=0.3)


@pytest.mark.parametrize(("polarity", "rail"), [("positive", 4095), ("negative", 0)])
def test_a_large_pulse_stops_at_the_rail(polarity, rail):
    raw = monoenergetic(20_000.0, 0, 1, digitiser=Digitiser(polarity=polarity)).traces.raw
    assert (raw == rail).sum() > 50
    assert raw.max() <= 4095


def test_no_events_and_no_light():
    assert simulate_crystal(np.zeros(0), np.zeros(0), DEFAULT, 0).traces.raw.shape == (0, 2, 1000)
    dark = monoenergetic(0.0, 1, 3)
    assert not dark.traces.length.any()
    assert not (dark.photoelectrons.any() or dark.mean_time_ns.any() or dark.ideal_llr.any())


def test_a_partly_given_nuclear_shape_stays_nuclear():
    shape = SimulatedCrystal(nuclear_shape={"rise_ns": 5}).nuclear_shape
    assert shape == DEFAULT.nuclear_shape.model_copy(update={"rise_ns": 5})


def test_bad_input_is_named():
    with pytest.raises(InputError, match="labels"):
        monoenergetic(10.0, 2, 3)
    with pytest.raises(InputError, match="energy_kev"):
        monoenergetic(np.nan, 0, 3)
    with pytest.raises(InputError, match="trace_ns"):
        monoenergetic(10.0, 0, 3, SimulatedCrystal(trace_ns=100))
    with pytest.raises(InputError, match="delay_ns"):
        monoenergetic(10.0, 0, 3, SimulatedCrystal(delay_ns=[0]))
    with pytest.raises(ValidationError, match="rise_ns"):
        PulseShape(rise_ns=250)


def test_afterpulses_have_their_probability_delay_and_size_and_are_not_in_the_truth():
    flash = PulseShape(rise_ns=1, fast_decay_ns=5, slow_fraction=0)
    ions = {"probability": 0.05, "delays_ns": [700], "photoelectrons": 3}
    sample = monoenergetic(20.0, 0, 1500, SimulatedCrystal(electron_shape=flash, afterpulses=ions))
    mean = signals(sample).mean(axis=(0, 1))
    times_ns = 2.0 * (np.arange(len(mean)) - mean.argmax())
    late = np.abs(times_ns - 700) < 200
    assert mean[late].sum() / mean[np.abs(times_ns) < 100].sum() == pytest.approx(0.05 * 3, rel=0.08)
    assert np.average(times_ns[late], weights=mean[late]) == pytest.approx(700, abs=10)
    assert sample.photoelectrons.mean() == pytest.approx(36, rel=0.02)


def through_electronics(pulses, noise_adc=0.0, **flaws):
    """Traces less their nominal baseline, with a large pulse at 100 ns in the first `pulses` of them."""
    readout = Readout(1, 100.0, 40, 65535)
    adc = DigitiserInput(readout, 2.0, 1000, noise_adc, 0.0, Electronics(**flaws))
    times_ns = np.full(pulses, 100.0)
    traces = adc.digitise(300, np.arange(pulses), times_ns, np.full(pulses, 1e4), np.random.default_rng(1))
    return traces - 0.1 * readout.adc_max


def test_the_electronics_add_an_echo_and_take_back_charge():
    echoed = through_electronics(300, reflection_fraction=-0.2, reflection_ns=80).mean(axis=0)
    assert echoed[85:105].sum() / echoed[45:65].sum() == pytest.approx(-0.2, abs=0.002)
    undershot = through_electronics(300, undershoot_fraction=0.3, undershoot_ns=40).mean(axis=0)
    assert undershot.sum() == pytest.approx(0.7e4, rel=0.01)
    assert undershot[70:90].sum() / undershot[90:110].sum() == pytest.approx(np.e, rel=0.02)
    coupled = through_electronics(300, coupling_ns=1000).mean(axis=0)
    assert coupled[:550].sum() == pytest.approx(1e4 / np.e, rel=0.02)


def test_the_added_noise_has_its_covariance():
    noise = through_electronics(0, correlated_noise_adc=20, correlation_ns=10, pickup_adc=30, pickup_mhz=25)
    for lag in (0, 5, 10, 20):
        expected = 20**2 * np.exp(-lag / 5) + 30**2 / 2 * np.cos(2 * np.pi * lag / 20)
        assert np.mean(noise[:, lag:] * noise[:, : 1000 - lag]) == pytest.approx(expected, abs=10)
    assert noise[:, 0].var() == pytest.approx(noise.var(), rel=0.2)
