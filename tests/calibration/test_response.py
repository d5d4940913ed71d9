import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from naipsd.calibration.energy_scale.efficiency import Efficiency, measure_efficiency
from naipsd.calibration.energy_scale.scale import calibrate, spectrum_of_charges
from naipsd.calibration.photoelectron.response import measure_response
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.calibration import Calibration
from naipsd.settings.pulses import Integration
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal
from naipsd.simulation.spectra import source_light_kev

SOURCES = ("Am-241", "Ba-133", "Cs-137")
LOW_KEV = np.linspace(2, 40, 1200)


def pmts(**second):
    return {"PMT2": CrystalPmt(channel=1, **second), "PMT1": CrystalPmt(channel=0)}


def simulated(energy_kev=LOW_KEV, digitiser=None, **crystal):
    labels = np.zeros(len(energy_kev), int)
    return simulate_crystal(energy_kev, labels, SimulatedCrystal(**crystal), 3, digitiser=digitiser)


@pytest.fixture(scope="module")
def sample():
    return simulated()


@pytest.mark.parametrize(
    ("digitiser", "crystal"),
    [
        ({}, {}),
        ({"polarity": "negative", "adc_bits": 14}, {"delay_ns": [0, -60], "noise_adc": 0}),
        ({}, {"photoelectron_height_adc": [10, 12], "light_yield_pe_per_kev": 1}),
        ({}, {"light_yield_pe_per_kev": 15, "trace_ns": 1200}),
        ({"sample_ns": 1, "pretrigger_ns": 60}, {"trace_ns": 1200}),
        ({"sample_ns": 10, "pretrigger_ns": 300}, {}),
    ],
)
def test_the_simulated_response_is_recovered(digitiser, crystal):
    digitiser = Digitiser(**digitiser)
    truth = simulated(digitiser=digitiser, **crystal)
    response, details = measure_response(truth.traces, pmts(), digitiser)
    json.dumps([asdict(response), details], allow_nan=False)
    assert response.recorded_ns == pytest.approx(truth.response.recorded_ns, abs=2 * digitiser.sample_ns)
    for found, true in zip(response.pmts, truth.response.pmts, strict=True):
        assert found.name == true.name
        assert found.charge_adc == pytest.approx(true.charge_adc, rel=0.05)
        assert found.height_adc == pytest.approx(true.height_adc, rel=0.05)
        assert found.charge_spread == pytest.approx(true.charge_spread, abs=0.05)
        assert found.noise_adc == pytest.approx(
            true.noise_adc, rel=0.03, abs=0 if true.noise_adc > 1 else 0.3
        )
        assert found.delay_ns == pytest.approx(
            true.delay_ns, abs=3 * (details[found.name]["delay_error_ns"] or 0)
        )
        assert sum(found.shape) == pytest.approx(1)
        assert details[found.name]["healthy"]


def test_gaussian_photoelectrons_in_volts_from_one_pmt():
    rng = np.random.default_rng(4)
    shape = np.array([0.1, 0.4, 0.3, 0.15, 0.05])
    raw = rng.normal(0.2, 1e-4, (1500, 1, 600))
    for row in raw[:, 0]:
        for start in [50, *rng.integers(50, 590, 6)]:
            row[start : start + 5] -= rng.normal(5e-3, 1.2e-3) * shape
    traces = Traces(raw.astype(np.float32), np.full((1500, 1), 600, np.int32), np.zeros((1500, 1)))
    response, details = measure_response(traces, {"A": CrystalPmt(channel=0)}, Digitiser(polarity="negative"))
    (pmt,) = response.pmts
    assert details["A"]["model"] == "gaussian"
    assert [pmt.charge_adc, pmt.height_adc, pmt.noise_adc] == pytest.approx([5e-3, 2e-3, 1e-4], rel=0.02)
    assert pmt.charge_spread == pytest.approx(0.24, abs=0.02)
    peak = int(np.argmax(pmt.shape))
    assert pmt.shape[peak - 1 : peak + 4] == pytest.approx(shape, abs=0.01)


def test_overrides_touch_only_their_pmt(sample):
    plain, _ = measure_response(sample.traces, pmts(), Digitiser())
    given = pmts(photoelectron_height_adc=30, photoelectron_charge_adc=100, delay_ns=10)
    (first, second) = measure_response(sample.traces, given, Digitiser())[0].pmts
    assert (second.height_adc, second.charge_adc, second.delay_ns) == (30, 100, 10)
    assert max(second.shape) == pytest.approx(0.3, rel=0.01)
    assert first == replace(plain.pmts[0], delay_ns=10 - plain.pmts[1].delay_ns)
    second = measure_response(sample.traces, pmts(photoelectron_height_adc=30), Digitiser())[0].pmts[1]
    assert second == replace(plain.pmts[1], height_adc=30, gain_reference=second.gain_reference)


@pytest.mark.parametrize(
    ("digitiser", "second", "message"),
    [
        ({"polarity": "negative"}, {}, "digitiser.polarity: is negative.*are positive"),
        ({}, {"polarity": "negative"}, "channels.crystal.PMT2.polarity"),
        ({"pretrigger_ns": 200}, {}, r"digitiser.pretrigger_ns: is 200 ns.*about (98|10\d) ns"),
        ({"pretrigger_ns": 5000}, {}, r"digitiser.pretrigger_ns: is 5000 ns.*about (98|10\d) ns"),
        ({"pretrigger_ns": 2}, {}, "digitiser.pretrigger_ns.*too short"),
        ({"adc_bits": 8}, {}, "digitiser.adc_bits: is 8"),
        ({}, {"photoelectron_height_adc": 9, "photoelectron_charge_adc": 2}, "PMT2.photoelectron_charge_adc"),
    ],
)
def test_wrong_settings_are_named(sample, digitiser, second, message):
    with pytest.raises(InputError, match=message):
        measure_response(sample.traces[600:], pmts(**second), Digitiser(**digitiser))


@pytest.mark.parametrize("height_adc", [0.7, 2, 5])
def test_a_photoelectron_in_the_noise_is_not_invented(height_adc):
    traces = simulated(np.linspace(30, 660, 500), photoelectron_height_adc=[40, height_adc]).traces
    response, details = measure_response(traces, pmts(), Digitiser())
    assert not response.counted
    assert not response.knows_photoelectron
    assert details["PMT2"]["charge_adc"] is None
    assert not details["PMT2"]["healthy"]
    first, second = (pmt.charge_adc for pmt in response.pmts)
    assert second / first == pytest.approx(height_adc / 40, rel=0.05)
    assert CrystalResponse.from_dict(json.loads(json.dumps(asdict(response)))) == response
    given = pmts(photoelectron_height_adc=height_adc, photoelectron_charge_adc=3 * height_adc)
    response, _ = measure_response(traces, given, Digitiser())
    assert response.knows_photoelectron
    assert not response.counted
    assert response.pmts[1].delay_ns == pytest.approx(3.4, abs=1.5)


def test_pmts_that_never_fire_together_warn(sample):
    length = sample.traces.length * (np.arange(len(LOW_KEV))[:, None] % 2 == [0, 1])
    with pytest.warns(DataWarning, match="cable delay"):
        response, _ = measure_response(replace(sample.traces, length=length), pmts(), Digitiser())
    assert response.pmts[1].delay_ns == 0


def test_the_baselines_error_does_not_bend_the_efficiency():
    """On the low side of a peak lie the events whose baseline came out high."""
    digitiser = Digitiser(pretrigger_ns=60)
    truth = simulated(np.full(4000, 30.0), digitiser, photoelectron_height_adc=[12, 12], trace_ns=1500)
    efficiencies = measure_efficiency(truth.traces, truth.response, Integration()).share
    assert max(efficiencies) < 1.01
    assert np.ptp(efficiencies) < 0.04


def test_the_efficiency_takes_out_the_integration_loss():
    """Without widening, a lone photoelectron loses a third of its charge."""
    rng = np.random.default_rng(6)
    lights = [source_light_kev(source, 1000, rng) for source in SOURCES]
    truth = simulated(np.concatenate([*lights, np.full(600, 15.0)]), trace_ns=1500)
    integration = Integration(widen_samples=0)
    response, _ = measure_response(truth.traces[:3000], pmts(), Digitiser())
    stored = json.dumps(asdict(measure_efficiency(truth.traces[:3000], response, integration)))
    charge = measure(truth.traces, response, integration).charge_pe.sum(axis=1)
    *runs, low = np.split(charge, [1000, 2000, 3000])
    spectra = [spectrum_of_charges(source, run, source) for source, run in zip(SOURCES, runs, strict=True)]
    scale = calibrate(spectra, Calibration(), Efficiency(**json.loads(stored)))
    assert low.mean() * scale.kev_per_unit == pytest.approx(15, rel=0.04)
    assert 1 / (scale.kev_per_unit * scale.collected_share) == pytest.approx(1.8, rel=0.04)
    with pytest.warns(DataWarning):
        assert low.mean() * calibrate(spectra, Calibration()).kev_per_unit < 0.85 * 15


def test_noise_above_the_threshold_is_reported():
    response = simulated(LOW_KEV[:1], trace_ns=8000, photoelectron_height_adc=[9, 9]).response
    raw = np.random.default_rng(7).normal(400, response.pmts[0].noise_adc, (200, 2, 4000)).astype(np.float32)
    noise = Traces(raw, np.full((200, 2), 4000, np.int32), np.zeros((200, 2)))
    with pytest.warns(DataWarning, match="threshold_photoelectrons|too few") as caught:
        assert measure_efficiency(noise[:10], response, Integration()) is None
    stated, _ = (str(warning.message) for warning in caught)
    added_pe = measure(noise, response, Integration()).charge_pe.sum(axis=1).mean()
    assert float(stated.split("roughly ")[1].split()[0]) == pytest.approx(added_pe, rel=0.2)


@pytest.mark.filterwarnings("error::naipsd.core.errors.DataWarning")
@pytest.mark.parametrize("pretrigger_ns", [480, 1800])
def test_a_long_pretrigger_left_at_its_default_changes_nothing(pretrigger_ns):
    recorded = Digitiser(pretrigger_ns=pretrigger_ns)
    traces = simulated(digitiser=recorded, delay_ns=[0, 40], trace_ns=4000, light_yield_pe_per_kev=5).traces
    response, _ = measure_response(traces, pmts(), Digitiser())
    assert response.pmts[1].delay_ns == pytest.approx(40, abs=3)
    told = measure_efficiency(traces, measure_response(traces, pmts(), recorded)[0], Integration())
    assert measure_efficiency(traces, response, Integration()).at(75) == pytest.approx(told.at(75), abs=0.02)
