"""Folds and shuffled labels (docs/evaluation.md, "Folds").

Both follow from a hash of an event's run and timestamp, so that they survive a change of cuts or of order.
"""

from hashlib import blake2b

import numpy as np

from naipsd.core.table import Table
from naipsd.settings.evaluation import Folds


def _splitmix64(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, with its constants. Each bit of the input moves each bit of the output."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _event_hash(run: np.ndarray, timestamp_ns: np.ndarray, seed: int, purpose: str) -> np.ndarray:
    """64 bits for each event. Hashes for different purposes are independent."""
    run_names, run_of_event = np.unique(np.asarray(run, str), return_inverse=True)
    digests = b""
    for name in run_names:
        digests += blake2b(f"{purpose}/{seed}/{name}".encode(), digest_size=8).digest()
    run_keys = np.frombuffer(digests, "<u8")
    timestamp_bits = np.asarray(timestamp_ns, np.int64).view(np.uint64)
    return _splitmix64(_splitmix64(timestamp_bits) ^ run_keys[run_of_event])


def fold_of(run: np.ndarray, timestamp_ns: np.ndarray, settings: Folds) -> np.ndarray:
    """Each event's fold, from 0 to `settings.count - 1`."""
    hashes = _event_hash(run, timestamp_ns, settings.seed, "fold")
    return (hashes % np.uint64(settings.count)).astype(np.int64)


def shuffled_labels(labels: np.ndarray, run: np.ndarray, timestamp_ns: np.ndarray, seed: int) -> np.ndarray:
    """The same labels, dealt to the events at random."""
    order = np.argsort(_event_hash(run, timestamp_ns, seed, "shuffle"), kind="stable")
    shuffled = np.empty_like(labels)
    shuffled[order] = np.sort(labels)
    return shuffled


def with_folds(events: Table, settings: Folds) -> Table:
    """Each event's identity and label, with its `fold` and `shuffled_label`.

    Give all selected events, of every energy: the labels are shuffled among those given.
    """
    run = events["run"]
    timestamp_ns = events["timestamp_ns"]
    table = {name: events[name] for name in ("run", "tagger", "timestamp_ns", "label")}
    table["fold"] = fold_of(run, timestamp_ns, settings)
    table["shuffled_label"] = shuffled_labels(events["label"], run, timestamp_ns, settings.seed)
    return table
