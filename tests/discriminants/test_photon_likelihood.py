import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from photon_toys import RISE_NS, WINDOW_NS, event_of, pulses_from, summed, times_of, toy, two_decays
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.settings.further_methods import Photon

GRID_NS = np.arange(0.025, 1.25 * WINDOW_NS, 0.05)


@pytest.fixture(scope="module")
def model():
    return PhotonLikelihood.fit(*toy(6000, 1)[:2], Photon())


def true_density(label, times_ns):
    decay_ns = 195 if label else 250
    return (np.exp(-times_ns / decay_ns) - np.exp(-times_ns / RISE_NS)) / (decay_ns - RISE_NS)


def plain_log_likelihood(model, label, energy_kev, times_ns):
    """The equation in the manual, summed over a fine grid of starts."""
    stray = model.stray_fraction / WINDOW_NS
    density = (1 - model.stray_fraction) * model.template(label, energy_kev, GRID_NS) + stray
    starts_ns = np.arange(times_ns[0] - min(1700, 4000 / len(times_ns)), times_ns[:9][-1], 0.1)
    seen = np.interp(WINDOW_NS - starts_ns, GRID_NS, np.cumsum(density) * 0.05)
    after_ns = times_ns - starts_ns[:, None]
    each = np.where(after_ns < 0, stray, np.interp(after_ns, GRID_NS, density) / seen[:, None])
    return logsumexp(np.log(each).sum(axis=1))


def test_scores_match_the_plain_integral(model):
    events = times_of(toy(24, 2)[0])
    events += [
        np.concatenate([[-lead_ns], times]) for lead_ns, times in zip((30, 90, 300), events, strict=False)
    ]
    events += [np.array([0.0]), np.array([0.0, 900.0]), *times_of(toy(2, 3, energy_range_kev=(150, 160))[0])]
    pulses = pulses_from(events)
    plain = [
        plain_log_likelihood(model, 1, energy, times) - plain_log_likelihood(model, 0, energy, times)
        for energy, times in zip(pulses.energy_kev, events, strict=True)
    ]
    assert model.score(pulses) == pytest.approx(plain, abs=0.02, rel=0.005)


@pytest.mark.parametrize("label", [0, 1])
def test_templates_recover_the_true_shapes(model, label):
    times_ns = np.array([30.0, 100, 300, 600, 900])
    assert model.template(label, 20, times_ns) == pytest.approx(true_density(label, times_ns), rel=0.06)
    assert model.template(label, 20, GRID_NS[GRID_NS < WINDOW_NS]).sum() * 0.05 == pytest.approx(1, abs=2e-3)
    assert model.template(label, 20, np.array([-1.0])) == 0


def test_it_comes_close_to_the_ceiling_and_stays_below(model):
    pulses, labels, first_ns = toy(8000, 4)
    times_ns = pulses.photons.time_ns + first_ns[event_of(pulses.photons)]
    ceiling = roc_auc_score(
        labels, summed(pulses.photons, np.log(true_density(1, times_ns) / true_density(0, times_ns)))
    )
    assert ceiling - 0.008 < roc_auc_score(labels, model.score(pulses)) < ceiling


def test_it_learns_a_difference_that_is_no_decay_and_changes_with_energy():
    def with_bump(energy_kev, nuclear, count, rng):
        """Nuclear recoils have extra light at 250 ns if bright and at 600 ns if faint."""
        bump = rng.normal(250 if energy_kev > 10 else 600, 50, count)
        return np.where(rng.random(count) < 0.15 * nuclear, bump, two_decays(energy_kev, False, count, rng))

    model = PhotonLikelihood.fit(*toy(6000, 5, with_bump)[:2], Photon())
    for energy_kev, peak_ns in ((5, 600), (30, 250)):
        times_ns = np.arange(50.0, 1000)
        ratio = model.template(1, energy_kev, times_ns) / model.template(0, energy_kev, times_ns)
        assert times_ns[ratio.argmax()] == pytest.approx(peak_ns, abs=50)


def test_a_shape_that_changes_with_energy_does_not_pass_for_a_class():
    def by_energy(energy_kev, nuclear, count, rng):
        return rng.exponential(RISE_NS, count) + rng.exponential(170 + 3 * energy_kev, count)

    pulses = toy(8000, 6, by_energy)[0]
    labels = np.random.default_rng(0).random(len(pulses)) > pulses.energy_kev / 42
    model = PhotonLikelihood.fit(pulses, labels, Photon())
    assert model.score(pulses).std() < 0.1  # 1.3 for the classes of `two_decays`


def test_with_no_evidence_for_a_difference_faster_is_more_nuclear():
    alike = toy(400, 6, lambda energy, nuclear, count, rng: two_decays(energy, False, count, rng))
    pulses, labels, _ = toy(2000, 7, energy_range_kev=(20, 40))
    assert roc_auc_score(labels, PhotonLikelihood.fit(*alike[:2], Photon()).score(pulses)) > 0.85


def test_a_dark_count_or_an_afterpulse_moves_a_score_little(model):
    pulses = toy(300, 7, energy_range_kev=(20, 40))[0]
    events = times_of(pulses)
    clean = model.score(pulses)
    dark = pulses_from([[-150, *times] for times in events], energy_kev=pulses.energy_kev)
    assert np.abs(model.score(dark) - clean).max() < 0.1

    def with_pulse_of(photoelectrons):
        counts = [[*np.ones(len(times)), photoelectrons] for times in events]
        return model.score(pulses_from([[*times, 800] for times in events], counts, pulses.energy_kev))

    assert np.array_equal(with_pulse_of(20), with_pulse_of(2))


def test_an_entry_of_two_is_two_entries(model):
    merged = pulses_from([[0, 40, 300, 500]], [[1, 2, 1, 2]], [4])
    apart = pulses_from([[0, 40, 40, 300, 500, 500]], energy_kev=[4])
    assert model.score(merged) == pytest.approx(model.score(apart), abs=1e-5)


def test_saving_refitting_and_other_events_change_no_score(model):
    pulses = toy(200, 8)[0]
    scores = model.score(pulses)
    state = model.save()
    assert all(values.dtype.kind == "f" for values in state.values())
    assert np.array_equal(PhotonLikelihood.load(state).score(pulses), scores)
    assert np.array_equal(PhotonLikelihood.fit(*toy(6000, 1)[:2], Photon()).score(pulses), scores)
    assert np.array_equal(model.score(pulses[150:153]), scores[150:153])


def test_a_shorter_window_is_allowed_for(model):
    """The mean likelihood ratio over electron recoils is one only if it is normalised in the window used."""
    pulses = toy(4000, 9, energy_range_kev=(4, 8))[0][::2]
    short = pulses_from([times[times < 300] for times in times_of(pulses)], energy_kev=pulses.energy_kev)
    assert np.exp(model.score(replace(short, window_ns=300.0))).mean() == pytest.approx(1, abs=0.04)


ODD = pulses_from(
    [[], [0], [0, 0, 0], [-90, 1399], [0, 5, 9], [1390], [0, 1]],
    [[], [1], [1, 1, 1], [1, 1], [4e3, 9e3, 8e3], [1], [0, 0]],
    [0, 0.5, 2, 1, 1e4, -1, 3],
)


@pytest.mark.parametrize(
    ("pulses", "labels"),
    [
        toy(0, 1)[:2],
        toy(1, 1)[:2],
        toy(2, 1)[:2],
        toy(40, 1, energy_range_kev=(2, 5))[:2],
        toy(40, 1, energy_range_kev=(10, 10))[:2],
        (toy(40, 1)[0], np.ones(40, int)),
        toy(400, 1, lambda energy, nuclear, count, rng: rng.exponential(2 if nuclear else 900, count))[:2],
        (ODD, np.arange(len(ODD)) % 2),
        (ODD[:1], np.zeros(1, int)),
        (ODD[1:3], np.arange(2)),
        (ODD[6:], np.zeros(1, int)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_score_is_finite(pulses, labels):
    model = PhotonLikelihood.fit(pulses, labels, Photon())
    assert np.isfinite(model.score(pulses)).all() and np.isfinite(model.score(ODD)).all()
    assert model.score(ODD)[0] == 0
    if len(set(labels.tolist())) < 2:
        assert not model.score(ODD).any()


def test_a_fit_holds_no_copy_of_all_the_light():
    """Each thread of `train_pooled` would have its own."""
    pulses, labels = toy(1000, 4, energy_range_kev=(100, 120))[:2]
    PhotonLikelihood.fit(pulses, labels, Photon())  # loads the kernels
    peaks = []
    sizes = []
    for events in (10_000, 30_000):
        rows = np.arange(events) % len(labels)
        many = pulses[rows]
        tracemalloc.start()
        PhotonLikelihood.fit(many, labels[rows], Photon())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(many.photons.count.nbytes)
    assert np.diff(peaks) < 0.5 * np.diff(sizes)
