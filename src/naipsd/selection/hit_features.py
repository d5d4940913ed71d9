"""The small table that stands in for the traces while events are built: one row for each hit."""

import warnings
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import HIT_COLUMNS, Hits
from naipsd.core.table import Table
from naipsd.pulses.features import Features, crystal_features, tagger_features
from naipsd.pulses.response import CrystalResponse, Readout
from naipsd.selection.stream import channel_index
from naipsd.selection.traces import require_traces
from naipsd.settings.pulses import Integration
from naipsd.settings.setup import Channel, Channels, Digitiser

_FROM_HIT = ("board", "channel", "timestamp_ns", "fine_ns")
FEATURE_COLUMNS: dict[str, type[np.generic]] = {
    "entry": np.int64,
    **{name: HIT_COLUMNS[name] for name in _FROM_HIT},
    "arrival_ns": np.float64,  # after the timestamp, a PMT's delay taken out; `fine_ns` without a trace
    "charge": np.float32,  # photoelectrons for a PMT; Q_fast + Q_tail as a sum of samples for a tagger
    "fast_charge": np.float32,
    "baseline_adc": np.float32,
    "noise_adc": np.float32,
    "height_adc": np.float32,
    "saturated": np.bool_,
    "pileup": np.bool_,  # as the trace shows it
    "hardware_pileup": np.bool_,
    "tagger_state": np.uint8,
}

# The numbers below are choices.
_MIN_PULSE_NOISE_WIDTHS = 6.0
_MIN_NOISE_ADC = 0.5  # a very quiet channel still flickers by one count
_MIN_PULSES_TO_JUDGE = 10
_EARLY_FRACTION_TO_WARN = 0.1


class TaggerState(IntEnum):
    """What a tagger's trace shows. The numbers are stored in the column `tagger_state`."""

    GOOD = 0
    BLANK = 1  # no pulse; digitisers that record all channels at every trigger give many of these
    INVERTED = 2  # a pulse against the configured polarity
    EARLY = 3  # a pulse that starts among the samples that give the baseline


class _ChannelTraces(NamedTuple):
    """One channel's rows of the feature table, and where their traces lie among the hits' samples."""

    rows: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


def _tagger_state(features: Features, baseline_ns: float) -> np.ndarray:
    excursion_adc = np.maximum(features.height_adc, features.depth_adc)
    blank = excursion_adc < _MIN_PULSE_NOISE_WIDTHS * np.maximum(features.noise_adc, _MIN_NOISE_ADC)
    inverted = features.depth_adc > features.height_adc
    early = features.arrival_ns < baseline_ns
    return np.select(
        [blank, inverted, early],
        [TaggerState.BLANK, TaggerState.INVERTED, TaggerState.EARLY],
        TaggerState.GOOD,
    )


def _table_from_headers(hits: Hits, entry: np.ndarray) -> Table:
    """Return the feature table of these hits, with zeros for all that needs a trace."""
    table = {name: np.zeros(len(entry), dtype) for name, dtype in FEATURE_COLUMNS.items()}
    for name in _FROM_HIT:
        table[name][:] = getattr(hits, name)[entry]
    table["entry"][:] = entry
    table["arrival_ns"][:] = table["fine_ns"]
    table["saturated"][:] = hits.out_of_range[entry]
    table["hardware_pileup"][:] = hits.pileup[entry]
    return table


def _channel_traces(hits: Hits, table: Table, key: str, channel: Channel, readout: Readout) -> _ChannelTraces:
    rows = np.flatnonzero(channel_index(table, [channel]) == 0)
    entry = table["entry"][rows]
    starts = hits.offsets[entry]
    lengths = hits.offsets[entry + 1] - starts
    require_traces(key, channel, readout, lengths)
    return _ChannelTraces(rows, starts, lengths)


def _store(
    table: Table, rows: np.ndarray, features: Features, lead_ns: float, unit_charge_adc: float
) -> None:
    """Fill in these rows. `lead_ns` is taken off the arrival, which counts from the start of the trace."""
    table["arrival_ns"][rows] = features.arrival_ns - lead_ns
    table["charge"][rows] = features.charge_adc / unit_charge_adc
    table["fast_charge"][rows] = features.fast_charge_adc
    table["baseline_adc"][rows] = features.baseline_adc
    table["noise_adc"][rows] = features.noise_adc
    table["height_adc"][rows] = features.height_adc
    table["saturated"][rows] |= features.saturated
    table["pileup"][rows] = features.pileup


def hit_features(
    hits: Hits,
    channels: Channels,
    digitiser: Digitiser,
    response: CrystalResponse,
    settings: Integration,
    conditions: RunConditions | None = None,
) -> Table:
    """Return `FEATURE_COLUMNS` for the hits of configured channels, in the order of the chunk."""
    by_key = channels.by_key()
    is_configured = channel_index(hits, list(by_key.values())) >= 0
    table = _table_from_headers(hits, np.flatnonzero(is_configured))
    sample_ns = digitiser.sample_ns

    for index, pmt in enumerate(response.pmts):
        key = f"channels.crystal.{pmt.name}"
        rows, starts, lengths = _channel_traces(hits, table, key, by_key[key], pmt.readout)
        pmt_conditions = conditions.of_pmt(index, table["timestamp_ns"][rows]) if conditions else ()
        features = crystal_features(hits.samples, starts, lengths, pmt, sample_ns, settings, *pmt_conditions)
        _store(table, rows, features, pmt.readout.pretrigger_ns + pmt.delay_ns, pmt.charge_adc)

    for name, tagger in channels.taggers.items():
        readout = Readout.of(tagger, digitiser)
        rows, starts, lengths = _channel_traces(hits, table, f"channels.taggers.{name}", tagger, readout)
        features = tagger_features(hits.samples, starts, lengths, readout, sample_ns, settings)
        _store(table, rows, features, readout.pretrigger_ns, unit_charge_adc=1.0)
        table["tagger_state"][rows] = _tagger_state(features, readout.baseline_samples * sample_ns)
    return table


def count_states(tagger: np.ndarray, state: np.ndarray, tagger_count: int) -> np.ndarray:
    """Return how many hits of each tagger are in each state, as (taggers, states)."""
    counts = np.zeros((tagger_count, len(TaggerState)), np.int64)
    np.add.at(counts, (tagger, state), 1)
    return counts


def check_tagger(name: str, counts: np.ndarray) -> None:
    """Judge a tagger's settings by its row of `count_states` over a whole run."""
    key = f"channels.taggers.{name}"
    blank = counts[TaggerState.BLANK]
    inverted = counts[TaggerState.INVERTED]
    early = counts[TaggerState.EARLY]
    pulses = int(counts.sum() - blank)
    if pulses < _MIN_PULSES_TO_JUDGE:
        if blank >= _MIN_PULSES_TO_JUDGE:
            warnings.warn(
                f"{key}: {blank} of {counts.sum()} traces show no pulse that stands clear of their "
                "baseline; check the channel, and that pretrigger_ns ends before the pulses start",
                DataWarning,
                stacklevel=2,
            )
        return
    if inverted > pulses / 2:
        raise InputError(
            f"{key}: {inverted} of {pulses} pulses go against the configured polarity; "
            f"change {key}.polarity or digitiser.polarity"
        )
    early_message = (
        f"{key}: {early} of {pulses} pulses start among the samples that give the baseline; "
        f"lower {key}.pretrigger_ns or digitiser.pretrigger_ns to the time before a pulse"
    )
    if early > pulses / 2:
        raise InputError(early_message)
    if early > max(_EARLY_FRACTION_TO_WARN * pulses, _MIN_PULSES_TO_JUDGE):
        warnings.warn(f"{early_message}. They are cut as pile-up", DataWarning, stacklevel=2)
