"""`Model.score` on one event at a time, and on a batch: python single_event.py OUTPUT_FOLDER

It uses only what every release has, so that it runs under any of them. It prints JSON: the processor
microseconds per event, on simulated events of the demo's untagged run.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np

import naipsd

RUN, COINCIDENCE_NS = "mixture", 200
SINGLE_EVENTS, BATCH_EVENTS, REPEATS = 400, 4000, 5


def events_of(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Waveforms and start times of the events in which both PMTs triggered. The run has no other channel."""
    hits = naipsd.read_hits(folder / "results" / "hits" / RUN / "part0.root")
    time_ns, key = hits.timestamp_ns, hits.board.astype(int) << 16 | hits.channel
    order = np.argsort(time_ns, kind="stable")
    paired = (np.diff(time_ns[order]) < COINCIDENCE_NS) & (np.diff(key[order]) != 0)
    pairs = np.column_stack([order[:-1], order[1:]])[paired][:BATCH_EVENTS]
    pairs = np.take_along_axis(pairs, np.argsort(key[pairs], axis=1), axis=1)
    return np.array([[hits.waveform(row) for row in pair] for pair in pairs]), time_ns[pairs]


def _least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main(folder: Path) -> None:
    warnings.filterwarnings("ignore", ".*has no noise filter")  # an earlier release's model
    model = naipsd.load_model(folder / "results" / "model.root")
    waveforms, start_ns = events_of(folder)
    rows = range(min(SINGLE_EVENTS, len(waveforms)))

    def singly() -> list[dict[str, np.ndarray]]:
        return [model.score(waveforms[row : row + 1], start_ns=start_ns[row : row + 1]) for row in rows]

    together, alone = model.score(waveforms, start_ns=start_ns), singly()
    for name, column in together.items():
        joined = np.concatenate([event[name] for event in alone])
        np.testing.assert_allclose(joined, column[: len(rows)], rtol=1e-6, atol=1e-9, err_msg=name)
    figures = {
        "single_us": 1e6 * _least_seconds(singly) / len(rows),
        "batch_us": 1e6 * _least_seconds(lambda: model.score(waveforms, start_ns=start_ns)) / len(waveforms),
        "single_events": len(rows),
        "batch_events": len(waveforms),
        "methods": model.methods,
        "noise_filter": "noise_score" in together,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
