"""Pulses whose photoelectrons cannot be counted: their charge, and the likelihood of their traces."""

import numpy as np
import pytest

from naipsd.calibration.photoelectron.response import measure_response
from naipsd.discriminants.lnmt import MeanTime
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.evaluation.auc import auc_of, energy_matched_auc, paired_difference
from naipsd.evaluation.checks import noisy_energy_check
from naipsd.evaluation.crossfit import fit_folds, score_folds
from naipsd.pulses.prepare import measure, prepare
from naipsd.pulses.whole_charge import slice_sums
from naipsd.settings.evaluation import Evaluation
from naipsd.settings.further_methods import Photon
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

PMTS = {"A": CrystalPmt(channel=0), "B": CrystalPmt(channel=1)}
NOISE_ADC = 3


def shape(rise_ns, fast_ns, slow_ns, slow_fraction):
    return {
        "rise_ns": rise_ns,
        "fast_decay_ns": fast_ns,
        "slow_decay_ns": slow_ns,
        "slow_fraction": slow_fraction,
    }


def analysed(energy_kev, labels, height_sigma, sample_ns=2, **crystal):
    """As a user would have it: the response is measured, and the scale is right on average."""
    heights = [NOISE_ADC * height_sigma * factor for factor in (1.1, 0.9)]
    given = {"trace_ns": 1500, "light_yield_pe_per_kev": 6, "photoelectron_height_adc": heights} | crystal
    digitiser = Digitiser(sample_ns=sample_ns, pretrigger_ns=50 * sample_ns, adc_bits=16)
    sample = simulate_crystal(
        energy_kev, labels, SimulatedCrystal(noise_adc=NOISE_ADC, **given), 2, digitiser=digitiser
    )
    response, _ = measure_response(sample.traces[:2000], PMTS, digitiser)
    measured = measure(sample.traces, response, Integration())
    kev_per_unit = energy_kev.sum() / measured.charge_pe.sum()
    return prepare(sample.traces, measured, response, Waveforms(), kev_per_unit), measured


def held_out(pulses, labels):
    folds = np.arange(len(labels)) % 4
    light = pulses.without_waveforms()
    models = fit_folds(PhotonLikelihood, light, labels, folds, 4, Photon(), nested=False)
    return score_folds(models, light, folds, 4).held_out


def lead_over_mean_time(events, height_sigma, **crystal):
    rng = np.random.default_rng(1)
    labels = rng.integers(2, size=events)
    pulses, _ = analysed(rng.uniform(15, 40, events), labels, height_sigma, **crystal)
    mean_time = MeanTime().score(pulses)
    better_way = max((auc_of(sign * mean_time, labels) for sign in (1, -1)), key=lambda auc: auc.value)
    return pulses, paired_difference(auc_of(held_out(pulses, labels), labels), better_way)[0]


@pytest.fixture(scope="module")
def low_gain():
    rng = np.random.default_rng(3)
    energy_kev = rng.uniform(10, 60, 1200)
    labels = rng.integers(2, size=1200)
    return energy_kev, labels, *analysed(energy_kev, labels, 1.5)


def test_slices_are_sums_of_samples_and_of_their_fractions():
    samples = np.arange(20, dtype=np.uint16) ** 2
    sums, widths = slice_sums(samples, [2], [6], [1.0], [-3, 0.5, 4, 9])
    assert widths.tolist() == [[0.5, 3.5, 2]]
    assert sums.tolist() == [[1.5, 1.5 + 8 + 15 + 24, 35 + 48]]


def test_the_charge_is_linear_and_no_pulse_is_taken_for_two(low_gain):
    energy_kev, _, pulses, measured = low_gain
    ratio = pulses.energy_kev / energy_kev
    assert not pulses.counted
    assert ratio[energy_kev < 20].mean() == pytest.approx(ratio[energy_kev > 45].mean(), abs=0.04)
    assert np.std((ratio - 1) * np.sqrt(6 * energy_kev)) < 2  # of photon counting; the plain sum has over 3
    assert measured.pileup.mean() < 0.005


def test_a_score_depends_on_its_event_alone_and_survives_storing(low_gain):
    _, labels, pulses, _ = low_gain
    model = PhotonLikelihood.fit(pulses, labels, Photon())
    scores = model.score(pulses)
    assert np.array_equal(PhotonLikelihood.load(model.save()).score(pulses[5:6]), scores[5:6])
    assert len(model.score(pulses[:0])) == 0
    # A log-likelihood ratio's classes lie as far apart as its variance.
    nuclear, electron = (scores[(labels == label) & (abs(pulses.energy_kev - 35) < 10)] for label in (1, 0))
    assert nuclear.mean() - electron.mean() == pytest.approx((nuclear.var() + electron.var()) / 2, rel=0.35)
    assert not PhotonLikelihood.fit(pulses, 0 * labels, Photon()).score(pulses).any()


OTHER_SCINTILLATORS = {
    "organic": {
        "electron_shape": shape(1, 4, 60, 0.1),
        "nuclear_shape": shape(1, 4, 60, 0.17),
        "trace_ns": 500,
    },
    "slow": {
        "electron_shape": shape(150, 900, 4000, 0.4),
        "nuclear_shape": shape(150, 750, 4000, 0.3),
        "trace_ns": 9000,
        "sample_ns": 10,
    },
}


@pytest.mark.parametrize("height_sigma", [1.5, pytest.param(15, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", OTHER_SCINTILLATORS)
def test_neither_the_time_scale_nor_the_faster_class_is_assumed(name, height_sigma):
    crystal = OTHER_SCINTILLATORS[name] | {"shapes_merge_kev": 0}
    assert lead_over_mean_time(1600, height_sigma, **crystal)[1] > -0.01


@pytest.mark.slow
@pytest.mark.parametrize("light_yield", [1.8, 10])
@pytest.mark.parametrize("height_sigma", [0.5, 1, 2, 3, 4, 4.5, 5.5, 6, 10, 30])
def test_at_no_gain_is_the_mean_time_better(height_sigma, light_yield):
    """Counting needs 4.5 noise widths in the weaker PMT, which has that at a `height_sigma` of 5.

    There the outcome is a matter of the measurement's error, about 0.1, so the cases lie to either side.
    """
    pulses, lead = lead_over_mean_time(5000, height_sigma, light_yield_pe_per_kev=light_yield)
    print(f"\n{height_sigma} noise widths, {light_yield} per keV, counted {pulses.counted}: {lead:+.3f}")
    assert lead > -0.01
    assert pulses.counted == (height_sigma > 5)


@pytest.mark.slow
def test_unlike_spectra_are_matched_or_else_reported():
    rng = np.random.default_rng(4)
    labels = np.arange(8000) % 2
    slope = rng.beta(1, 2.5, 8000)
    energy_kev = np.where(labels, 8 + 24 * slope, 32 - 24 * slope)
    for height_sigma in (1.5, 3.5):
        pulses, _ = analysed(energy_kev, 0 * labels, height_sigma)
        rows = (pulses.energy_kev > 12) & (pulses.energy_kev < 28)
        matching = EnergyMatching.fit(pulses.energy_kev[rows], labels[rows], pulses.log_gain[rows])
        auc = energy_matched_auc(held_out(pulses, labels)[rows], matching)
        check = noisy_energy_check(pulses[rows], labels[rows], Evaluation())
        print(f"\n{height_sigma} noise widths: matched {auc.value:.3f}, check {check.value:.3f}")
        assert abs(auc.value - 0.5) < 3 * auc.delong_error or not check.passed
        assert noisy_energy_check(pulses[rows], rng.permutation(labels[rows]), Evaluation()).passed


def test_a_model_that_stores_no_degrees_of_freedom_keeps_its_ten(low_gain):
    _, labels, pulses, _ = low_gain
    state = PhotonLikelihood.fit(pulses, labels, Photon()).save()
    earlier = {name: values for name, values in state.items() if name != "degrees_of_freedom"}
    scores = PhotonLikelihood.load(earlier).score(pulses)
    with_ten = PhotonLikelihood.load(state | {"degrees_of_freedom": np.array([10.0])})
    np.testing.assert_array_equal(scores, with_ten.score(pulses))
    assert not np.allclose(scores, PhotonLikelihood.load(state).score(pulses))
