"""Baseline, noise, maximum, arrival and charge of each trace, in one pass of compiled code."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.feature_kernels import CHANNEL, measure_traces
from naipsd.pulses.response import PmtResponse, Readout
from naipsd.pulses.whole_charge import whole_charge_adc
from naipsd.settings.pulses import Integration

_PILEUP_GATE_NS = 100.0
_GATE_MULTIPLE = 32  # samples; whole vector registers
# A share of a faint pulse can lie in the noise, which would then arrive first.
_ARRIVAL_SIGMA = 4.0
_LEAST_CHARGE_ADC = 1e-6  # a trace with light keeps some, whatever afterglow is expected in it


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
    )


@lru_cache(maxsize=16)
def _pmt_channels(
    pmts: tuple[PmtResponse, ...], sample_ns: float, settings: Integration
) -> tuple[np.ndarray, np.ndarray]:
    """And the charge that one hertz of afterglow leaves in a sample of each."""
    channels = np.concatenate([_pmt_channel(pmt, sample_ns, settings) for pmt in pmts])
    return channels, np.array([1e-9 * sample_ns * pmt.charge_adc for pmt in pmts])


def _features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    channels: np.ndarray,
    widen: int,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
) -> Features:
    shape, lengths = np.shape(starts), np.asarray(lengths, np.int64).ravel()
    samples = np.ascontiguousarray(samples).view()
    samples.flags.writeable = False  # one compiled version serves read-only and writeable input
    longest = int(np.maximum.reduce(lengths, initial=0))
    values, flags = np.zeros((7, len(lengths))), np.zeros((2, len(lengths)), bool)
    measure_traces(
        samples,
        np.asarray(starts, np.int64).ravel(),
        lengths,
        channels,
        gain.ravel(),
        afterglow_hz.ravel(),
        np.zeros(longest // _GATE_MULTIPLE + 1),
        np.zeros((2, longest + 2 * widen), np.uint8),
        values,
        flags,
    )
    return Features(*values.reshape(7, *shape), *flags.reshape(2, *shape))


def features_of_pmts(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    pmts: tuple[PmtResponse, ...],
    sample_ns: float,
    settings: Integration,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
) -> Features:
    """Of the traces `samples[start:start + length]`. The other arrays, and the features, are (events, PMTs).

    The charge is that at the response's own gain, less the afterglow to be expected in it.
    """
    channels, stray_adc_per_hz = _pmt_channels(pmts, sample_ns, settings)
    found = _features(samples, starts, lengths, channels, settings.widen_samples, gain, afterglow_hz)
    charge_adc = found.charge_adc
    for index, pmt in enumerate(pmts):
        if pmt.mean_pulse:
            own = starts[:, index], lengths[:, index], found.baseline_adc[:, index]
            charge_adc[:, index] = whole_charge_adc(samples, *own, pmt.readout, pmt.mean_pulse, sample_ns)
    corrected = charge_adc / gain - afterglow_hz * stray_adc_per_hz * lengths
    np.maximum(corrected, _LEAST_CHARGE_ADC, out=charge_adc, where=charge_adc > 0)
    return found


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
    """As `features_of_pmts`, for one PMT and with one value per trace."""
    zeros = np.zeros(len(starts))
    starts, lengths, gain, afterglow_hz = (
        np.reshape(values, (-1, 1)) for values in (starts, lengths, gain + zeros, afterglow_hz + zeros)
    )
    found = features_of_pmts(samples, starts, lengths, (pmt,), sample_ns, settings, gain, afterglow_hz)
    return Features(*(values[:, 0] for values in vars(found).values()))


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
    return _features(samples, starts, lengths, channel, 0, np.ones(len(starts)), np.zeros(len(starts)))


@kernel
def _earliest(
    arrival_ns: np.ndarray, charge: np.ndarray, has_hit: np.ndarray, earliest_ns: np.ndarray
) -> None:
    for event in range(len(earliest_ns)):
        best = 0
        for pmt in range(has_hit.shape[1]):
            say = 0 if not has_hit[event, pmt] else 2 if charge[event, pmt] > 0 else 1
            if say > best or (say == best > 0 and arrival_ns[event, pmt] < earliest_ns[event]):
                best, earliest_ns[event] = say, arrival_ns[event, pmt]


def earliest_arrival(arrival_ns: np.ndarray, charge: np.ndarray, has_hit: np.ndarray) -> np.ndarray:
    """An event's arrival, from arrays of (events, PMTs). A PMT that shows only noise has no say in it."""
    earliest_ns = np.zeros(len(has_hit))
    arrival_ns, charge = np.ascontiguousarray(arrival_ns, float), np.ascontiguousarray(charge, float)
    _earliest(arrival_ns, charge, np.ascontiguousarray(has_hit), earliest_ns)
    return earliest_ns
