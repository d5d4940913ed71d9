"""Baseline, noise, maximum, arrival and charge of each trace, in one pass of compiled code."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from naipsd.pulses.feature_kernels import (
    BASELINE,
    CHANNEL,
    CHARGE,
    VALUES,
    correct_charges,
    find_earliest,
    measure_traces,
)
from naipsd.pulses.response import PmtResponse, Readout
from naipsd.pulses.whole_charge import whole_charge_adc
from naipsd.settings.pulses import Integration

_PILEUP_GATE_NS = 100.0
_GATE_MULTIPLE = 32  # samples; whole vector registers
# A share of a faint pulse can lie in the noise, which would then arrive first.
_ARRIVAL_SIGMA = 4.0


@dataclass(frozen=True)
class Features:
    """One value per trace. An empty trace has zeros."""

    baseline_adc: np.ndarray
    noise_adc: np.ndarray
    height_adc: np.ndarray
    depth_adc: np.ndarray  # how far the trace goes against the polarity
    arrival_ns: np.ndarray  # after the first sample
    charge_adc: np.ndarray  # for a tagger, Q_fast + Q_tail
    fast_charge_adc: np.ndarray  # taggers only
    saturated: np.ndarray
    pileup: np.ndarray


def _channel(readout: Readout, sample_ns: float, settings: Integration, **own: float) -> np.ndarray:
    given = vars(readout) | {"sample_ns": sample_ns, "arrival_fraction": settings.arrival_fraction} | own
    return np.array([tuple(given.get(name, 0) for name in CHANNEL.names or ())], CHANNEL)


def _pmt_channel(pmt: PmtResponse, sample_ns: float, settings: Integration) -> np.ndarray:
    pulse = pmt.mean_pulse
    gate_ns = max(_PILEUP_GATE_NS, pulse.rise_ns if pulse else 0)
    gate = _GATE_MULTIPLE * max(1, round(gate_ns / sample_ns / _GATE_MULTIPLE))
    threshold, unit_charge = settings.threshold_photoelectrons * pmt.height_adc, pmt.charge_adc
    if pulse:  # no threshold, and a grain large enough to cover the noise of two gates
        threshold, unit_charge = -np.inf, pulse.grain_adc + 1.5 * pulse.slow_noise_adc * np.sqrt(gate)
    return _channel(
        pmt.readout,
        sample_ns,
        settings,
        widen=settings.widen_samples,
        gate=gate,
        threshold=threshold,
        unit_charge=unit_charge,
        least_level=_ARRIVAL_SIGMA * pmt.noise_adc,
        stray_per_hz=1e-9 * sample_ns * pmt.charge_adc,
    )


@lru_cache(maxsize=16)
def _pmt_channels(pmts: tuple[PmtResponse, ...], sample_ns: float, settings: Integration) -> np.ndarray:
    return np.concatenate([_pmt_channel(pmt, sample_ns, settings) for pmt in pmts])


def _measured(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    longest: int,
    channels: np.ndarray,
    widen: int,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    samples = np.ascontiguousarray(samples).view()
    samples.setflags(write=False)  # one compiled version serves read-only and writeable input
    values, flags = np.zeros((VALUES, len(starts))), np.zeros((2, len(starts)), bool)
    gates, marks = np.zeros(longest // _GATE_MULTIPLE + 1), np.zeros((2, longest + 2 * widen), np.uint8)
    measure_traces(samples, starts, lengths, channels, gain, afterglow_hz, gates, marks, values, flags)
    return values, flags


def measure_pmts(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    longest: int,
    pmts: tuple[PmtResponse, ...],
    sample_ns: float,
    settings: Integration,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the flags of `Features`, as rows, for traces that take the PMTs in turn.

    `starts` and `lengths` are int64, and no length is above `longest`.
    """
    channels = _pmt_channels(pmts, sample_ns, settings)
    values, flags = _measured(
        samples, starts, lengths, longest, channels, settings.widen_samples, gain, afterglow_hz
    )
    for index, pmt in enumerate(pmts):
        if pmt.mean_pulse:
            own = slice(index, None, len(pmts))
            traces = samples, starts[own], lengths[own], values[BASELINE, own]
            values[CHARGE, own] = whole_charge_adc(*traces, pmt.readout, pmt.mean_pulse, sample_ns)
    correct_charges(lengths, channels, gain, afterglow_hz, values)
    return values, flags


def _placed(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    starts, lengths = np.ascontiguousarray(starts, np.int64), np.ascontiguousarray(lengths, np.int64)
    return starts, lengths, int(lengths.max(initial=0))


def crystal_features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    pmt: PmtResponse,
    sample_ns: float,
    settings: Integration,
    gain: np.ndarray | float = 1.0,
    afterglow_hz: np.ndarray | float = 0.0,
) -> Features:
    """Of the traces `samples[start:start + length]` of one crystal PMT.

    The charge is that at the response's own gain, less the afterglow to be expected in it.
    """
    conditions = gain + np.zeros(len(starts)), afterglow_hz + np.zeros(len(starts))
    values, flags = measure_pmts(samples, *_placed(starts, lengths), (pmt,), sample_ns, settings, *conditions)
    return Features(*values, *flags)


def tagger_features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    readout: Readout,
    sample_ns: float,
    settings: Integration,
) -> Features:
    """Of the traces of one tagger. Needing no photoelectron, it also gives a first look at any channel."""
    fast_gate, total_gate = settings.fast_gate_ns / sample_ns, (settings.total_gate_ns or np.inf) / sample_ns
    channel = _channel(readout, sample_ns, settings, fast_gate=fast_gate, total_gate=total_gate)
    conditions = np.ones(len(starts)), np.zeros(len(starts))
    values, flags = _measured(samples, *_placed(starts, lengths), channel, 0, *conditions)
    return Features(*values, *flags)


def earliest_arrival(arrival_ns: np.ndarray, charge: np.ndarray, has_hit: np.ndarray) -> np.ndarray:
    """An event's arrival, from arrays of (events, PMTs). A PMT that shows only noise has no say in it."""
    earliest_ns = np.zeros(len(has_hit))
    arrival_ns, charge = np.ascontiguousarray(arrival_ns, float), np.ascontiguousarray(charge, float)
    find_earliest(arrival_ns, charge, np.ascontiguousarray(has_hit, np.int32), earliest_ns)
    return earliest_ns
