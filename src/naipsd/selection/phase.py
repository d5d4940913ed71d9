"""The drift of the beam against its timing signal, followed through the monitor's gamma flash.

docs/selection-method.md describes the method, under "Drift".
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.core.table import Table, join, take
from naipsd.selection.stream import TimedBlock, load_in_order
from naipsd.selection.sync import REACH_NS, beam_phase, time_backlog, times_of, wrapped
from naipsd.settings.setup import Channels

# The numbers below are choices.
# Memory stays bounded because only the first hits of each of so many slices of the run are used.
_SLICES = 32_768
_HITS_PER_SLICE = 32
_TRIAL_WIDTHS_NS = 2.0 ** np.arange(0, 5.5, 0.5)  # 1 to 32 ns
_NEIGHBOUR_LAGS = (1, 2, 3)
_MIN_FLASH_SIGNIFICANCE = 6.0  # high, because several widths are tried
# The best trial width is about two standard deviations of a Gaussian flash, so the half width is three.
_HALF_WIDTH_PER_TRIAL_WIDTH = 1.5
_FLASH_HITS_PER_KNOT = 16
_MIN_KNOT_SIGNIFICANCE = 4
_UNKNOWN_FRACTION_TO_WARN = 0.05


@dataclass(frozen=True)
class Drift:
    """When the flash came after the sync signal: straight lines between knots, and level beyond them."""

    timestamp_ns: np.ndarray  # int64, rising
    offset_ns: np.ndarray  # continuous across the end of the period
    error_ns: np.ndarray

    def __len__(self) -> int:
        return len(self.timestamp_ns)

    def at(self, timestamp_ns: np.ndarray) -> np.ndarray:
        """Return the offset at these times. It is zero throughout if there are no knots."""
        if len(self) == 0:
            return np.zeros(len(timestamp_ns))
        start_ns = self.timestamp_ns[0]
        return np.interp(timestamp_ns - start_ns, self.timestamp_ns - start_ns, self.offset_ns)

    def to_table(self) -> Table:
        return {"timestamp_ns": self.timestamp_ns, "offset_ns": self.offset_ns, "error_ns": self.error_ns}


_NO_DRIFT = Drift(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class _Flash(NamedTuple):
    half_width_ns: float
    fraction: float  # of the monitor's hits


class _Knot(NamedTuple):
    """The flash within one stretch of the run."""

    timestamp_ns: int
    offset_ns: float
    error_ns: float
    hits: int


class _Thinner:
    """Keeps the first `_HITS_PER_SLICE` hits of each slice of time, as the hits come in order."""

    def __init__(self, slice_ns: int) -> None:
        self._slice_ns = slice_ns
        self._last_slice = -1
        self._hits_in_last_slice = 0

    def keeps(self, timestamp_ns: np.ndarray) -> np.ndarray:
        slices = timestamp_ns // self._slice_ns
        first_of_slice = np.searchsorted(slices, slices)
        rank = np.arange(len(slices)) - first_of_slice
        rank[slices == self._last_slice] += self._hits_in_last_slice
        self._last_slice = slices[-1]
        self._hits_in_last_slice = rank[-1] + 1
        return rank < _HITS_PER_SLICE


def _monitor_phases(blocks: Sequence[TimedBlock[Table]], channels: Channels, period_ns: float) -> Table:
    """Return the monitor's hits in time order, thinned, each with its `phase_ns`."""
    monitor = time_backlog()
    sync = time_backlog()
    tables = [monitor.table | {"phase_ns": np.zeros(0)}]
    thinner = None
    for features, horizon_ns in load_in_order(blocks):
        monitor.add(times_of(features, channels.phase_monitor))
        sync.add(times_of(features, channels.beam_sync))
        hits = monitor.release(horizon_ns - 2 * REACH_NS)
        hits["phase_ns"] = beam_phase(hits["timestamp_ns"], hits["fine_ns"], sync.table, period_ns)
        sync.release(horizon_ns - 4 * REACH_NS)

        hits = take(hits, np.isfinite(hits["phase_ns"]))
        if len(hits["phase_ns"]) == 0:
            continue
        if thinner is None:
            duration_ns = max(block.last_ns for block in blocks) - hits["timestamp_ns"][0]
            thinner = _Thinner(duration_ns // _SLICES + 1)
        tables.append(take(hits, thinner.keeps(hits["timestamp_ns"])))
    return join(tables)


def _measure_flash(phase_ns: np.ndarray, period_ns: float) -> _Flash | None:
    """Estimate the flash from the phase differences of neighbouring hits, which drift does not widen.

    The significance is the excess over the root of the flat expectation (equation 3).
    """
    differences_ns = np.concatenate([phase_ns[lag:] - phase_ns[:-lag] for lag in _NEIGHBOUR_LAGS])
    distances_ns = np.sort(np.abs(wrapped(differences_ns, period_ns)))
    widths_ns = _TRIAL_WIDTHS_NS[period_ns / 8 >= _TRIAL_WIDTHS_NS]
    expected = len(distances_ns) * 2 * widths_ns / period_ns
    excess = np.searchsorted(distances_ns, widths_ns) - expected
    significance = excess / np.sqrt(expected + 1)
    if significance.max(initial=0) < _MIN_FLASH_SIGNIFICANCE:
        return None
    best = significance.argmax()
    # Both hits of a pair have to be in the flash, hence the square root.
    fraction = float(np.sqrt(excess[best] / len(distances_ns)))
    return _Flash(_HALF_WIDTH_PER_TRIAL_WIDTH * widths_ns[best], fraction)


def _measure_knot(hits: Table, period_ns: float, half_width_ns: float) -> _Knot:
    """Average the hits in the densest window of phase. The error is the standard error of the mean."""
    starts_ns = np.sort(hits["phase_ns"])
    two_periods_ns = np.concatenate([starts_ns, starts_ns + period_ns])
    stops = np.searchsorted(two_periods_ns, starts_ns + 2 * half_width_ns, side="right")
    counts = stops - np.arange(len(starts_ns))
    first = counts.argmax()
    median_ns = two_periods_ns[first + (counts[first] - 1) // 2]

    residual_ns = wrapped(hits["phase_ns"] - median_ns, period_ns)
    in_flash = np.abs(residual_ns) <= half_width_ns
    residual_ns = residual_ns[in_flash]
    timestamp_ns = hits["timestamp_ns"][in_flash]
    return _Knot(
        timestamp_ns=timestamp_ns[0] + int((timestamp_ns - timestamp_ns[0]).mean()),
        offset_ns=median_ns + residual_ns.mean(),
        error_ns=residual_ns.std() / np.sqrt(len(residual_ns)),
        hits=len(residual_ns),
    )


def _significant_knots(hits: Table, flash: _Flash, period_ns: float) -> Drift:
    """Cut the run into stretches of equally many hits, and measure the flash in those that show it."""
    count = len(hits["phase_ns"])
    window_fraction = 2 * flash.half_width_ns / period_ns
    # A faint flash needs more hits to stand above the flat background.
    background_over_flash = window_fraction / flash.fraction
    flash_hits_per_knot = _FLASH_HITS_PER_KNOT * (1 + 4 * background_over_flash)
    stretches = max(1, int(count * flash.fraction / flash_hits_per_knot))
    background = count / stretches * window_fraction
    min_hits = background + _MIN_KNOT_SIGNIFICANCE * (1 + np.sqrt(background))

    knots = []
    for rows in np.array_split(np.arange(count), stretches):
        knot = _measure_knot(take(hits, rows), period_ns, flash.half_width_ns)
        if knot.hits >= min_hits:
            knots.append(knot)
    return Drift(
        np.array([knot.timestamp_ns for knot in knots], np.int64),
        np.array([knot.offset_ns for knot in knots]),
        np.array([knot.error_ns for knot in knots]),
    )


def _without_outliers(drift: Drift, period_ns: float, jump_ns: float) -> Drift:
    """Drop each knot that is far from two neighbours which agree, and make the rest continuous."""
    offset_ns = drift.offset_ns
    jumps = np.abs(wrapped(np.diff(offset_ns), period_ns)) > jump_ns
    neighbours_agree = np.abs(wrapped(offset_ns[2:] - offset_ns[:-2], period_ns)) < jump_ns
    kept = np.ones(len(drift), bool)
    kept[1:-1] = ~(jumps[:-1] & jumps[1:] & neighbours_agree)
    return Drift(drift.timestamp_ns[kept], np.unwrap(offset_ns[kept], period=period_ns), drift.error_ns[kept])


def _jumps(drift: Drift, half_width_ns: float) -> np.ndarray:
    """Return the knots after which the phase moves by more than the flash's width."""
    return np.flatnonzero(np.abs(np.diff(drift.offset_ns)) > 2 * half_width_ns)


def _with_sharp_jumps(drift: Drift, hits: Table, period_ns: float, half_width_ns: float) -> Drift:
    """Hold the old phase up to the last hit before each jump, and the new one from the first hit after it."""
    added_ns = []  # the time of each knot that is added
    copied = []  # the knot whose offset it has
    inserted_before = []
    for old in _jumps(drift, half_width_ns):
        new = old + 1
        start = np.searchsorted(hits["timestamp_ns"], drift.timestamp_ns[old], side="right")
        stop = np.searchsorted(hits["timestamp_ns"], drift.timestamp_ns[new])
        timestamp_ns = hits["timestamp_ns"][start:stop]
        phase_ns = hits["phase_ns"][start:stop]
        at_old = np.abs(wrapped(phase_ns - drift.offset_ns[old], period_ns)) <= half_width_ns
        at_new = np.abs(wrapped(phase_ns - drift.offset_ns[new], period_ns)) <= half_width_ns

        # The change point is where hits at the old phase lead those at the new one by most (CUSUM).
        lead = np.cumsum(at_old.astype(int) - at_new)
        change = np.concatenate([[0], lead]).argmax()
        old_hits_ns = timestamp_ns[:change][at_old[:change]]
        new_hits_ns = timestamp_ns[change:][at_new[change:]]
        if len(old_hits_ns):
            added_ns.append(old_hits_ns[-1])
            copied.append(old)
            inserted_before.append(new)
        if len(new_hits_ns):
            added_ns.append(new_hits_ns[0])
            copied.append(new)
            inserted_before.append(new)
    return Drift(
        np.insert(drift.timestamp_ns, inserted_before, added_ns),
        np.insert(drift.offset_ns, inserted_before, drift.offset_ns[copied]),
        np.insert(drift.error_ns, inserted_before, drift.error_ns[copied]),
    )


def _follow_flash(hits: Table, period_ns: float) -> Drift:
    flash = _measure_flash(hits["phase_ns"], period_ns)
    if flash is None:
        return _NO_DRIFT
    if not hits["fine_ns"].any():
        # Without fine times the flash falls on neighbouring clock ticks, and the window must hold them.
        tick_ns = np.gcd.reduce(np.diff(hits["timestamp_ns"]))
        min_half_width_ns = min(1.1 * tick_ns, _TRIAL_WIDTHS_NS[-1])
        flash = _Flash(max(flash.half_width_ns, min_half_width_ns), flash.fraction)
    width_ns = 2 * flash.half_width_ns

    drift = _significant_knots(hits, flash, period_ns)
    drift = _without_outliers(drift, period_ns, width_ns)
    drift = _with_sharp_jumps(drift, hits, period_ns, flash.half_width_ns)

    unknown_ns = np.diff(drift.timestamp_ns)[_jumps(drift, flash.half_width_ns)].sum()
    if unknown_ns > _UNKNOWN_FRACTION_TO_WARN * np.ptp(hits["timestamp_ns"]):
        warnings.warn(
            f"channels.phase_monitor: the beam's phase moved by more than {width_ns:.0f} ns while the "
            f"monitor showed no gamma flash, for {unknown_ns / 1e9:.3g} s in all; events in that time may "
            "miss the timing cuts",
            DataWarning,
            stacklevel=3,
        )
    return drift


def measure_drift(blocks: Sequence[TimedBlock[Table]], channels: Channels, period_ns: float) -> Drift:
    """Measure one run's drift from its feature tables. It has no knots without a monitor or a flash."""
    if channels.phase_monitor is None:
        return _NO_DRIFT
    hits = _monitor_phases(blocks, channels, period_ns)
    drift = _follow_flash(hits, period_ns)
    if len(drift) == 0:
        warnings.warn(
            f"channels.phase_monitor: its {len(hits['phase_ns'])} hits with a beam sync show no gamma flash, "
            "so this run's phase drift stays in, and its events will miss timing cuts that fit other runs; "
            "check that channel, channels.beam_sync and beam.period_ns",
            DataWarning,
            stacklevel=2,
        )
    return drift
