"""Folds and shuffles that follow from what an event is, so that they survive a change of cuts or of order."""

from hashlib import blake2b

import numpy as np

from naipsd.settings.evaluation import Folds


def _mix(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: every bit of the input moves every bit of the output."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _event_hash(run: np.ndarray, timestamp_ns: np.ndarray, seed: int, purpose: str) -> np.ndarray:
    names, index = np.unique(np.asarray(run, str), return_inverse=True)
    digests = [blake2b(f"{purpose}/{seed}/{name}".encode(), digest_size=8).digest() for name in names]
    keys = np.frombuffer(b"".join(digests), "<u8")[index]
    return _mix(_mix(np.asarray(timestamp_ns, np.int64).view(np.uint64)) ^ keys)


def fold_of(run: np.ndarray, timestamp_ns: np.ndarray, settings: Folds) -> np.ndarray:
    """Each event's fold, from 0 to `settings.count - 1`."""
    return (_event_hash(run, timestamp_ns, settings.seed, "fold") % np.uint64(settings.count)).astype(
        np.int64
    )


def shuffled_labels(labels: np.ndarray, run: np.ndarray, timestamp_ns: np.ndarray, seed: int) -> np.ndarray:
    """The same labels, dealt to the events at random."""
    order = np.argsort(_event_hash(run, timestamp_ns, seed, "shuffle"), kind="stable")
    shuffled = np.empty_like(labels)
    shuffled[order] = np.sort(labels)
    return shuffled


def with_folds(events: dict[str, np.ndarray], settings: Folds) -> dict[str, np.ndarray]:
    """What each event is, with its `fold` and `shuffled_label`. Give all selected events, of every energy."""
    identity = events["run"], events["timestamp_ns"]
    return {name: events[name] for name in ("run", "tagger", "timestamp_ns", "label")} | {
        "fold": fold_of(*identity, settings),
        "shuffled_label": shuffled_labels(events["label"], *identity, settings.seed),
    }
