"""Gain, afterglow and afterpulses, measured on simulated crystals whose flaws are known."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from naipsd.calibration.conditions import RunConditions, measure_conditions
from naipsd.calibration.photoelectron.response import measure_response
from naipsd.calibration.stray_light.afterpulses import Afterpulses
from naipsd.calibration.transfer import check_conditions
from naipsd.core.errors import DataWarning
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.conditions import compare_conditions, conditions_check, equalised, unlike
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.further_methods import Photon
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

PMTS = {"A": CrystalPmt(channel=0), "B": CrystalPmt(channel=1)}
DIGITISER = Digitiser(pretrigger_ns=300)
EVENTS = 2400
TIME_NS = 10**18 + np.arange(EVENTS) * 50_000_000
ALONG = np.linspace(0, 1, EVENTS)
KEV = np.random.default_rng(0).uniform(6, 40, EVENTS)


def simulated(seed, energy_kev=KEV, labels=0, gain=1.0, digitiser=DIGITISER, **crystal):
    settings = SimulatedCrystal(trace_ns=1700, **crystal)
    labels = labels + np.zeros(len(energy_kev), int)
    return simulate_crystal(energy_kev, labels, settings, seed, digitiser=digitiser, gain=gain)


@pytest.fixture(scope="module")
def clean():
    return simulated(1)


@pytest.fixture(scope="module")
def response(clean):
    return measure_response(clean.traces, PMTS, DIGITISER)[0]


def charge_per_photoelectron(sample, traces, response, rows=slice(None)):
    return measure(traces[rows], response, Integration()).charge_pe.sum() / sample.photoelectrons[rows].sum()


def test_a_steady_clean_detector_is_left_exactly_as_it_is(response):
    traces = simulated(2).traces
    conditions = measure_conditions([(TIME_NS, traces)], response)
    followed = conditions.attached(traces, TIME_NS)
    assert conditions.gain_from == "photoelectrons"
    assert (followed.gain == 1).all()
    assert not followed.afterglow_hz.any()
    assert conditions.afterpulses is None


def test_a_drift_a_step_and_afterglow_are_taken_out_of_the_charge(clean, response):
    gain = np.stack([1.15 - 0.3 * ALONG, np.where(ALONG < 0.5, 0.85, 1.05)], axis=1)
    sample = simulated(3, gain=gain, afterglow_hz=[900e3, 300e3])
    conditions = measure_conditions([(TIME_NS, sample.traces)], response)
    assert RunConditions.from_dict(json.loads(json.dumps(asdict(conditions)))) == conditions
    halves = [(TIME_NS[rows], sample.traces[rows]) for rows in (slice(700), slice(700, None))]
    assert measure_conditions(halves, response) == conditions

    followed = conditions.attached(sample.traces, TIME_NS)
    assert np.abs(followed.gain / gain - 1).mean() < 0.025
    assert followed.afterglow_hz.mean(axis=0) == pytest.approx([900e3, 300e3], rel=0.2)
    truth = charge_per_photoelectron(clean, clean.traces, response)
    assert charge_per_photoelectron(sample, sample.traces, response, KEV < 12) > 1.06 * truth
    for rows in (ALONG < 0.2, ALONG > 0.6, KEV < 12):
        assert charge_per_photoelectron(sample, followed, response, rows) == pytest.approx(truth, rel=0.03)


def mean_gain(traces, response):
    conditions = measure_conditions([(TIME_NS[: len(traces)], traces)], response)
    return np.mean([np.mean(curve.measured) for curve in conditions.gain])


def sagging(traces, response):
    """As behind a coupling capacitor with a time constant of 20 µs."""
    baseline_adc = np.median(traces.raw[..., :100], axis=2, keepdims=True)
    sag_adc = np.cumsum(traces.raw - baseline_adc, axis=2) * response.sample_ns / 20_000
    return replace(traces, raw=np.rint(traces.raw - sag_adc).clip(0).astype(traces.raw.dtype))


def test_the_gain_owes_nothing_to_the_brightness_of_the_events_that_gave_its_reference():
    crystal = {"light_yield_pe_per_kev": 3, "photoelectron_height_adc": [17, 20]}
    bright = simulated(10, np.geomspace(25, 600, 1500), **crystal)
    sources = sagging(bright.traces, bright.response)
    response, _ = measure_response(sources, PMTS, DIGITISER)
    faint = sagging(simulated(11, gain=1.12, **crystal).traces, response)
    assert mean_gain(faint, response) == pytest.approx(1.12, rel=0.01)
    assert mean_gain(faint, response.without_gain_references()) < 1.1
    assert mean_gain(sources[750:], response) == pytest.approx(mean_gain(sources[:750], response), rel=0.02)


@pytest.mark.parametrize(("version", "remedy"), [(1, "trained anew"), (2, "more lone"), (None, "more lone")])
def test_without_lone_sizes_only_a_model_of_the_first_format_keeps_its_afterglow(response, version, remedy):
    bare = replace(
        response, pmts=tuple(replace(pmt, lone_size=None, gain_reference=None) for pmt in response.pmts)
    )
    traces = simulated(9, KEV[:600], gain=1.2, afterglow_hz=[900e3]).traces
    measured = measure_conditions([(TIME_NS[:600], traces)], bare)
    with pytest.warns(DataWarning, match=remedy):
        conditions = check_conditions("r", "untagged", measured, bare, True, version)
    followed = conditions.attached(traces, TIME_NS[:600])
    assert (followed.gain == 1).all()
    assert followed.afterglow_hz.mean() == pytest.approx(0 if version == 1 else 900e3, rel=0.25)


def test_a_stray_photoelectron_before_the_trigger_is_not_the_arrival(response):
    traces = simulated(4, KEV[:600], afterglow_hz=[900e3]).traces
    told = replace(traces, afterglow_hz=np.full((600, 2), 900e3))
    plain, wary = (
        np.mean(measure(each, response, Integration()).arrival_ns < -70) for each in (traces, told)
    )
    assert plain > 0.15
    assert wary < 0.1 * plain


def test_without_photoelectrons_a_line_is_followed_and_a_continuum_is_not():
    rng = np.random.default_rng(5)
    energy_kev = np.where(rng.random(EVENTS) < 0.5, 60.0, rng.uniform(15, 120, EVENTS))
    gain = np.stack([0.92 + 0.16 * ALONG, np.ones(EVENTS)], axis=1)
    faint = {"photoelectron_height_adc": [2.5, 2.5], "light_yield_pe_per_kev": 8}
    traces = simulated(5, energy_kev, gain=gain, **faint).traces
    response, _ = measure_response(traces, PMTS, DIGITISER)
    conditions = measure_conditions([(TIME_NS, traces)], response)
    assert (response.counted, conditions.gain_from) == (False, "line")
    assert conditions.attached(traces, TIME_NS).gain == pytest.approx(gain, abs=0.025)
    rows = energy_kev != 60
    assert measure_conditions([(TIME_NS[rows], traces[rows])], response).gain_from == ""


def pulses_of(sample, response):
    measured = measure(sample.traces, response, Integration())
    return prepare(sample.traces, measured, response, Waveforms(), sample.kev_per_pe, with_waveforms=False)


@pytest.mark.parametrize(("delay_ns", "size_pe"), [(350, 6), pytest.param(800, 3.5, marks=pytest.mark.slow)])
def test_afterpulses_are_measured_and_no_longer_cost_as_much(response, delay_ns, size_pe):
    labels = np.arange(EVENTS) % 2
    afterpulses = {"probability": 0.02, "delays_ns": [delay_ns], "photoelectrons": size_pe}
    pulses = pulses_of(simulated(6, labels=labels, afterpulses=afterpulses), response)
    found = Afterpulses.fit(pulses.photons, pulses.window_ns).summary()
    assert found["probability"] == pytest.approx(0.02, rel=0.3)
    assert found["size_pe"] == pytest.approx(size_pe, rel=0.2)
    assert found["delay_ns"] == pytest.approx(delay_ns, abs=60)

    unaware = replace(
        pulses, photons=replace(pulses.photons, charge_pe=np.zeros(0), log_likelihood=np.zeros(0))
    )
    models = [PhotonLikelihood.fit(each, labels, Photon()) for each in (pulses, unaware)]
    assert (
        auc_of(models[0].score(pulses), labels).value > auc_of(models[1].score(unaware), labels).value + 0.01
    )
    assert np.array_equal(
        PhotonLikelihood.load(models[0].save()).score(pulses[7:8]), models[0].score(pulses)[7:8]
    )


def test_a_wide_photoelectron_is_not_taken_for_afterpulses():
    sample = simulated(7, gain_spread=0.7)
    pulses = pulses_of(
        sample,
        replace(sample.response, pmts=tuple(replace(pmt, charge_spread=0.4) for pmt in sample.response.pmts)),
    )
    assert Afterpulses.fit(pulses.photons, pulses.window_ns) is None


UNLIKE = {
    "": {},
    "afterglow": {"afterglow_hz": [400e3]},
    "noise": {"noise_adc": 2.0},
    "gain": {"gain": 1.15},
    "baseline": {},
    "trace position": {"digitiser": Digitiser(pretrigger_ns=360)},
}


@pytest.mark.parametrize("cause", UNLIKE)
def test_each_unlike_condition_is_named_alone_and_can_be_evened_out(clean, response, cause):
    other = simulated(8, KEV[:1200] * 0.7, labels=1, **UNLIKE[cause]).traces
    other = replace(
        other,
        raw=other.raw + 9 * (cause == "baseline") * (other.length[..., None] > 0).astype(other.raw.dtype),
    )
    traces = Traces.concatenate([clean.traces[:1200], other])
    labels = np.repeat([0, 1], 1200)
    differences = compare_conditions(traces, labels, response, Integration())
    failed = unlike(differences, 3.5)
    check = conditions_check(differences, response, 3.5)
    assert {each.cause for each in failed} == {cause} - {""}
    assert check.passed == (not cause)
    assert cause in check.message
    if cause in ("afterglow", "noise", "gain"):
        evened = equalised(traces, labels, failed, response, np.random.default_rng(1))
        assert unlike(compare_conditions(evened, labels, response, Integration()), 3.5) == []
