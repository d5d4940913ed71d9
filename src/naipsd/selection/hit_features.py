"""The small table that stands in for the traces while events are built: one row for each hit."""

import warnings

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
from naipsd.settings.setup import Channels, Digitiser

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

# What a tagger's trace shows. Digitisers that record all channels at every trigger give many blank ones.
SOUND, BLANK, INVERTED, EARLY = _STATES = range(4)
_PULSE_SIGMA = 6.0
_LEAST_NOISE_ADC = 0.5
_PULSES_TO_JUDGE = 10
_EARLY_SHARE_TO_WARN = 0.1


def _tagger_state(features: Features, baseline_ns: float) -> np.ndarray:
    reach = np.maximum(features.height_adc, features.depth_adc)
    blank = reach < _PULSE_SIGMA * np.maximum(features.noise_adc, _LEAST_NOISE_ADC)
    inverted = features.depth_adc > features.height_adc
    return np.select([blank, inverted, features.arrival_ns < baseline_ns], [BLANK, INVERTED, EARLY], SOUND)


def hit_features(
    hits: Hits,
    channels: Channels,
    digitiser: Digitiser,
    response: CrystalResponse,
    settings: Integration,
    conditions: RunConditions | None = None,
) -> Table:
    """`FEATURE_COLUMNS` for the hits of configured channels, in the order of the chunk."""
    by_key = channels.by_key()
    place = channel_index(hits, list(by_key.values()))
    entry = np.flatnonzero(place >= 0)
    table = {name: np.zeros(len(entry), dtype) for name, dtype in FEATURE_COLUMNS.items()}
    for name in _FROM_HIT:
        table[name][:] = getattr(hits, name)[entry]
    table["entry"][:], table["arrival_ns"][:] = entry, table["fine_ns"]
    table["saturated"][:], table["hardware_pileup"][:] = hits.out_of_range[entry], hits.pileup[entry]
    place = place[entry]

    def traces_of(key: str, readout: Readout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.flatnonzero(place == list(by_key).index(key))
        starts = hits.offsets[entry[rows]]
        lengths = hits.offsets[entry[rows] + 1] - starts
        require_traces(key, by_key[key], readout, lengths)
        return rows, starts, lengths

    def store(rows: np.ndarray, features: Features, lead_ns: float, unit_charge: float) -> None:
        table["arrival_ns"][rows] = features.arrival_ns - lead_ns
        table["charge"][rows] = features.charge_adc / unit_charge
        table["fast_charge"][rows] = features.fast_charge_adc
        for name in ("baseline_adc", "noise_adc", "height_adc"):
            table[name][rows] = getattr(features, name)
        table["saturated"][rows] |= features.saturated
        table["pileup"][rows] = features.pileup

    for index, pmt in enumerate(response.pmts):
        rows, starts, lengths = traces_of(f"channels.crystal.{pmt.name}", pmt.readout)
        then = conditions.of_pmt(index, table["timestamp_ns"][rows]) if conditions else ()
        features = crystal_features(hits.samples, starts, lengths, pmt, digitiser.sample_ns, settings, *then)
        store(rows, features, pmt.readout.pretrigger_ns + pmt.delay_ns, pmt.charge_adc)
    for name, tagger in channels.taggers.items():
        readout = Readout.of(tagger, digitiser)
        rows, starts, lengths = traces_of(f"channels.taggers.{name}", readout)
        features = tagger_features(hits.samples, starts, lengths, readout, digitiser.sample_ns, settings)
        store(rows, features, readout.pretrigger_ns, 1.0)
        table["tagger_state"][rows] = _tagger_state(features, readout.baseline_samples * digitiser.sample_ns)
    return table


def count_states(tagger: np.ndarray, state: np.ndarray, taggers: int) -> np.ndarray:
    """How many hits of each tagger are in each state, as (taggers, states)."""
    cells = tagger.astype(np.int64) * len(_STATES) + state
    return np.bincount(cells, minlength=taggers * len(_STATES)).reshape(taggers, len(_STATES))


def check_tagger(name: str, counts: np.ndarray) -> None:
    """Judge a tagger's settings by its row of `count_states` over a whole run."""
    key, pulses = f"channels.taggers.{name}", int(counts.sum() - counts[BLANK])
    early = (
        f"{key}: {counts[EARLY]} of {pulses} pulses start among the samples that give the baseline; "
        f"lower {key}.pretrigger_ns or digitiser.pretrigger_ns to the time before a pulse"
    )
    if pulses < _PULSES_TO_JUDGE:
        if counts[BLANK] >= _PULSES_TO_JUDGE:
            warnings.warn(
                f"{key}: {counts[BLANK]} of {counts.sum()} traces show no pulse that stands clear of their "
                "baseline; check the channel, and that pretrigger_ns ends before the pulses start",
                DataWarning,
                stacklevel=2,
            )
    elif counts[INVERTED] > pulses / 2:
        raise InputError(
            f"{key}: {counts[INVERTED]} of {pulses} pulses go against the configured polarity; "
            f"change {key}.polarity or digitiser.polarity"
        )
    elif counts[EARLY] > pulses / 2:
        raise InputError(early)
    elif counts[EARLY] > max(_EARLY_SHARE_TO_WARN * pulses, _PULSES_TO_JUDGE):
        warnings.warn(f"{early}. They are cut as pile-up", DataWarning, stacklevel=2)
