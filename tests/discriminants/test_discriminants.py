import io
import warnings
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_toys import pulses_of, simulated_bin
from scipy import stats
from scipy.stats import rankdata
from sklearn.metrics import roc_auc_score

from naipsd.core.errors import DataWarning, InputError
from naipsd.discriminants.lc import LinearCombination
from naipsd.discriminants.lc.angle_scan import best_angle, scan_angles
from naipsd.discriminants.llr import LikelihoodRatio
from naipsd.discriminants.llr.amplitude_histograms import AmplitudeHistograms
from naipsd.discriminants.llr.amplitude_pdfs import Outcome
from naipsd.discriminants.lnmt import MeanTime
from naipsd.settings.paper_methods import Lc, Llr


@pytest.fixture(scope="module")
def sample():
    return simulated_bin(35, 40, 400, 500, seed=1, trace_ns=1000)


@pytest.fixture(scope="module")
def model(sample):
    return LikelihoodRatio.fit(*sample, Llr())


def through_a_file(model):
    file = io.BytesIO()
    np.savez(file, **model.save())
    file.seek(0)
    return type(model).load(dict(np.load(file)))


def test_lnmt_is_the_papers_equation(sample):
    pulses, _ = sample
    charges = pulses.waveforms.astype(float)
    expected = np.log(charges @ pulses.times_ns / charges.sum(axis=1))
    np.testing.assert_allclose(MeanTime().score(pulses), expected, rtol=1e-12)


def test_lnmt_of_an_empty_or_early_waveform_is_finite():
    pulses = pulses_of([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0.5, 0.5]], arrival_sample=1)
    np.testing.assert_allclose(MeanTime().score(pulses), np.log([6, 1, 3]))


@pytest.mark.parametrize("prior", [0.5, 0.3])
def test_llr_is_the_papers_equations(sample, prior):
    pulses, labels = sample
    model = LikelihoodRatio.fit_rows(pulses, labels, np.arange(700), Llr(nuclear_prior=prior))
    expected = np.zeros(len(pulses))
    for column, amplitudes in enumerate(pulses.waveforms.T):
        electron, nuclear = (
            np.where(amplitudes > 0, (1 - zero) * model.density(label, column, amplitudes), zero)
            for label, zero in enumerate(model.pdfs.zero_probability[:, column])
        )
        evidence = nuclear * prior + electron * (1 - prior)
        expected += np.log(nuclear * prior / evidence) - np.log(electron * (1 - prior) / evidence)
    np.testing.assert_allclose(model.score(pulses), expected, atol=1e-9)


def test_llr_separates_events_that_it_has_not_seen(model):
    pulses, labels = simulated_bin(35, 40, 200, 200, seed=2, trace_ns=1000)
    assert roc_auc_score(labels, model.score(pulses)) > 0.75
    assert model.health()["failed"] == 0
    assert min(model.health()[outcome] for outcome in ("emg", "voigt", "sparse")) > 0


@pytest.mark.parametrize("column", [0, 20, 60, 400])
def test_each_pdf_has_area_one(model, column):
    low = model.pdfs.low[column]
    high = model.pdfs.high[column]
    edges = np.concatenate([[-1, 0], np.linspace(low, high, 10_001), [1, 2]])
    for label in (0, 1):
        assert model.density(label, column, (edges[1:] + edges[:-1]) / 2) @ np.diff(edges) == pytest.approx(1)


def test_pdfs_recover_known_distributions():
    rng = np.random.default_rng(3)
    labels = np.arange(60_000) % 2
    emg = stats.exponnorm(2, 0.1, 0.01)
    voigt = rng.normal(0.15, 0.02, len(labels)) + 0.002 * rng.standard_cauchy(len(labels))
    amplitudes = np.where(labels, emg.rvs(len(labels), rng), voigt.clip(0, 0.3))
    amplitudes *= rng.random(len(labels)) < np.where(labels, 0.8, 0.6)
    model = LikelihoodRatio.fit(
        pulses_of(amplitudes[:, None]), labels, Llr(histogram_bins=80, flat_share=1e-6)
    )
    assert model.pdfs.outcome[:, 0].tolist() == [Outcome.VOIGT, Outcome.EMG]
    np.testing.assert_allclose(model.pdfs.zero_probability[:, 0], [0.4, 0.2], atol=0.01)
    np.testing.assert_allclose(model.pdfs.parameters[1, 0], [0.1, 0.01, 0.02], rtol=0.04)
    at = np.linspace(0.09, 0.18, 10)
    np.testing.assert_allclose(model.density(1, 0, at), emg.pdf(at), rtol=0.05)


def test_histograms_equal_numpy(sample, model):
    pulses, labels = sample
    sparse = np.flatnonzero(model.pdfs.outcome[0] == Outcome.SPARSE)[-1]
    joined = pulses.waveforms[:, model.pdfs.group == model.pdfs.group[sparse]]
    for column, amplitudes in ((30, pulses.waveforms[labels == 1, 30]), (sparse, joined)):
        counts, edges, entries = model.histogram(pulses, labels, 1, column)
        assert entries == (amplitudes > 0).sum()
        assert counts.tolist() == np.histogram(amplitudes[amplitudes > 0].astype(float), edges)[0].tolist()


def test_sparse_time_bins_are_joined_until_each_class_has_enough():
    per_class = np.array([1, 20, 6, 6, 9, 2, 3, 10, 0, 4])
    waveforms = np.repeat(np.arange(20)[:, None] < per_class, 2, axis=0) * 0.1
    histograms = AmplitudeHistograms.of(waveforms, np.arange(40) % 2, np.arange(40), 8, min_entries=10)
    assert histograms.group.tolist() == [0, 1, 2, 2, 3, 3, 3, 4, 5, 5]


def test_failed_fits_ignore_the_amplitude_and_warn(model):
    rng = np.random.default_rng(4)
    two_peaks = rng.normal(rng.choice([0.1, 0.3], (2000, 8)), 0.01)
    failed = LikelihoodRatio.fit(pulses_of(two_peaks), np.arange(2000) % 2, Llr())
    assert failed.health()["failed"] == 16
    np.testing.assert_allclose(failed.score(pulses_of(two_peaks)), 0, atol=1e-12)
    with pytest.warns(DataWarning, match="2-5 keV: 16 of the LLR's 16"):
        failed.warn_of_failed_fits("2-5 keV")
    with warnings.catch_warnings(action="error"):
        model.warn_of_failed_fits("35-40 keV")


@given(st.integers(0, 60), st.floats(0, 1), st.floats(0, 1), st.sampled_from([0.0, 1.0, 8.0]))
def test_llr_is_finite_whatever_it_was_trained_on(events, nuclear_fraction, occupancy, power):
    rng = np.random.default_rng(events)
    waveforms = rng.random((events, 12)) ** power * (rng.random((events, 12)) < occupancy)
    labels = (rng.random(events) < nuclear_fraction).astype(int)
    with warnings.catch_warnings(action="error"):
        model = LikelihoodRatio.fit(pulses_of(waveforms), labels, Llr(min_entries=10))
        scores = model.score(pulses_of(np.vstack([waveforms, np.zeros(12), np.eye(12), np.full(12, 1e-30)])))
    assert np.isfinite(scores).all()
    assert all(np.isfinite(values).all() for values in model.save().values())
    if len(set(labels)) < 2:
        assert not scores.any()


def test_llr_is_the_same_from_rows_from_a_file_and_for_one_event(sample):
    pulses, labels = sample
    rows = np.arange(0, len(pulses), 2)
    scores = LikelihoodRatio.fit_rows(pulses, labels, rows, Llr()).score(pulses)
    copied = through_a_file(LikelihoodRatio.fit(pulses[rows], labels[rows], Llr()))
    assert np.array_equal(copied.score(pulses), scores)
    assert copied.score(pulses[7:8]) == scores[7]


def test_llr_refuses_waveforms_of_another_length(model):
    with pytest.raises(InputError, match="have 3 samples"):
        model.score(pulses_of(np.ones((1, 3))))


@pytest.mark.parametrize("step_deg", [5.0, 7.0])
def test_scan_equals_scikit_learn_with_ties(step_deg):
    rng = np.random.default_rng(5)
    labels = rng.integers(0, 2, 150)
    lnmt, llr = rng.normal([-labels, labels])[:, rng.integers(0, 150, 150)]
    angles_deg, aucs = scan_angles(lnmt, llr, labels, step_deg)
    expected = [roc_auc_score(labels, np.sin(a) * llr - np.cos(a) * lnmt) for a in np.radians(angles_deg)]
    np.testing.assert_allclose(aucs, expected, atol=1e-12)
    assert angles_deg[0] == -180
    assert np.diff(angles_deg, append=180).max() == pytest.approx(step_deg)


def _awkward_planes():
    rng = np.random.default_rng(11)
    for events, shift, llr_scale in product((2, 9, 400), (0, 0.3, 30), (1e-3, 1, 40)):
        labels = np.arange(events) % 2
        lnmt, other = rng.normal([-shift * labels, shift * labels])
        yield 5.7 + 0.2 * lnmt, llr_scale * (other - lnmt), labels
    labels = rng.integers(0, 2, 1500)
    yield rng.integers(0, 2, 1500) - 1.0 * labels, np.zeros(1500), labels  # nearly all ties
    yield rng.normal(-0.1 * labels), rng.standard_cauchy(1500) ** 3, labels
    yield np.ones(1500), np.ones(1500), labels
    yield (same := rng.normal(labels)), -3 * same, labels


@pytest.mark.parametrize("step_deg", [0.7, 11.0, 90.0])
def test_scan_equals_the_rank_sum_on_awkward_planes(step_deg):
    for lnmt, llr, labels in _awkward_planes():
        angles_deg, aucs = scan_angles(lnmt, llr, labels, step_deg)
        turned = np.radians(angles_deg[angles_deg >= 0, None])
        ranks = rankdata(np.sin(turned) * llr - np.cos(turned) * lnmt, axis=1)[:, labels == 1]
        plain = (ranks.mean(axis=1) - (labels.sum() + 1) / 2) / (labels == 0).sum()
        np.testing.assert_allclose(aucs, np.concatenate([1 - plain, plain]), atol=1e-12)
        assert best_angle(angles_deg, aucs) == min(angles_deg[aucs > aucs.max() - 1e-12], key=abs)


def test_lc_finds_fishers_direction_on_unscaled_values():
    rng = np.random.default_rng(6)
    labels = np.arange(4000) % 2
    pulses = pulses_of(
        np.zeros((4000, 0)), lnmt=rng.normal(5.7 - 0.2 * labels, 0.2), llr=rng.normal(2 * labels, 2)
    )
    model = LinearCombination.fit(pulses, labels, Lc())
    scores = model.score(pulses)
    assert len(model.angles_deg) == 1800
    assert model.angle_deg == pytest.approx(np.degrees(np.arctan(0.1)), abs=1)
    assert roc_auc_score(labels, scores) == pytest.approx(model.aucs.max())
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1))
    assert np.array_equal(through_a_file(model).score(pulses), scores)


@pytest.mark.parametrize("events", [0, 1, 3])
def test_lc_without_both_classes_is_lnmt(events):
    pulses = pulses_of(np.zeros((3, 0)), lnmt=np.array([5.0, 6.0, 5.5]), llr=np.array([1.0, 9.0, -4.0]))
    model = LinearCombination.fit(pulses[:events], np.ones(events, int), Lc())
    assert model.angle_deg == 0
    assert np.argsort(model.score(pulses)).tolist() == [1, 2, 0]
