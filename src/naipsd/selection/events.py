"""Events from the features of unsorted hits, in bounded memory.

Nothing is decided until every hit that could bear on it is loaded, so the result depends neither on how the
hits are cut into blocks nor on their order.
"""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.core.table import Table, join, take
from naipsd.pulses.features import earliest_arrival
from naipsd.selection.clusters import arrival_timestamp, cluster, event_origin
from naipsd.selection.hit_features import BLANK, FEATURE_COLUMNS, SOUND, check_tagger, count_states
from naipsd.selection.phase import Drift
from naipsd.selection.stream import END_OF_RUN, Backlog, TimedBlock, channel_index, load_in_order
from naipsd.selection.sync import REACH_NS, beam_phase, time_backlog, times_of
from naipsd.selection.traces import CrystalEvents, crystal_events, pack_traces
from naipsd.settings.pulses import Coincidence
from naipsd.settings.setup import Channels

__all__ = ["CrystalEvents", "TimedBlock", "build_events", "crystal_events", "pack_traces"]

_NO_FEATURES = {name: np.zeros(0, dtype) for name, dtype in (FEATURE_COLUMNS | {"part": np.int32}).items()}
_UNSYNCED_SHARE_TO_WARN = 0.05


def asymmetry(charge: np.ndarray) -> np.ndarray:
    """|Q1 - Q2| / (Q1 + Q2); 1 where neither PMT has charge, and 0 if there is only one PMT."""
    if charge.shape[1] == 1:
        return np.zeros(len(charge))
    first, second = charge[:, 0], charge[:, 1]
    apart, total = np.abs(first - second), first + second
    within = apart < total
    return np.where(within, apart, 1.0) / np.where(within, total, 1.0)


class _Crystal:
    """Turns PMT hits into events. Their `fine_ns` is what rounding took from the arrival."""

    def __init__(self, channels: Channels, window_ns: float) -> None:
        self._pmts = [channels.crystal[name] for name in sorted(channels.crystal)]
        self._window_ns = window_ns
        self._waiting = _NO_FEATURES

    def complete(self, features: Table, horizon_ns: int) -> Table:
        hits = join([self._waiting, take(features, channel_index(features, self._pmts) >= 0)])
        pmt = channel_index(hits, self._pmts)
        found = cluster(
            hits["timestamp_ns"], hits["fine_ns"], pmt, len(self._pmts), self._window_ns, horizon_ns
        )
        self._waiting = take(hits, found.waiting)
        has_hit, timestamp_ns = found.rows >= 0, found.values(hits["timestamp_ns"])
        charge = found.values(hits["charge"]).astype(float)
        origin_ns = event_origin(timestamp_ns, has_hit)
        of_pmts_ns = (timestamp_ns - origin_ns[:, None]) + found.values(hits["arrival_ns"])
        arrival_ns = earliest_arrival(of_pmts_ns, charge, has_hit)
        rounded_ns = arrival_timestamp(origin_ns, arrival_ns)
        return {
            "timestamp_ns": rounded_ns,
            "fine_ns": (arrival_ns - (rounded_ns - origin_ns)).astype(np.float32),
            "charge_pe": charge.sum(axis=1).astype(np.float32),
            "asymmetry": asymmetry(charge).astype(np.float32),
            "saturated": found.flagged(hits["saturated"]),
            "pileup": found.flagged(hits["pileup"]) | found.repeated,
            "hardware_pileup": found.flagged(hits["hardware_pileup"]),
            "part": found.values(hits["part"], -1),
            "entry": found.values(hits["entry"], -1),
        }


class _Beam:
    """Adds what the taggers and the beam sync say about each event."""

    def __init__(self, channels: Channels, window_ns: float, period_ns: float, drift: Drift | None) -> None:
        self._channels, self._window_ns, self._period_ns, self._drift = channels, window_ns, period_ns, drift
        self._names = sorted(channels.taggers)
        self._states = count_states(np.zeros(0), np.zeros(0, np.uint8), len(self._names))
        self._pulses = Backlog(self._tagger_pulses(_NO_FEATURES), ["fine_ns", "tagger", "charge"])
        self._sync = time_backlog()
        self._tagged = self._unsynced = 0

    def _tagger_pulses(self, features: Table) -> Table:
        tagger = channel_index(features, [self._channels.taggers[name] for name in self._names])
        own = tagger >= 0
        self._states += count_states(tagger[own], features["tagger_state"][own], len(self._names))
        hits = take(features | {"tagger": tagger}, own & (features["tagger_state"] != BLANK))
        whole_ns = np.floor(hits["arrival_ns"])
        charge = hits["charge"]
        return {
            "timestamp_ns": hits["timestamp_ns"] + whole_ns.astype(np.int64),
            "fine_ns": hits["arrival_ns"] - whole_ns,
            "tagger": hits["tagger"],
            "charge": charge,
            "ratio": np.divide(
                hits["fast_charge"], charge, out=np.full_like(charge, np.nan), where=charge > 0
            ),
            "saturated": hits["saturated"],
            "pileup": hits["pileup"] | (hits["tagger_state"] != SOUND),
            "hardware_pileup": hits["hardware_pileup"],
        }

    def add(self, features: Table) -> None:
        self._pulses.add(self._tagger_pulses(features))
        self._sync.add(times_of(features, self._channels.beam_sync))

    def forget(self, before_ns: int) -> None:
        self._pulses.release(before_ns)
        self._sync.release(before_ns)

    def _coincidences(self, events: Table) -> Table:
        """Of several tagger pulses in the window, the nearest describes the event."""
        pulses, time_ns, count = self._pulses.table, events["timestamp_ns"], len(events["timestamp_ns"])
        window_ns = int(self._window_ns)
        first = np.searchsorted(pulses["timestamp_ns"], time_ns - window_ns)
        within = np.searchsorted(pulses["timestamp_ns"], time_ns + window_ns) - first
        event = np.repeat(np.arange(count), within)
        starts = np.cumsum(within) - within
        pulse = np.arange(len(event)) + (first - starts)[event]
        delay_ns = (pulses["timestamp_ns"][pulse] - time_ns[event]) + pulses["fine_ns"][pulse]
        delay_ns -= events["fine_ns"][event]
        tagged = within > 0
        nearest = np.lexsort((np.abs(delay_ns), event))[starts[tagged]]
        pairs = np.unique(event * len(self._names) + pulses["tagger"][pulse])
        taggers = np.bincount(pairs // max(len(self._names), 1), minlength=count)

        def column(values: np.ndarray, missing: float) -> np.ndarray:
            filled = np.full(count, missing, values.dtype)
            filled[tagged] = values
            return filled

        chosen = take(pulses, pulse[nearest])
        return {
            "tagger": column(chosen["tagger"], -1),
            "tagger_count": taggers.astype(np.int16),
            "tagger_charge": column(chosen["charge"], 0),
            "tagger_ratio": column(chosen["ratio"], np.nan),
            "tagger_saturated": column(chosen["saturated"], False),
            "tagger_pileup": column(chosen["pileup"], False) | (within > taggers),
            "tagger_hardware_pileup": column(chosen["hardware_pileup"], False),
            "tagger_delay_ns": column(delay_ns[nearest].astype(np.float32), np.nan),
        }

    def describe(self, events: Table) -> Table:
        columns = self._coincidences(events)
        phase_ns = beam_phase(events["timestamp_ns"], events["fine_ns"], self._sync.table, self._period_ns)
        if self._drift is not None:
            phase_ns -= self._drift.at(events["timestamp_ns"])
        self._tagged += int((columns["tagger"] >= 0).sum())
        self._unsynced += int(((columns["tagger"] >= 0) & np.isnan(phase_ns)).sum())
        return columns | {
            "has_sync": np.isfinite(phase_ns),
            "crystal_time_ns": (phase_ns % self._period_ns).astype(np.float32),
            "tagger_time_ns": ((phase_ns + columns["tagger_delay_ns"]) % self._period_ns).astype(np.float32),
        }

    def check(self) -> None:
        for name, counts in zip(self._names, self._states, strict=True):
            check_tagger(name, counts)
        if self._unsynced > _UNSYNCED_SHARE_TO_WARN * self._tagged:
            warnings.warn(
                f"channels.beam_sync: {self._unsynced} of {self._tagged} coincidences have no sync hit near "
                "them, nor one on each side a whole number of periods apart, and cannot be selected; check "
                "that channel, and give beam.period_ns with more digits",
                DataWarning,
                stacklevel=3,
            )


def build_events(
    blocks: Sequence[TimedBlock[Table]],
    channels: Channels,
    settings: Coincidence,
    period_ns: float | None,
    drift: Drift | None,
) -> Iterator[Table]:
    """One row per crystal event, in order of arrival, in at least one table.

    Blocks hold `hit_features` and an int32 `part`. With `period_ns` the tagger and beam columns are added,
    and a tagger whose settings contradict its pulses raises `InputError` after the last table.
    """
    crystal = _Crystal(channels, settings.pmt_window_ns)
    beam = None if period_ns is None else _Beam(channels, settings.tagger_window_ns, period_ns, drift)
    events = Backlog(crystal.complete(_NO_FEATURES, END_OF_RUN), ["fine_ns", "charge_pe"])
    margin_ns = 2 * REACH_NS + int(settings.pmt_window_ns + settings.tagger_window_ns)
    for features, horizon_ns in load_in_order(blocks or [TimedBlock(0, 0, lambda: _NO_FEATURES)]):
        events.add(crystal.complete(features, horizon_ns))
        ready = events.release(horizon_ns - margin_ns)
        if beam:
            beam.add(features)
            ready |= beam.describe(ready)
            beam.forget(horizon_ns - 2 * margin_ns)
        del ready["fine_ns"]
        if len(ready["timestamp_ns"]) or horizon_ns == END_OF_RUN:
            yield ready
    if beam:
        beam.check()
