"""The fit of the nuclear number, on toys of normally distributed scores."""

import numpy as np
import pytest

from naipsd.search.decay_time import RunState
from naipsd.search.efficiency import bin_efficiencies, filter_warnings
from naipsd.search.fraction import ScoreCells
from naipsd.search.joint_fit import DOUBTFUL, POOR_FIT, JointFit
from naipsd.search.likelihood import Likelihood
from naipsd.search.mixture import fit_mixture
from naipsd.search.sideband import NOISY
from naipsd.search.tally import crowds_the_cut, noise_score_counts
from naipsd.search.templates import ScoreTemplate

KEPT = 0.96  # of the toys' scintillation


def toy(
    rng, electron, nuclear, noise=0, *, apart=1.6, noise_score=1.6, purity=1.0, slope=0.0, energy_kev=(2, 4)
):
    labels = np.repeat([0, 1], [electron, nuclear])
    energy = rng.uniform(*energy_kev, len(labels) + noise)
    scores = np.append(
        rng.normal(apart * labels * (rng.random(len(labels)) < purity)), rng.normal(apart + 1.5, 0.7, noise)
    )
    noise_scores = np.append(rng.lognormal(-0.7, 0.4, len(labels)), rng.normal(noise_score, 0.35, noise))
    return {
        "label": labels,
        "weight": np.ones(len(labels)),
        "energy_kev": energy,
        "score": scores + slope * (energy - 3),
        "noise_score": noise_scores,
        "scintillation": noise_scores < 1,
    }


def bin_data(tagged, untagged, purity=1.0):
    cells = ScoreCells(tagged, "score", 1, (2, 4), purity)
    return cells.data(cells.count(untagged), RunState())


def fit(tagged, untagged, purity=1.0):
    (only,) = JointFit([bin_data(tagged, untagged, purity)]).fits()
    return only


def toy_fits(toys, tagged, electron, nuclear, noise=0):
    rng = np.random.default_rng(7)
    return [
        fit(toy(rng, tagged, tagged), toy(rng, rng.poisson(electron), rng.poisson(nuclear), noise))
        for _ in range(toys)
    ]


@pytest.mark.parametrize(
    ("toys", "tagged", "electron", "nuclear", "noise"),
    [
        (150, 300, 3000, 1000, 0),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (600, 400, 300, 70, 0),
                (600, 400, 50_000, 8000, 0),
                (600, 5000, 40, 15, 0),
                (600, 400, 1000, 200, 1000),
            ]
        ),
    ],
)
def test_the_interval_and_the_limit_cover(toys, tagged, electron, nuclear, noise):
    fits = [each.mixture for each in toy_fits(toys, tagged, electron, nuclear, noise)]
    true = KEPT * nuclear
    error = 1 / np.sqrt(toys)
    assert np.mean([each.low <= true <= each.high for each in fits]) == pytest.approx(
        0.683, abs=3 * 0.465 * error
    )
    assert np.mean([each.limit >= true for each in fits]) > 0.9 - 3 * 0.3 * error
    assert np.mean([each.p_value < 0.1 for each in fits]) == pytest.approx(0.1, abs=3 * 0.3 * error)


def test_noise_that_gets_through_gives_a_limit_and_would_otherwise_be_a_signal():
    rng = np.random.default_rng(2)
    for _ in range(8):
        tagged, untagged = toy(rng, 2000, 2000), toy(rng, 1000, 0, 3000)
        assert not fit(tagged, untagged).is_signal
        unaware = {
            name: untagged[name][untagged["scintillation"]] for name in ("energy_kev", "score", "noise_score")
        }
        unaware["noise_score"] = rng.choice(tagged["noise_score"], len(unaware["score"]))
        # Even without its sideband it is told from nuclear recoils, as fast events.
        assert not fit(tagged, unaware).is_signal
        recoils_only = fit_mixture(bin_data(tagged, unaware).likelihood)
        assert recoils_only.nuclear > 3 * (recoils_only.nuclear - recoils_only.low)


def test_noise_that_the_filter_cannot_tell_is_never_a_signal_and_is_warned_of():
    rng = np.random.default_rng(3)
    tagged, untagged = toy(rng, 2000, 2000), toy(rng, 1000, 0, 3000, noise_score=0.9)
    assert fit(tagged, untagged).status in (NOISY, POOR_FIT)
    assert crowds_the_cut(noise_score_counts(untagged["noise_score"]), tagged["noise_score"])
    assert not crowds_the_cut(
        noise_score_counts(toy(rng, 9000, 0, 900)["noise_score"]), tagged["noise_score"]
    )


def test_an_uncertain_template_of_noise_does_not_take_the_place_of_the_recoils():
    rng = np.random.default_rng(1)
    for _ in range(10):
        found = fit(toy(rng, 300, 300, apart=0.2), toy(rng, 70, 0, 60, apart=0.2, noise_score=1.0))
        assert found.mixture.parts.sum() > 0.75 * found.counts.sum()
        assert (found.mixture.parts.sum(axis=0)[found.counts > 5] > 1).all()


def test_scores_that_are_no_mixture_of_the_classes_fail_the_fit():
    rng = np.random.default_rng(4)
    untagged = toy(rng, 5000, 0)
    found = fit(toy(rng, 3000, 3000), untagged | {"score": 0.5 * untagged["score"] + 0.8})
    assert (found.status, found.is_signal) == (POOR_FIT, False)


def test_a_misfit_in_one_bin_leaves_no_signal_in_another():
    rng = np.random.default_rng(4)
    tagged, untagged = toy(rng, 3000, 3000), toy(rng, 5000, 0)
    misfit = bin_data(tagged, untagged | {"score": 0.5 * untagged["score"] + 0.8})
    signal = bin_data(tagged, toy(rng, 3000, 1000))
    assert JointFit([signal]).fits()[0].is_signal
    assert [(each.status, each.is_signal) for each in JointFit([signal, misfit]).fits()] == [
        (DOUBTFUL, False),
        (POOR_FIT, False),
    ]


@pytest.mark.parametrize("apart", [0.0, 0.2, 1.6])
def test_the_limit_is_never_inside_the_interval(apart):
    rng = np.random.default_rng(9)
    for nuclear in (0, 30, 100):
        row = fit(toy(rng, 300, 300, apart=apart), toy(rng, 100 - nuclear, nuclear, apart=apart)).to_row()
        assert row["nuclear_low"] <= row["nuclear_events"] <= row["nuclear_high"] <= row["nuclear_limit"]


def test_another_spectrum_within_the_bin_fakes_no_signal():
    rng = np.random.default_rng(5)
    found = fit(toy(rng, 6000, 6000, slope=0.6), toy(rng, 5000, 0, slope=0.6, energy_kev=(3, 4)))
    assert found.mixture.significance < 2.5


def test_gamma_rays_in_the_nuclear_sample_are_allowed_for():
    rng = np.random.default_rng(6)
    found = fit(toy(rng, 20_000, 20_000, purity=0.6), toy(rng, 6000, 4000), purity=0.6).mixture
    assert found.nuclear == pytest.approx(KEPT * 4000, abs=1.5 * (found.high - found.low))
    assert found.high - found.low < 600


def test_without_background_the_limit_is_that_of_a_poisson_count():
    exact = np.zeros(2)
    electron, nuclear = (ScoreTemplate(cells, exact) for cells in np.eye(2))
    found = fit_mixture(Likelihood(np.array([500.0, 0]), electron, nuclear))
    assert (found.nuclear, found.limit) == pytest.approx((0, 2.303), abs=0.02)


def test_a_bin_without_events_has_a_limit_and_no_fraction():
    rng = np.random.default_rng(8)
    row = fit(toy(rng, 200, 200), toy(rng, 0, 0)).to_row()
    assert (row["result"], row["nuclear_events"], np.isnan(row["fraction"])) == ("limit", 0, True)


def test_efficiencies_count_the_events_that_earlier_cuts_took():
    labels = np.repeat([0, 1], 800)
    held_out = {
        "label": labels,
        "energy_kev": np.linspace(2, 4, 1600),
        "scintillation": np.arange(1600) % 4 > 0,
    }
    lost = {"label": np.repeat([1, 0], 200), "energy_kev": np.repeat([3.0, 9.0], 200)}
    rows = bin_efficiencies((2, 4), held_out, {"point": labels == 1}, lost, 1.0)
    assert {(row["selection"], row["recoil"]): row["efficiency"] for row in rows} == {
        ("filter", "nuclear"): 0.75,
        ("filter", "electron"): 0.75,
        ("scintillation", "nuclear"): 0.6,
        ("scintillation", "electron"): 0.75,
        ("point", "nuclear"): 0.6,
        ("point", "electron"): 0.0,
    }
    assert rows[0]["error"] == pytest.approx(np.sqrt(0.75 * 0.25 / 800), rel=0.06)
    assert "keeps 75%" in next(filter_warnings(rows, 0.96))
    assert not list(filter_warnings(rows, 0.75))
    rows[1]["efficiency"] = 0.9
    assert "differ by -15.0%" in next(filter_warnings(rows, 0.75))
