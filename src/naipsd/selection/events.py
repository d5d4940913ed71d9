"""Building events from the features of unsorted hits, in bounded memory.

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
from naipsd.selection.hit_features import FEATURE_COLUMNS, TaggerState, check_tagger, count_states
from naipsd.selection.phase import Drift
from naipsd.selection.stream import END_OF_RUN, Backlog, TimedBlock, channel_index, load_in_order
from naipsd.selection.sync import REACH_NS, beam_phase, time_backlog, times_of
from naipsd.settings.pulses import Coincidence
from naipsd.settings.setup import Channels

_NO_FEATURES = {name: np.zeros(0, dtype) for name, dtype in (FEATURE_COLUMNS | {"part": np.int32}).items()}
_UNSYNCED_FRACTION_TO_WARN = 0.05  # a choice


def asymmetry(charge: np.ndarray) -> np.ndarray:
    """Return |Q1 - Q2| / (Q1 + Q2) (docs/selection-method.md, equation 1).

    `charge` is (events, PMTs). The result is 1 where either PMT has no charge, and 0 with only one PMT.
    """
    if charge.shape[1] == 1:
        return np.zeros(len(charge))
    difference = np.abs(charge[:, 0] - charge[:, 1])
    total = charge[:, 0] + charge[:, 1]
    both_have_charge = difference < total
    return np.where(both_have_charge, difference, 1.0) / np.where(both_have_charge, total, 1.0)


class _CrystalEventBuilder:
    """Turns PMT hits into events, and holds back the hits of events that may still grow."""

    def __init__(self, channels: Channels, window_ns: float) -> None:
        self._pmts = [channels.crystal[name] for name in sorted(channels.crystal)]
        self._window_ns = window_ns
        self._waiting = _NO_FEATURES

    def add(self, features: Table, horizon_ns: int) -> Table:
        """Take in a block, and return the events that no hit after `horizon_ns` can join."""
        is_pmt_hit = channel_index(features, self._pmts) >= 0
        hits = join([self._waiting, take(features, is_pmt_hit)])
        pmt = channel_index(hits, self._pmts)
        events = cluster(
            hits["timestamp_ns"], hits["fine_ns"], pmt, len(self._pmts), self._window_ns, horizon_ns
        )
        self._waiting = take(hits, events.waiting)

        # These are of shape (events, PMTs).
        has_hit = events.rows >= 0
        timestamp_ns = events.values(hits["timestamp_ns"])
        charge_pe = events.values(hits["charge"]).astype(float)

        origin_ns = event_origin(timestamp_ns, has_hit)
        pmt_arrival_ns = (timestamp_ns - origin_ns[:, None]) + events.values(hits["arrival_ns"])
        arrival_ns = earliest_arrival(pmt_arrival_ns, charge_pe, has_hit)
        rounded_ns = arrival_timestamp(origin_ns, arrival_ns)
        return {
            "timestamp_ns": rounded_ns,
            "fine_ns": (arrival_ns - (rounded_ns - origin_ns)).astype(np.float32),  # what rounding took
            "charge_pe": charge_pe.sum(axis=1).astype(np.float32),
            "asymmetry": asymmetry(charge_pe).astype(np.float32),
            "saturated": events.flagged(hits["saturated"]),
            "pileup": events.flagged(hits["pileup"]) | events.repeated,
            "hardware_pileup": events.flagged(hits["hardware_pileup"]),
            "part": events.values(hits["part"], missing=-1),
            "entry": events.values(hits["entry"], missing=-1),
        }


def _tagger_pulses(hits: Table) -> Table:
    """Return a row for each tagger hit that shows a pulse. `hits` are features with a `tagger` column."""
    hits = take(hits, hits["tagger_state"] != TaggerState.BLANK)
    whole_ns = np.floor(hits["arrival_ns"])
    charge = hits["charge"]
    ratio = np.divide(hits["fast_charge"], charge, out=np.full_like(charge, np.nan), where=charge > 0)
    return {
        "timestamp_ns": hits["timestamp_ns"] + whole_ns.astype(np.int64),
        "fine_ns": hits["arrival_ns"] - whole_ns,
        "tagger": hits["tagger"],
        "charge": charge,
        "ratio": ratio,
        "saturated": hits["saturated"],
        "pileup": hits["pileup"] | (hits["tagger_state"] != TaggerState.GOOD),
        "hardware_pileup": hits["hardware_pileup"],
    }


def _coincidences(events: Table, pulses: Table, window_ns: int, tagger_count: int) -> Table:
    """Return the tagger columns of the events. Of several pulses in the window, the nearest gives them."""
    time_ns = events["timestamp_ns"]
    event_count = len(time_ns)
    first_pulse = np.searchsorted(pulses["timestamp_ns"], time_ns - window_ns)
    stop_pulse = np.searchsorted(pulses["timestamp_ns"], time_ns + window_ns)
    pulses_in_window = stop_pulse - first_pulse
    is_tagged = pulses_in_window > 0

    # List every match of an event with a pulse in its window, event by event.
    event = np.repeat(np.arange(event_count), pulses_in_window)
    first_match = np.cumsum(pulses_in_window) - pulses_in_window
    rank_in_window = np.arange(len(event)) - first_match[event]
    pulse = first_pulse[event] + rank_in_window
    delay_ns = (pulses["timestamp_ns"][pulse] - time_ns[event]) + pulses["fine_ns"][pulse]
    delay_ns -= events["fine_ns"][event]

    by_event_then_distance = np.lexsort((np.abs(delay_ns), event))
    nearest_match = by_event_then_distance[first_match[is_tagged]]
    nearest = take(pulses, pulse[nearest_match])

    fired = np.zeros((event_count, tagger_count), bool)
    fired[event, pulses["tagger"][pulse]] = True
    taggers_fired = fired.sum(axis=1)
    one_fired_twice = pulses_in_window > taggers_fired

    def column(of_tagged: np.ndarray, missing: float) -> np.ndarray:
        values = np.full(event_count, missing, of_tagged.dtype)
        values[is_tagged] = of_tagged
        return values

    return {
        "tagger": column(nearest["tagger"], -1),
        "tagger_count": taggers_fired.astype(np.int16),
        "tagger_charge": column(nearest["charge"], 0),
        "tagger_ratio": column(nearest["ratio"], np.nan),
        "tagger_saturated": column(nearest["saturated"], False),
        "tagger_pileup": column(nearest["pileup"], False) | one_fired_twice,
        "tagger_hardware_pileup": column(nearest["hardware_pileup"], False),
        "tagger_delay_ns": column(delay_ns[nearest_match].astype(np.float32), np.nan),
    }


class _BeamMatcher:
    """Holds the recent hits of the taggers and of the beam sync, and matches crystal events to them."""

    def __init__(self, channels: Channels, window_ns: float, period_ns: float, drift: Drift | None) -> None:
        self._names = sorted(channels.taggers)
        self._taggers = [channels.taggers[name] for name in self._names]
        self._sync_channel = channels.beam_sync
        self._window_ns = int(window_ns)
        self._period_ns = period_ns
        self._drift = drift
        no_pulses = _tagger_pulses(self._tagger_hits(_NO_FEATURES))
        self._pulses = Backlog(no_pulses, ties=["fine_ns", "tagger", "charge"])
        self._sync = time_backlog()
        # Tallies over the run, for `check`.
        self._state_counts = np.zeros((len(self._names), len(TaggerState)), np.int64)
        self._tagged = 0
        self._tagged_without_sync = 0

    def _tagger_hits(self, features: Table) -> Table:
        tagger = channel_index(features, self._taggers)
        return take(features | {"tagger": tagger}, tagger >= 0)

    def add(self, features: Table) -> None:
        hits = self._tagger_hits(features)
        self._state_counts += count_states(hits["tagger"], hits["tagger_state"], len(self._names))
        self._pulses.add(_tagger_pulses(hits))
        self._sync.add(times_of(features, self._sync_channel))

    def forget(self, before_ns: int) -> None:
        self._pulses.release(before_ns)
        self._sync.release(before_ns)

    def columns_for(self, events: Table) -> Table:
        """Return the events' tagger columns, and their times against the beam."""
        columns = _coincidences(events, self._pulses.table, self._window_ns, len(self._names))
        phase_ns = beam_phase(events["timestamp_ns"], events["fine_ns"], self._sync.table, self._period_ns)
        if self._drift is not None:
            phase_ns -= self._drift.at(events["timestamp_ns"])
        has_sync = np.isfinite(phase_ns)

        is_tagged = columns["tagger"] >= 0
        self._tagged += int(is_tagged.sum())
        self._tagged_without_sync += int((is_tagged & ~has_sync).sum())
        return columns | {
            "has_sync": has_sync,
            "crystal_time_ns": (phase_ns % self._period_ns).astype(np.float32),
            "tagger_time_ns": ((phase_ns + columns["tagger_delay_ns"]) % self._period_ns).astype(np.float32),
        }

    def check(self) -> None:
        """At the end of the run, raise or warn if the hits contradict the settings."""
        for name, counts in zip(self._names, self._state_counts, strict=True):
            check_tagger(name, counts)
        if self._tagged_without_sync > _UNSYNCED_FRACTION_TO_WARN * self._tagged:
            warnings.warn(
                f"channels.beam_sync: {self._tagged_without_sync} of {self._tagged} coincidences have no "
                "sync hit near them, nor one on each side a whole number of periods apart, and cannot be "
                "selected; check that channel, and give beam.period_ns with more digits",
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
    """Yield one row per crystal event, in order of arrival, in at least one table.

    Blocks hold `hit_features` and an int32 `part`. With `period_ns` the tagger and beam columns are added,
    and a tagger whose settings contradict its pulses raises `InputError` after the last table.
    """
    if not blocks:
        blocks = [TimedBlock(0, 0, lambda: _NO_FEATURES)]
    crystal = _CrystalEventBuilder(channels, settings.pmt_window_ns)
    beam = None
    if period_ns is not None:
        beam = _BeamMatcher(channels, settings.tagger_window_ns, period_ns, drift)
    no_events = crystal.add(_NO_FEATURES, END_OF_RUN)
    pending = Backlog(no_events, ties=["fine_ns", "charge_pe"])
    # An event this far before the horizon has all its hits, and its sync hits on both sides.
    margin_ns = 2 * REACH_NS + int(settings.pmt_window_ns + settings.tagger_window_ns)

    for features, horizon_ns in load_in_order(blocks):
        pending.add(crystal.add(features, horizon_ns))
        ready = pending.release(horizon_ns - margin_ns)
        if beam:
            beam.add(features)
            ready |= beam.columns_for(ready)
            beam.forget(horizon_ns - 2 * margin_ns)
        del ready["fine_ns"]
        if len(ready["timestamp_ns"]) or horizon_ns == END_OF_RUN:
            yield ready
    if beam:
        beam.check()
