"""Pauses, on toy times. At 100 triggers a day, 12 hours are 50 mean waits and 2 hours are 8.3."""

import numpy as np
import pytest
from run_toys import paused, timed, triggers, with_bursts

from naipsd.search.waits import WaitHistogram, p_value_of_pauses

THRESHOLD = 5e-4


def p_value(runs, file_length=np.inf):
    return p_value_of_pauses([timed(run, file_length)[1] for run in runs])


@pytest.mark.parametrize(
    ("runs", "length", "file_length"), [(1, 1000, np.inf), (1, 500, 4.2), (60, 100, 50), (60, 10, np.inf)]
)
def test_poisson_runs_show_no_pause(runs, length, file_length):
    rng = np.random.default_rng(0)
    searches = ([triggers(rng, length) for _ in range(runs)] for _ in range(20))
    p_values = np.array([p_value(search, file_length) for search in searches])
    assert p_values.min() > THRESHOLD
    assert np.mean(p_values < 0.05) <= 0.15


@pytest.mark.parametrize(("every", "length"), [(50, 8.3), (100, 67), (1000, 60)])
def test_pauses_inside_a_file_are_found(every, length):
    rng = np.random.default_rng(1)
    assert max(p_value([paused(triggers(rng, 1200), every, length)]) for _ in range(20)) < THRESHOLD


@pytest.mark.parametrize("file_length", [np.inf, 50])
def test_pauses_that_no_short_run_shows_are_found_in_the_pool(file_length):
    rng = np.random.default_rng(2)
    runs = [paused(triggers(rng, 100), 50, 8.3) for _ in range(60)]
    assert np.median([p_value([run], file_length) for run in runs]) > 0.01
    assert p_value(runs, file_length) < THRESHOLD


@pytest.mark.parametrize(("every", "length"), [(50, 8.3), (10, 2)])
def test_short_pauses_between_files_are_taken_out(every, length):
    rng = np.random.default_rng(3)
    live = [timed(paused(triggers(rng, 1000), every, length), every)[0] for _ in range(20)]
    assert np.mean(live) == pytest.approx(1000 * (1 - length / every), rel=0.015)


@pytest.mark.parametrize(
    "bursts",
    [(100, 100, 1e-3, 0.02), (40, 10, 1e-3, 1.0), (100, 20, 0.5, 0.03), (3, 3000, 50, 0.01)],
    ids=["afterglow", "afterglow that passes the filter", "slow bursts", "noisy days"],
)
def test_bursts_neither_fake_a_pause_nor_hide_one(bursts):
    rng = np.random.default_rng(4)
    runs = [with_bursts(rng, triggers(rng, 2000), *bursts) for _ in range(10)]
    assert min(p_value([run]) for run in runs) > THRESHOLD
    assert max(p_value([paused(run, 50, 8.3)]) for run in runs) < THRESHOLD


def test_short_bursts_make_no_pauses_of_the_gaps_between_files():
    rng = np.random.default_rng(5)
    live, _ = timed(with_bursts(rng, triggers(rng, 2000), 100, 100, 1e-3, 0.02), file_length=50)
    assert live == pytest.approx(2000, rel=0.005)


def test_the_histogram_does_not_depend_on_the_pieces():
    waits_ns = np.random.default_rng(6).exponential(1e12, 1000)
    whole = WaitHistogram()
    whole.add(waits_ns, waits_ns > 1e11)
    pieces = WaitHistogram()
    for piece in np.array_split(waits_ns, 7):
        pieces.add(piece, piece > 1e11)
    np.testing.assert_array_equal(whole.cells, pieces.cells)
