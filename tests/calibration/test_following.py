"""The energy scale from run to run, on made-up surveys whose gain and light are known."""

import json
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.following.line import EDGES
from naipsd.calibration.following.pooling import ByRun, pooled
from naipsd.calibration.following.scale import followed_conditions, with_light
from naipsd.calibration.following.survey import LineSpectrum, Survey
from naipsd.calibration.time_curve import Curve
from naipsd.pulses.response import CrystalResponse, GainReference, PmtResponse, Readout

PMT = PmtResponse("A", Readout(1, 100, 40, 4095), 1.5, 0, 30, 80, 0.3, (0.4, 0.4, 0.2), lone_size=1.0)
OLD_RESPONSE = CrystalResponse(2, 1500, (PMT,))
RESPONSE = CrystalResponse(
    2, 1500, (replace(PMT, gain_reference=GainReference(0.25, 1, 0.002, 2, 0.02, 0.002)),)
)
WIDTH = 0.06
PB_210 = {49.0: 0.1}


def survey(rng, run, gain=1.0, light=1.0, lines=None, events=1500, response=RESPONSE, top_kev=120):
    """`lines` are fractions of the events by energy. The rest is a flat continuum up to `top_kev`."""
    error = 0.12 / np.sqrt(events)
    curve = Curve([0], [gain * (1 + error * rng.normal())], [gain * error], [1.0])
    conditions = RunConditions(["A"], [0, 1], "photoelectrons", [curve], [Curve.empty()], [1.5], None)
    if lines is None:
        return Survey(run, response, 3 if response is RESPONSE else 2, conditions, None)
    energies_kev = [np.full(rng.poisson(events * fraction), kev) for kev, fraction in lines.items()]
    energies_kev.append(rng.uniform(1, top_kev, rng.poisson(events * (1 - sum(lines.values())))))
    true_kev = np.concatenate(energies_kev)
    read_kev = gain * light * true_kev * rng.normal(1, WIDTH, len(true_kev))
    spectrum = LineSpectrum(49.0, WIDTH, np.histogram(read_kev, 49 * EDGES)[0].tolist(), len(read_kev))
    return Survey(run, response, 3 if response is RESPONSE else 2, conditions, spectrum)


def search(gains=1.0, lights=1.0, seed=0, **details):
    rng = np.random.default_rng(seed)
    changes = np.broadcast(np.atleast_1d(gains), lights)
    return [survey(rng, f"r{index}", *change, **details) for index, change in enumerate(changes)]


def follow(surveys, anchor_kev=662.0, follow_gain=True, every=1):
    """The factor that each run's energy is divided by, and all the warnings."""
    factors = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for index in range(0, len(surveys), every):
            around = surveys[max(index - 10, 0) : index + 11]
            run = surveys[index].run
            conditions = followed_conditions(run, around, follow_gain)
            if surveys[index].spectrum:
                conditions = with_light(run, conditions, around, surveys[:11], follow_gain, anchor_kev)
            assert RunConditions.from_dict(json.loads(json.dumps(asdict(conditions)))) == conditions
            factors.append(np.exp(conditions.mean_log_gains.mean()) * conditions.applied_light)
    return np.array(factors), " ".join(str(warning.message) for warning in caught)


def wave(runs, amplitude=0.03):
    return 1 + amplitude * np.sin(2 * np.pi * np.arange(runs) / runs)


@pytest.mark.parametrize(
    ("truth", "most_rms"),
    [
        (np.zeros(21), 0.0035),
        (np.linspace(-0.03, 0.03, 21), 0.005),
        (np.where(np.arange(21) < 8, 0.0, -0.15), 0.004),
        (np.random.default_rng(1).normal(0, 0.05, 21), 0.0105),
    ],
    ids=["steady", "drift", "step", "independent"],
)
def test_runs_are_pooled_only_as_far_as_they_agree_and_the_errors_hold(truth, most_rms):
    rng = np.random.default_rng(2)
    results = [pooled(ByRun(truth + rng.normal(0, 0.01, 21), np.full(21, 0.01))) for _ in range(40)]
    misses = np.array([result.value - truth for result in results])
    assert np.sqrt(np.mean(misses**2)) < most_rms
    assert 0.6 < np.mean(np.abs(misses) < [result.error for result in results]) < 0.9


# A run of 100 events alone gives its gain to 1.2%, which pooling must at least halve.
@pytest.mark.parametrize(("runs", "events", "most_rms"), [(24, 1500, 0.0025), (60, 100, 0.006)])
def test_a_small_change_of_gain_is_taken_out(runs, events, most_rms):
    misses = []
    for seed in range(12):
        factors, warned = follow(search(wave(runs), seed=seed, events=events), every=7)
        misses.append(factors / wave(runs)[::7] - 1)
        assert not warned
    assert np.sqrt(np.mean(np.square(misses))) < most_rms


def test_a_run_without_pulses_takes_the_gain_of_its_neighbours():
    surveys = search(np.full(5, 1.04))
    surveys[2] = replace(
        surveys[2], conditions=replace(surveys[2].conditions, gain_from="", gain=[Curve.empty()])
    )
    factors, warned = follow(surveys)
    assert factors[2] == pytest.approx(1.04, abs=0.005)
    assert not warned
    assert "could not be checked" in follow(surveys[2:3])[1]


def test_an_old_model_keeps_its_gains_and_is_warned_of_only_if_they_drift():
    factors, warned = follow(search(wave(12, 0.02), response=OLD_RESPONSE))
    assert (factors == 1).all()
    assert "stays in the energies" in warned
    assert not follow(search(np.full(12, 1.01), response=OLD_RESPONSE))[1]


def test_a_line_corrects_an_old_model_too():
    factors, warned = follow(search(wave(8), response=OLD_RESPONSE, lines=PB_210, events=5000))
    assert factors == pytest.approx(wave(8), abs=0.012)
    assert not warned


def test_lost_light_is_told_from_gain_and_warned_of():
    lights = np.linspace(1, 0.85, 8)
    factors, warned = follow(search(wave(8), lights, lines=PB_210, events=5000))
    assert factors == pytest.approx(wave(8) * lights, rel=0.012)
    assert "run r7: the crystal gives 85% of the light" in warned
    assert "run r2" not in warned
    assert "search.line_kev" not in warned


@pytest.mark.parametrize("reads_kev", [49.0, 47.5, 50.8, 56.7])
def test_a_steady_crystal_is_not_shifted_by_what_its_line_reads(reads_kev):
    factors, warned = follow(search(np.ones(3), lines={reads_kev: 0.1}, events=5000))
    assert factors == pytest.approx(1, abs=0.007)
    assert not warned


@pytest.mark.parametrize("anchor_kev", [662.0, 59.5])
def test_an_only_run_that_has_lost_light_is_corrected(anchor_kev):
    factors, warned = follow(search(lights=0.85, lines=PB_210, events=5000), anchor_kev)
    assert factors == pytest.approx(0.85, rel=0.012)
    assert "in the first run, and is moved to 49.0 keV" in warned


def test_runs_too_short_to_show_the_line_are_pooled_and_a_step_stays_sharp():
    lights = np.where(np.arange(40) < 22, 1.0, 0.85)
    factors, warned = follow(search(lights=lights, lines={49.0: 0.2}, events=100), every=3)
    assert factors == pytest.approx(lights[::3], rel=0.015)
    assert "search.line_kev" not in warned


def test_a_stronger_neighbour_that_moves_into_its_place_is_not_taken_for_the_line():
    lights = np.array([1, 1, 0.75])
    factors, warned = follow(search(lights=lights, lines={49.0: 0.08, 66.0: 0.25}, events=20_000))
    assert factors == pytest.approx(lights, rel=0.012)
    assert "there is a clearer one at" in warned


@pytest.mark.parametrize("top_kev", [45, 120])
def test_a_continuum_or_its_edge_is_no_line(top_kev):
    factors, warned = follow(search(np.ones(3), lines={}, events=100_000, top_kev=top_kev))
    assert factors == pytest.approx(1, abs=0.002)
    assert warned.count("no line is found near search.line_kev") == 3


def test_one_run_without_the_line_is_named():
    surveys = search(np.ones(5), lines=PB_210, events=5000)
    surveys[3] = survey(np.random.default_rng(1), "r3", lines={}, events=5000)
    factors, warned = follow(surveys)
    assert factors == pytest.approx(1, abs=0.007)
    assert warned.startswith("run r3: the line of search.line_kev is not found in it")
    assert warned.count("run r") == 1


def test_the_line_takes_up_a_gain_that_is_not_followed():
    factors, _ = follow(search(wave(4), lines=PB_210, events=5000), follow_gain=False)
    assert factors == pytest.approx(wave(4), abs=0.012)
