"""The filter on simulated detectors, against kinds of noise that it was never shcrystal."""

from dataclasses import dataclass, replace
from functools import cache

import noise_toys
import numpy as np
import pytest

from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.search.noise_filter import NOISE_CUT, Blank, NoiseFilter
from naipsd.search.profile import Profiles, Slicing
from naipsd.settings.pulses import Integration
from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

ACCEPTANCE, PE_PER_KEV, EVENTS = 0.96, 12.0, 2400
ROUGH = {
    "light_yield_pe_per_kev": PE_PER_KEV,
    "shapes_merge_kev": 0,
    "trace_ns": 1500,
    "afterglow_hz": [150e3],
    "afterpulses": {"probability": 0.015, "delays_ns": [400, 900]},
}


@dataclass
class Detector:
    response: CrystalResponse
    slicing: Slicing
    samples: int
    decay_ns: float
    tagged: tuple[Profiles, np.ndarray, np.ndarray] = ()

    def seen(self, traces):
        measured = measure(traces, self.response, Integration())
        energy_kev = measured.charge_pe.sum(axis=1) / PE_PER_KEV
        return self.slicing.profiles(traces, measured, self.response), energy_kev

    def noise(self, kind, low_kev=3, high_kev=8, seed=0, events=200):
        photoelectrons = PE_PER_KEV * np.linspace(low_kev, high_kev, events)
        traces = noise_toys.noise_traces(
            kind, photoelectrons, self.response, self.samples, seed, self.decay_ns
        )
        profiles, energy_kev = self.seen(traces)
        return Blank(profiles[energy_kev > 1], energy_kev[energy_kev > 1])

    def fit(self, blank=None):
        return NoiseFilter.fit(self.slicing, *self.tagged, ACCEPTANCE, blank)


@cache
def detector(pmts=2, slower=1):
    """`slower` stretches the pulses and the samples."""
    usual = SimulatedCrystal(**ROUGH)
    stretched = {
        name: {key: value * slower if key.endswith("_ns") else value for key, value in getattr(usual, name)}
        for name in ("electron_shape", "nuclear_shape")
    }
    crystal = SimulatedCrystal(
        **ROUGH | stretched | {"trace_ns": 1500 * slower, "afterglow_hz": [150e3 / slower]}
    )
    digitiser, labels = Digitiser(sample_ns=2 * slower, pretrigger_ns=200 * slower), np.arange(EVENTS) % 2
    energy_kev = np.random.default_rng(0).uniform(1, 10, EVENTS)
    sample = simulate_crystal(energy_kev, labels, crystal, 1, digitiser=digitiser, pmts=pmts)
    response, traces = sample.response, sample.traces
    slicing = Slicing.fit(traces, measure(traces, response, Integration()), response, response.recorded_ns)
    made = Detector(response, slicing, traces.raw.shape[2], 240.0 * slower)
    made.tagged = (*made.seen(traces), labels)
    return made


def kept(noise_filter, events):
    return np.mean(noise_filter.score(*events) < NOISE_CUT)


@pytest.mark.parametrize("acceptance", [0.85, 0.96])
def test_held_out_both_classes_keep_the_acceptance_at_every_energy(acceptance):
    profiles, energy_kev, labels = detector().tagged
    tagged = {"energy_kev": energy_kev, "label": labels, "fold": np.arange(EVENTS) // 2 % 5}
    passed = NoiseFilter.cross_fit(detector().slicing, profiles, tagged, acceptance)[1] < NOISE_CUT
    for rows in (labels == 0, labels == 1, energy_kev < 2.5, energy_kev > 8):
        error = np.sqrt(acceptance * (1 - acceptance) / rows.sum())
        assert passed[rows].mean() == pytest.approx(acceptance, abs=0.01 + 3 * error)


@pytest.mark.parametrize("kind", noise_toys.KINDS)
def test_unknown_kinds_of_noise_are_rejected(kind):
    assert kept(detector().fit(), detector().noise(kind)) <= 0.02


@pytest.mark.parametrize("kind", ["ringing", "square", "double_flash", "flat_glow", "spike_with_tail"])
def test_it_needs_neither_two_pmts_nor_the_time_scale_of_nai(kind):
    other = detector(pmts=1, slower=5)
    assert kept(other.fit(), other.noise(kind)) <= 0.02


def test_a_blank_run_helps_with_its_own_kind_and_lets_no_other_through():
    crystal = detector()
    plain, taught = crystal.fit(), crystal.fit(crystal.noise("slow_rise", 1, 2, seed=1, events=1000))
    fresh = crystal.noise("slow_rise", 1, 2, events=1000)
    assert kept(taught, fresh) < 0.7 * kept(plain, fresh)
    other = crystal.noise("flash_train", 1, 2)
    assert (taught.score(*other) >= plain.score(*other)).all()
    assert kept(taught, crystal.tagged[:2]) > kept(plain, crystal.tagged[:2]) - 0.01
    np.testing.assert_array_equal(NoiseFilter.load(taught.save()).score(*fresh), taught.score(*fresh))


def test_noise_among_the_tagged_events_is_not_learned_as_light():
    crystal = detector()
    noise = [crystal.noise(kind, seed=1) for kind in ("fast_decay", "flat_glow")]
    profiles = Profiles.concatenate([crystal.tagged[0], *(each[0] for each in noise)])
    energy_kev = np.concatenate([crystal.tagged[1], *(each[1] for each in noise)])
    misled = NoiseFilter.fit(
        crystal.slicing, profiles, energy_kev, np.arange(len(energy_kev)) % 2, ACCEPTANCE
    )
    assert kept(misled, crystal.noise("fast_decay")) <= 0.02
    assert kept(misled, crystal.noise("flat_glow")) <= 0.02


def test_light_far_above_the_trained_energies_is_still_scintillation():
    crystal, digitiser = SimulatedCrystal(**ROUGH), Digitiser(pretrigger_ns=200)
    bright = simulate_crystal(np.full(60, 60.0), np.arange(60) % 2, crystal, 2, digitiser=digitiser)
    assert kept(detector().fit(), detector().seen(bright.traces)) > 0.95


def test_a_stray_photoelectron_does_not_start_the_pulse_and_an_afterpulse_counts_as_one():
    crystal = detector()
    raw = np.full((1, 2, crystal.samples), 400.0)
    photoelectron = np.array([pmt.charge_adc for pmt in crystal.response.pmts])
    raw[0, :, 200:260:3] += photoelectron[:, None]
    raw[0, 0, 90] += photoelectron[0]
    raw[0, 1, 600] += 6 * photoelectron[1]
    traces = Traces(raw, np.full((1, 2), crystal.samples, np.int32), np.array([[0.0, 3.4]]))
    slices = crystal.seen(traces)[0].slices[0]
    assert slices[:, 0] == pytest.approx([1, 0], abs=0.01)
    assert slices[:, 1:].sum(axis=1) == pytest.approx([20, 21], abs=0.05)


def test_empty_and_missing_traces_get_finite_scores_and_fail():
    crystal = detector()
    lengths = np.array([[crystal.samples] * 2, [crystal.samples, 0], [0, 0]], np.int32)
    events = crystal.seen(Traces(np.full((3, 2, crystal.samples), 400, np.uint16), lengths, np.zeros((3, 2))))
    assert np.isfinite(crystal.fit().score(*events)).all()
    assert kept(crystal.fit(), events) == 0


def test_a_gain_that_was_followed_and_more_afterglow_cost_no_efficiency():
    crystal, gain = SimulatedCrystal(**ROUGH | {"afterglow_hz": [450e3]}), np.tile([1.35, 0.75], (500, 1))
    sample = simulate_crystal(
        np.linspace(3, 10, 500),
        np.arange(500) % 2,
        crystal,
        3,
        digitiser=Digitiser(pretrigger_ns=200),
        gain=gain,
    )
    assert kept(detector().fit(), detector().seen(replace(sample.traces, gain=gain))) > ACCEPTANCE - 0.03
    assert kept(detector().fit(), detector().seen(sample.traces)) < 0.8
