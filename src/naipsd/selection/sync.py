"""Time against the beam's timing signal, the sync."""

import numpy as np

from naipsd.core.table import Table
from naipsd.selection.stream import Backlog, channel_index
from naipsd.settings.setup import Channel

# The numbers below are choices.
# No hit bears on anything further from it than this, which is also more than the longest trace.
REACH_NS = 20_000_000
# Within either of these of a sync hit, an error in the configured period does not matter.
_NEAR_PERIODS = 8
_NEAR_NS = 6000.0
# Up to this many periods, the time between two sync hits may miss a whole number by a quarter of a period.
_COUNTABLE_PERIODS = 1100
_COUNTABLE_MISMATCH = 0.25
# Beyond that, only a close match shows that the period is exact enough to count the bunches.
_DISTANT_MISMATCH = 0.02


def wrapped(time_ns: np.ndarray, period_ns: float) -> np.ndarray:
    """Return the times shifted by whole periods, to within half a period of zero."""
    return (time_ns + period_ns / 2) % period_ns - period_ns / 2


def times_of(features: Table, channel: Channel | None) -> Table:
    """Return the times of one channel's hits. Without a channel there are none."""
    rows = channel_index(features, [channel] if channel else []) == 0
    return {"timestamp_ns": features["timestamp_ns"][rows], "fine_ns": features["fine_ns"][rows]}


def time_backlog() -> Backlog:
    """Return an empty backlog for what `times_of` gives."""
    empty: Table = {"timestamp_ns": np.zeros(0, np.int64), "fine_ns": np.zeros(0, np.float32)}
    return Backlog(empty, ties=["fine_ns"])


def _since_sync_ns(timestamp_ns: np.ndarray, fine_ns: np.ndarray, sync: Table, row: np.ndarray) -> np.ndarray:
    """Return each time less that of its `row` of `sync`; NaN if there is no such row within reach."""
    valid_row = np.clip(row, 0, len(sync["timestamp_ns"]) - 1)
    # The integers are subtracted first, because a float64 does not hold a timestamp exactly.
    whole_ns = (timestamp_ns - sync["timestamp_ns"][valid_row]).astype(float)
    elapsed_ns = whole_ns + fine_ns - sync["fine_ns"][valid_row]
    return np.where((row == valid_row) & (np.abs(elapsed_ns) < REACH_NS), elapsed_ns, np.nan)


def beam_phase(timestamp_ns: np.ndarray, fine_ns: np.ndarray, sync: Table, period_ns: float) -> np.ndarray:
    """Return the time since the sync, modulo the period (docs/selection-method.md, equation 2).

    It is NaN where no sync hit is near enough. `sync` is in time order. Between two of its hits that are
    whole periods apart, the period is the one that they show, so that a prescaled signal and a rounded
    `period_ns` do no harm.
    """
    if len(sync["timestamp_ns"]) == 0:
        return np.full(len(timestamp_ns), np.nan)
    next_row = np.searchsorted(sync["timestamp_ns"], timestamp_ns)
    since_previous_ns = _since_sync_ns(timestamp_ns, fine_ns, sync, next_row - 1)
    since_next_ns = _since_sync_ns(timestamp_ns, fine_ns, sync, next_row)  # negative
    next_is_nearer = np.isnan(since_previous_ns) | (np.abs(since_next_ns) < np.abs(since_previous_ns))
    since_nearest_ns = np.where(next_is_nearer, since_next_ns, since_previous_ns)

    periods = (since_previous_ns - since_next_ns) / period_ns
    whole_periods = np.round(periods)
    max_mismatch = np.where(whole_periods <= _COUNTABLE_PERIODS, _COUNTABLE_MISMATCH, _DISTANT_MISMATCH)
    is_bracketed = (whole_periods >= _NEAR_PERIODS) & (np.abs(periods - whole_periods) < max_mismatch)
    correction = np.divide(whole_periods, periods, out=np.ones(len(periods)), where=is_bracketed)

    is_near = np.abs(since_nearest_ns) <= max(_NEAR_PERIODS * period_ns, _NEAR_NS)
    phase_ns = (since_nearest_ns * correction) % period_ns
    return np.where(is_bracketed | is_near, phase_ns, np.nan)
