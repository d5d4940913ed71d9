import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from naipsd.search.live_time import LiveTime, recorded_spans
from naipsd.search.rates import rate_dru


@pytest.mark.parametrize("vetoes_per_hold_off", [0.1, 1.0, 3.0])
def test_random_hold_offs_leave_the_exponential_and_the_rate_unbiased(vetoes_per_hold_off):
    rng, span_ns, events = np.random.default_rng(0), 1e13, 400_000
    time_ns, large = np.sort(rng.uniform(0, span_ns, events)), rng.random(events) < 0.25
    dead_ns = large * vetoes_per_hold_off * span_ns / (0.25 * events)
    clock = LiveTime(np.array([[0, span_ns]]), 4)
    live = np.concatenate(
        [clock.add(time_ns[rows], dead_ns[rows]) for rows in np.array_split(range(events), 7)]
    )
    assert clock.live_ns / clock.recorded_ns == pytest.approx([np.exp(-vetoes_per_hold_off)] * 4, rel=0.08)
    assert clock.live_ns.sum() / span_ns == pytest.approx(np.exp(-vetoes_per_hold_off), rel=0.03)
    assert live.sum() / clock.live_ns.sum() == pytest.approx(events / span_ns, rel=0.02)


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 30)), max_size=12), st.integers(0, 12))
def test_the_live_time_is_that_of_a_count_tick_by_tick(events, split):
    time_ns, dead_ns = np.array(sorted(events), float).reshape(-1, 2).T
    clock = LiveTime(np.array([[0.0, 30.0], [55.0, 100.0]]), 5)
    clock.add(time_ns[:split], dead_ns[:split])
    clock.add(time_ns[split:], dead_ns[split:])
    ticks = np.arange(100)
    live = (ticks < 30) | (ticks >= 55)
    for start, length in events:
        live[start : start + length] = False
    assert clock.live_ns == pytest.approx(live.reshape(5, 20).sum(axis=1))


def test_a_pause_between_files_is_dead_and_the_wait_for_the_next_event_is_not():
    start = 2**60
    files = [
        (start + 5000, start + 5990),
        (start, start + 490),
        (start + 500, start + 990),
        (start + 3, start + 980),
    ]
    assert recorded_spans(files, 200).spans_ns == pytest.approx(np.array([[0, 1010], [5000, 6010]]), abs=0.3)


def test_files_of_few_events_are_not_short_of_their_ends():
    rng = np.random.default_rng(1)
    times = [1e6 * file + np.sort(rng.uniform(0, 1e4, max(1, rng.poisson(8)))) for file in range(2000)]
    spans = recorded_spans([(int(in_file[0]), int(in_file[-1])) for in_file in times], sum(map(len, times)))
    assert np.diff(spans.spans_ns).sum() == pytest.approx(2000 * 1e4, rel=0.02)


def test_a_rate_in_dru():
    exposure = 10 * 30 * 86_400 * 4
    assert rate_dru(1000, exposure, 0.9) == pytest.approx((0.926, 0.029, 0.029), abs=5e-4)
    assert rate_dru(1000, exposure, 0.9, 0.09)[1] == pytest.approx(np.hypot(0.0293, 0.0926), abs=5e-4)
    assert np.isnan([rate_dru(5, np.nan), rate_dru(5, exposure, 0.0)]).all()
