"""`Model.score` on one event at a time, and on a batch: python single_event.py OUTPUT_FOLDER

It uses only what every release has, so that it runs under any of them. It prints JSON: the processor
microseconds per event, on simulated events of the demo's untagged run.
"""

import json
import os
import sys
import warnings
from pathlib import Path

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
from harness import best_time

import naipsd

RUN = "mixture"
COINCIDENCE_NS = 200
SINGLE_EVENTS = 400
BATCH_EVENTS = 4000
REPEATS = 5


def events_of(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Waveforms and start times of the events in which both PMTs triggered. The run has no other channel."""
    hits = naipsd.read_hits(folder / "results" / "hits" / RUN / "part0.root")
    time_ns = hits.timestamp_ns
    pmt = hits.board.astype(int) << 16 | hits.channel
    order = np.argsort(time_ns, kind="stable")
    pairs_with_next = (np.diff(time_ns[order]) < COINCIDENCE_NS) & (np.diff(pmt[order]) != 0)
    pairs = np.column_stack([order[:-1], order[1:]])[pairs_with_next][:BATCH_EVENTS]
    pairs = np.take_along_axis(pairs, np.argsort(pmt[pairs], axis=1), axis=1)  # in the order of the PMTs
    waveforms = [(hits.waveform(first), hits.waveform(second)) for first, second in pairs]
    return np.array(waveforms), time_ns[pairs]


def main(folder: Path) -> None:
    warnings.filterwarnings("ignore", ".*has no noise filter")  # an earlier release's model
    model = naipsd.load_model(folder / "results" / "model.root")
    waveforms, start_ns = events_of(folder)
    rows = range(min(SINGLE_EVENTS, len(waveforms)))

    def singly() -> list[dict[str, np.ndarray]]:
        return [model.score(waveforms[row : row + 1], start_ns=start_ns[row : row + 1]) for row in rows]

    together = model.score(waveforms, start_ns=start_ns)
    alone = singly()
    for name, column in together.items():
        joined = np.concatenate([event[name] for event in alone])
        np.testing.assert_allclose(joined, column[: len(rows)], rtol=1e-6, atol=1e-9, err_msg=name)
    single_s, _ = best_time(singly, REPEATS)
    batch_s, _ = best_time(lambda: model.score(waveforms, start_ns=start_ns), REPEATS)
    figures = {
        "single_us": 1e6 * single_s / len(rows),
        "batch_us": 1e6 * batch_s / len(waveforms),
        "single_events": len(rows),
        "batch_events": len(waveforms),
        "methods": model.methods,
        "noise_filter": "noise_score" in together,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
