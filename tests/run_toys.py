"""The times of a search's triggers, with pauses and bursts. The mean wait is 1 unless said otherwise."""

import numpy as np

from naipsd.search.live_time import LiveTime, count_outside_bursts, recorded_spans
from naipsd.search.waits import Waits

WAIT_NS = 864e9  # 100 triggers a day


def triggers(rng, length, steady_fraction=0.5):
    """The times, and whether each is scintillation."""
    time = np.sort(rng.uniform(0, length, max(rng.poisson(length), 1)))
    return time, rng.random(len(time)) < steady_fraction


def paused(run, every, length):
    time, steady = run
    running = time % every < every - length
    return time[running], steady[running]


def with_bursts(rng, run, bursts, size, duration, steady_fraction):
    time, steady = run
    burst = (rng.choice(time, bursts)[:, None] + rng.exponential(duration, (bursts, size))).ravel()
    burst = burst[burst < time[-1]]
    order = np.argsort(np.append(time, burst))
    return np.append(time, burst)[order], np.append(steady, rng.random(len(burst)) < steady_fraction)[order]


def timed(run, file_length=np.inf):
    """The run's live time, and its waits."""
    time, steady = run
    time_ns = np.rint((time - time[0]) * WAIT_NS).astype(np.int64)
    in_files = np.split(time_ns, np.flatnonzero(np.diff(time // file_length)) + 1)
    files = [(in_file[0], in_file[-1]) for in_file in in_files]
    spans = recorded_spans(files, count_outside_bursts(in_files, files, len(time)))
    clock = LiveTime(spans.spans_ns, 1)
    clock.add(time_ns.astype(float), np.full(len(time), 2000.0), steady)
    return clock.live_ns.sum() / WAIT_NS, Waits.of(clock.waits.cells, spans.file_gaps_ns / 1e9)
