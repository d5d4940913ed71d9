"""Time against the beam's timing signal."""

import numpy as np

from naipsd.core.table import Table
from naipsd.selection.stream import Backlog, channel_index
from naipsd.settings.setup import Channel

# No hit has a say in what happens further from it than this, which is also more than the longest trace.
REACH_NS = 20_000_000
# So near a sync hit, an error in the configured period does not matter.
_NEAR_PERIODS, _NEAR_NS = 8, 6000.0
# A period that is right to half a ns in 747 still counts this many bunches between two sync hits correctly.
_COUNTABLE_PERIODS = 1100
# How far the time between two sync hits may be from whole periods, as a share of one: up to that count,
# and beyond it, where only a close match shows that the period is exact enough.
_COUNTABLE_MISMATCH, _DISTANT_MISMATCH = 0.25, 0.02


def wrapped(time_ns: np.ndarray, period_ns: float) -> np.ndarray:
    """Brought within half a period of zero."""
    return (time_ns + period_ns / 2) % period_ns - period_ns / 2


def times_of(features: Table, channel: Channel | None) -> Table:
    """When one channel fired."""
    rows = channel_index(features, [channel] if channel else []) == 0
    return {name: features[name][rows] for name in ("timestamp_ns", "fine_ns")}


def time_backlog() -> Backlog:
    return Backlog({"timestamp_ns": np.zeros(0, np.int64), "fine_ns": np.zeros(0, np.float32)}, ["fine_ns"])


def beam_phase(timestamp_ns: np.ndarray, fine_ns: np.ndarray, sync: Table, period_ns: float) -> np.ndarray:
    """Time since the sync signal, modulo the period; NaN where no sync hit vouches for it.

    `sync` is in time order. Between two of its hits that are whole periods apart, the period is the one that
    they show, so that a prescaled signal and a rounded `period_ns` do no harm.
    """
    count = len(sync["timestamp_ns"])
    if count == 0:
        return np.full(len(timestamp_ns), np.nan)
    following = np.searchsorted(sync["timestamp_ns"], timestamp_ns)

    def since(index: np.ndarray) -> np.ndarray:
        held = np.clip(index, 0, count - 1)
        elapsed = (timestamp_ns - sync["timestamp_ns"][held]).astype(float) + fine_ns - sync["fine_ns"][held]
        return np.where((index == held) & (np.abs(elapsed) < REACH_NS), elapsed, np.nan)

    before, after = since(following - 1), since(following)
    nearest = np.where(np.isnan(before) | (np.abs(after) < np.abs(before)), after, before)
    periods = (before - after) / period_ns
    whole = np.round(periods)
    allowed = np.where(whole <= _COUNTABLE_PERIODS, _COUNTABLE_MISMATCH, _DISTANT_MISMATCH)
    bracketed = (whole >= _NEAR_PERIODS) & (np.abs(periods - whole) < allowed)
    stretch = np.divide(whole, periods, out=np.ones(len(whole)), where=bracketed)
    usable = bracketed | (np.abs(nearest) <= max(_NEAR_PERIODS * period_ns, _NEAR_NS))
    return np.where(usable, nearest * stretch % period_ns, np.nan)
