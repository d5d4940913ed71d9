"""The measurement of a PMT's whole response and its noise, and the filter that undoes them."""

import json
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest
from photon_toys import summed

from naipsd.calibration.electronics.filtered_photoelectron import with_filtered_photoelectrons
from naipsd.calibration.photoelectron.channel import channel_of
from naipsd.calibration.photoelectron.response import measure_response
from naipsd.calibration.photoelectron.result import Photoelectron
from naipsd.calibration.transfer import transfer_response
from naipsd.core.errors import DataWarning
from naipsd.pulses.photons import find_photons
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

# Under these flaws the fit of the photoelectron may be doubtful, which the filter must survive.
pytestmark = pytest.mark.filterwarnings("ignore:.*single-photoelectron fit is poor")

PMTS = {"PMT1": CrystalPmt(channel=0)}
FLAWS = {
    "none": {},
    "echo": {"reflection_fraction": 0.2, "reflection_ns": 60},
    "undershoot": {"undershoot_fraction": 0.3, "undershoot_ns": 6},
    "noise": {"correlated_noise_adc": 2.2, "correlation_ns": 8, "pickup_adc": 2, "pickup_mhz": 40},
}
FLAWS["all"] = FLAWS["echo"] | FLAWS["undershoot"] | FLAWS["noise"] | {"coupling_ns": 20_000}


def digitiser(sample_ns=2.0, polarity="positive", pretrigger_ns=160):
    return Digitiser(format="root", sample_ns=sample_ns, polarity=polarity, pretrigger_ns=pretrigger_ns)


def simulated(flaws, energy_kev, events, seed, noise_adc=1.0, height_adc=36, **readout):
    crystal = SimulatedCrystal(
        electronics=FLAWS[flaws], noise_adc=noise_adc, photoelectron_height_adc=[height_adc], dark_rate_hz=0
    )
    energies_kev = np.full(events, float(energy_kev))
    return simulate_crystal(
        energies_kev, np.zeros(events, int), crystal, seed, digitiser=digitiser(**readout), pmts=1
    )


@cache
def calibrated(flaws, events=1500, noise_adc=1.0, **readout):
    traces = simulated(flaws, 30, events, 1, noise_adc, **readout).traces
    response, details = measure_response(traces, PMTS, digitiser(**readout))
    return response, details["PMT1"]["electronics"]


def photons_of(traces, response):
    measured = measure(traces, response, Integration())
    return find_photons(
        traces, measured.baseline_adc, measured.first_sample_ns, response, response.recorded_ns
    )


def unfiltered(response):
    return replace(response, pmts=(replace(response.pmts[0], distortion=None),))


@pytest.mark.parametrize(
    ("flaws", "found"),
    [
        ("none", []),
        ("echo", ["undershoot or echo"]),
        ("undershoot", ["undershoot or echo"]),
        ("noise", ["coloured noise"]),
        ("all", ["coloured noise", "undershoot or echo"]),
    ],
)
def test_each_flaw_is_named_and_a_clean_pmt_gets_no_filter(flaws, found):
    response, details = calibrated(flaws)
    assert details["flaws"] == found
    assert details["restored"] == bool(found)
    assert (response.pmts[0].distortion is not None) == bool(found)


def test_the_echo_is_measured_at_its_delay_and_size():
    _, details = calibrated("echo")
    time_ns = np.array(details["time_ns"])
    relative = np.array(details["response_adc"]) / max(details["response_adc"])
    late = time_ns > 25
    assert time_ns[late][relative[late].argmax()] == 60
    assert relative[late].max() == pytest.approx(0.2, abs=0.02)
    assert np.abs(relative[time_ns > 85]).max() < 0.02


def test_the_spectrum_shows_the_pickup_and_holds_the_variance():
    response, details = calibrated("noise")
    power_adc2 = np.array(details["noise_power_adc2"])
    assert details["frequency_mhz"][power_adc2.argmax()] == pytest.approx(40, abs=3)
    covariance_adc2 = response.pmts[0].distortion.noise_covariance_adc2
    assert covariance_adc2[0] == pytest.approx(1 + 1 / 12 + 2.2**2 + 2**2 / 2, rel=0.07)


@pytest.mark.parametrize(
    ("flaws", "conditions"),
    [
        ("echo", {}),
        ("echo", {"noise_adc": 0.0}),
        ("echo", {"pretrigger_ns": 30}),  # too short for a spectrum
        ("noise", {}),
        ("all", {"polarity": "negative"}),
        ("all", {"sample_ns": 1.0}),
        ("all", {"sample_ns": 4.0}),
    ],
)
def test_the_filter_finds_the_true_photoelectrons(flaws, conditions):
    response, _ = calibrated(flaws, **conditions)
    sample = simulated(flaws, 6, 500, 2, **conditions)
    true = sample.photoelectrons
    counted = summed(photons_of(sample.traces, response))
    without = summed(photons_of(sample.traces, unfiltered(response)))
    assert counted.sum() / true.sum() == pytest.approx(1, abs=0.05)
    assert np.mean((counted - true) ** 2) < 0.6 * np.mean((without - true) ** 2)


def test_too_few_events_leave_the_search_as_it_is():
    traces = simulated("all", 30, 40, 1).traces
    given = {"PMT1": CrystalPmt(channel=0, photoelectron_height_adc=36, photoelectron_charge_adc=100)}
    response, details = measure_response(traces, given, digitiser())
    assert response.pmts[0].distortion is None
    assert details["PMT1"]["electronics"] == {"flaws": [], "restored": False}


def test_the_filter_is_stored_and_follows_a_change_of_gain():
    response, _ = calibrated("all")
    assert CrystalResponse.from_dict(json.loads(json.dumps(asdict(response)))) == response

    doubled = simulated("all", 6, 200, 2, height_adc=72)
    pmt = response.pmts[0]
    given = CrystalPmt(
        channel=0, photoelectron_height_adc=2 * pmt.height_adc, photoelectron_charge_adc=2 * pmt.charge_adc
    )
    transferred = transfer_response(response, doubled.traces, {"PMT1": given}, digitiser())
    counted = photons_of(doubled.traces, transferred).count.sum()
    assert counted == pytest.approx(doubled.photoelectrons.sum(), rel=0.05)


def measured_under(electronics, given=PMTS, **crystal):
    settings = SimulatedCrystal(electronics=electronics, dark_rate_hz=0, **crystal)
    sample = simulate_crystal(np.full(1500, 40.0), np.zeros(1500, int), settings, 1, pmts=len(given))
    response, _ = measure_response(sample.traces, given, Digitiser())
    return sample, response


@pytest.mark.parametrize(
    "electronics", [{"reflection_fraction": 0.4}, FLAWS["all"] | {"reflection_fraction": 0.3}]
)
def test_flaws_that_defeat_the_fit_leave_the_photoelectrons_counted(electronics):
    with pytest.warns(DataWarning, match="filtered pulses give the charge"):
        sample, response = measured_under(electronics, PMTS | {"PMT2": CrystalPmt(channel=1)})
    assert response.counted
    over_truth = response.by_pmt.charge_adc / sample.response.by_pmt.charge_adc
    assert over_truth == pytest.approx(1, abs=0.2)
    assert over_truth[0] == pytest.approx(over_truth[1], rel=0.06)
    counted = photons_of(sample.traces, response).count.sum()
    assert counted == pytest.approx(sample.photoelectrons.sum(), rel=0.1)


def test_a_photoelectron_that_is_given_gets_the_filter_too():
    given = CrystalPmt(channel=0, photoelectron_height_adc=42, photoelectron_charge_adc=116)
    sample, response = measured_under({"reflection_fraction": 0.4}, {"PMT1": given})
    assert response.pmts[0].charge_adc == 116
    counted = photons_of(sample.traces, response).count.sum()
    assert counted == pytest.approx(sample.photoelectrons.sum(), rel=0.05)


@pytest.mark.parametrize("height_adc", [3, 4, 6])
def test_filtered_afterpulses_are_not_taken_for_the_photoelectron(height_adc):
    afterpulses = {"probability": 0.03, "photoelectrons": 8}
    _, response = measured_under(
        FLAWS["noise"],
        photoelectron_height_adc=[height_adc],
        light_yield_pe_per_kev=6,
        afterpulses=afterpulses,
    )
    assert not response.counted


def test_piled_up_events_leave_no_tail_in_the_response():
    traces = simulated("none", 30, 2000, 1).traces
    light = traces.raw - np.median(traces.raw)
    raw = traces.raw.astype(float)
    for event, delay in enumerate(range(300, 700, 2)):
        raw[event, 0, delay:] += light[-event - 1, 0, :-delay]
    _, details = measure_response(replace(traces, raw=np.rint(raw).astype(np.uint16)), PMTS, digitiser())
    electronics = details["PMT1"]["electronics"]
    relative = np.array(electronics["response_adc"]) / max(electronics["response_adc"])
    assert electronics["flaws"] == []
    assert relative[15:].mean() == pytest.approx(0, abs=0.004)


def test_a_fit_that_flaws_have_widened_beyond_repair_is_warned_of():
    channel = channel_of(
        simulated("noise", 30, 1500, 1, height_adc=14).traces, 0, "A", PMTS["PMT1"], digitiser()
    )
    wide = Photoelectron(7.0, 20.0, 0.9, np.ones(1), {"measured": True, "problems": []})
    (kept,) = with_filtered_photoelectrons([wide], [channel], 2.0)
    assert kept.charge_adc == wide.charge_adc
    assert "may be far too low" in kept.details["problems"][0]
