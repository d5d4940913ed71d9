"""The drift of the beam against its timing signal, followed through the monitor's gamma flash."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.core.table import Table, join
from naipsd.selection.stream import TimedBlock, load_in_order
from naipsd.selection.sync import REACH_NS, beam_phase, time_backlog, times_of, wrapped
from naipsd.settings.setup import Channels

# Memory stays bounded because only the first hits of each of so many slices of the run are used.
_SLICES, _HITS_PER_SLICE = 1 << 15, 32
_FLASH_HITS_PER_KNOT = 16
_LEAST_FLASH_HITS = 4
_FLASH_SIGMA = 6.0
_TRIAL_WIDTHS_NS = 2.0 ** np.arange(0, 5.5, 0.5)
_UNKNOWN_SHARE_TO_WARN = 0.05


@dataclass(frozen=True)
class Drift:
    """When the flash came after the sync signal: straight lines between knots, level beyond them."""

    timestamp_ns: np.ndarray  # int64, rising
    offset_ns: np.ndarray  # continuous across the wrap
    error_ns: np.ndarray

    def __len__(self) -> int:
        return len(self.timestamp_ns)

    def at(self, timestamp_ns: np.ndarray) -> np.ndarray:
        """Zero throughout if there are no knots."""
        if len(self) == 0:
            return np.zeros(len(timestamp_ns))
        start_ns = self.timestamp_ns[0]
        return np.interp(timestamp_ns - start_ns, self.timestamp_ns - start_ns, self.offset_ns)

    def to_table(self) -> Table:
        return {"timestamp_ns": self.timestamp_ns, "offset_ns": self.offset_ns, "error_ns": self.error_ns}


_NO_DRIFT = Drift(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


def _monitor_phases(blocks: Sequence[TimedBlock[Table]], channels: Channels, period_ns: float) -> Table:
    """Monitor hits in time order, each with its `phase_ns`."""
    monitor, sync = time_backlog(), time_backlog()
    found = [monitor.table | {"phase_ns": np.zeros(0)}]
    slice_ns, last_slice, in_last_slice = 0, -1, 0
    for features, horizon_ns in load_in_order(blocks):
        monitor.add(times_of(features, channels.phase_monitor))
        sync.add(times_of(features, channels.beam_sync))
        hits = monitor.release(horizon_ns - 2 * REACH_NS)
        phase_ns = beam_phase(hits["timestamp_ns"], hits["fine_ns"], sync.table, period_ns)
        sync.release(horizon_ns - 4 * REACH_NS)
        usable = np.flatnonzero(np.isfinite(phase_ns))
        if len(usable) == 0:
            continue
        if not slice_ns:
            slice_ns = (
                max(block.last_ns for block in blocks) - hits["timestamp_ns"][usable[0]]
            ) // _SLICES + 1
        slices = hits["timestamp_ns"][usable] // slice_ns
        rank = (
            np.arange(len(slices)) - np.searchsorted(slices, slices) + in_last_slice * (slices == last_slice)
        )
        last_slice, in_last_slice = slices[-1], rank[-1] + 1
        kept = usable[rank < _HITS_PER_SLICE]
        found.append({name: column[kept] for name, column in (hits | {"phase_ns": phase_ns}).items()})
    return join(found)


def _flash(phase_ns: np.ndarray, period_ns: float) -> tuple[float, float] | None:
    """The flash's half width and its share of the hits. Hits close in time show both, whatever the drift."""
    steps = np.concatenate([phase_ns[lag:] - phase_ns[:-lag] for lag in (1, 2, 3)])
    widths = _TRIAL_WIDTHS_NS[period_ns / 8 >= _TRIAL_WIDTHS_NS]
    by_chance = len(steps) * 2 * widths / period_ns
    excess = np.searchsorted(np.sort(np.abs(wrapped(steps, period_ns))), widths) - by_chance
    significance = excess / np.sqrt(by_chance + 1)
    if significance.max(initial=0) < _FLASH_SIGMA:
        return None
    best = significance.argmax()  # at two standard deviations of a Gaussian flash
    return 1.5 * widths[best], float(np.sqrt(excess[best] / len(steps)))


def _knot(
    timestamp_ns: np.ndarray, phase_ns: np.ndarray, period_ns: float, half_ns: float
) -> tuple[int, float, float, int]:
    """Time, phase, error and number of the hits in the densest window."""
    ordered = np.sort(phase_ns)
    twice = np.concatenate([ordered, ordered + period_ns])
    ends = np.searchsorted(twice, ordered + 2 * half_ns, side="right")
    first = (ends - np.arange(len(ordered))).argmax()
    centre_ns = twice[(first + ends[first] - 1) // 2]
    apart_ns = wrapped(phase_ns - centre_ns, period_ns)
    inside = np.abs(apart_ns) <= half_ns
    times, apart_ns = timestamp_ns[inside], apart_ns[inside]
    middle_ns = times[0] + int((times - times[0]).mean())
    return middle_ns, centre_ns + apart_ns.mean(), apart_ns.std() / np.sqrt(len(times)), len(times)


def _without_strays(drift: Drift, period_ns: float, jump_ns: float) -> Drift:
    """Drop each knot that is far from two neighbours which agree, and make the rest continuous."""
    offset_ns = drift.offset_ns
    away = np.abs(wrapped(np.diff(offset_ns), period_ns)) > jump_ns
    kept = np.ones(len(drift), bool)
    kept[1:-1] = ~(
        away[:-1] & away[1:] & (np.abs(wrapped(offset_ns[2:] - offset_ns[:-2], period_ns)) < jump_ns)
    )
    return Drift(drift.timestamp_ns[kept], np.unwrap(offset_ns[kept], period=period_ns), drift.error_ns[kept])


def _with_sharp_jumps(drift: Drift, hits: Table, period_ns: float, half_ns: float) -> Drift:
    """Hold the phase up to the last hit before each jump, and the new one from the first hit after it."""
    places, sources, times = [], [], []
    for knot in np.flatnonzero(np.abs(np.diff(drift.offset_ns)) > 2 * half_ns):
        start = np.searchsorted(hits["timestamp_ns"], drift.timestamp_ns[knot], side="right")
        stop = np.searchsorted(hits["timestamp_ns"], drift.timestamp_ns[knot + 1])
        apart_ns = wrapped(hits["phase_ns"][start:stop, None] - drift.offset_ns[knot : knot + 2], period_ns)
        old, new = (np.abs(apart_ns) <= half_ns).T
        split = np.concatenate([[0], np.cumsum(old.astype(int) - new)]).argmax()
        last_old, first_new = np.flatnonzero(old[:split])[-1:], split + np.flatnonzero(new[split:])[:1]
        for source, rows in ((knot, last_old), (knot + 1, first_new)):
            for row in rows:
                places.append(knot + 1)
                sources.append(source)
                times.append(hits["timestamp_ns"][start + row])
    return Drift(
        np.insert(drift.timestamp_ns, places, times),
        np.insert(drift.offset_ns, places, drift.offset_ns[sources]),
        np.insert(drift.error_ns, places, drift.error_ns[sources]),
    )


def _follow_flash(hits: Table, period_ns: float) -> Drift:
    flash = _flash(hits["phase_ns"], period_ns)
    if flash is None:
        return _NO_DRIFT
    half_ns, share = flash
    if not hits["fine_ns"].any():  # the flash then falls on neighbouring ticks of the clock
        half_ns = max(half_ns, min(1.1 * np.gcd.reduce(np.diff(hits["timestamp_ns"])), _TRIAL_WIDTHS_NS[-1]))
    count = len(hits["phase_ns"])
    # A faint flash needs more hits to stand above the flat background.
    background = 2 * half_ns / period_ns / share
    stretches = max(1, int(count * share / (_FLASH_HITS_PER_KNOT * (1 + 4 * background))))
    knots = [
        _knot(hits["timestamp_ns"][rows], hits["phase_ns"][rows], period_ns, half_ns)
        for rows in np.array_split(np.arange(count), stretches)
    ]
    timestamp_ns, offset_ns, error_ns, in_flash = map(np.array, zip(*knots, strict=True))
    by_chance = count / stretches * 2 * half_ns / period_ns
    seen = in_flash >= by_chance + _LEAST_FLASH_HITS * (1 + np.sqrt(by_chance))
    drift = _without_strays(
        Drift(timestamp_ns[seen], offset_ns[seen], error_ns[seen]), period_ns, 2 * half_ns
    )
    drift = _with_sharp_jumps(drift, hits, period_ns, half_ns)

    unknown_ns = np.diff(drift.timestamp_ns)[np.abs(np.diff(drift.offset_ns)) > 2 * half_ns].sum()
    if unknown_ns > _UNKNOWN_SHARE_TO_WARN * np.ptp(hits["timestamp_ns"]):
        warnings.warn(
            f"channels.phase_monitor: the beam's phase moved by more than {2 * half_ns:.0f} ns while the "
            f"monitor showed no gamma flash, for {unknown_ns / 1e9:.3g} s in all; events in that time may "
            "miss the timing cuts",
            DataWarning,
            stacklevel=3,
        )
    return drift


def measure_drift(blocks: Sequence[TimedBlock[Table]], channels: Channels, period_ns: float) -> Drift:
    """From one run's feature tables. It has no knots if there is no monitor, or no flash in it."""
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
