"""The baseline, noise, height, arrival and charge of each trace. docs/selection.md defines them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from naipsd.pulses.feature_kernels import (
    ARRIVAL,
    BASELINE,
    CHANNEL,
    CHARGE,
    DEPTH,
    FAST_CHARGE,
    FLAGS,
    HEIGHT,
    NOISE,
    PILEUP,
    SATURATED,
    VALUES,
    correct_charges,
    find_earliest,
    measure_traces,
)
from naipsd.pulses.response import PmtResponse, Readout
from naipsd.pulses.whole_charge import whole_charge_adc
from naipsd.settings.pulses import Integration

_PILEUP_GATE_NS = 100.0  # a choice: about half of NaI:Tl's decay time
_GATE_MULTIPLE_SAMPLES = 32  # so that a gate fills whole vector registers
# A choice: the arrival's level is at least this many noise widths, or in a faint pulse noise would set it.
_ARRIVAL_SIGMA = 4.0
# A choice: without counting, the pile-up test's unit of charge includes this many times one gate's noise,
# which covers the √2 of a difference between two gates.
_GATE_NOISE_FACTOR = 1.5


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

    @classmethod
    def from_rows(cls, values: np.ndarray, flags: np.ndarray) -> "Features":
        return cls(
            baseline_adc=values[BASELINE],
            noise_adc=values[NOISE],
            height_adc=values[HEIGHT],
            depth_adc=values[DEPTH],
            arrival_ns=values[ARRIVAL],
            charge_adc=values[CHARGE],
            fast_charge_adc=values[FAST_CHARGE],
            saturated=flags[SATURATED],
            pileup=flags[PILEUP],
        )


def _channel(readout: Readout, sample_ns: float, settings: Integration) -> np.ndarray:
    """A record of type `CHANNEL`, with the fields that taggers and crystal PMTs have in common."""
    channel = np.zeros(1, CHANNEL)
    channel["sign"] = readout.sign
    channel["baseline_samples"] = readout.baseline_samples
    channel["adc_max"] = readout.adc_max
    channel["sample_ns"] = sample_ns
    channel["arrival_fraction"] = settings.arrival_fraction
    return channel


def _tagger_channel(readout: Readout, sample_ns: float, settings: Integration) -> np.ndarray:
    channel = _channel(readout, sample_ns, settings)
    channel["fast_gate_samples"] = settings.fast_gate_ns / sample_ns
    channel["total_gate_samples"] = (settings.total_gate_ns or np.inf) / sample_ns
    return channel


def _pmt_channel(pmt: PmtResponse, sample_ns: float, settings: Integration) -> np.ndarray:
    pulse = pmt.mean_pulse
    gate_ns = max(_PILEUP_GATE_NS, pulse.rise_ns if pulse else 0)
    gate_samples = _GATE_MULTIPLE_SAMPLES * max(1, round(gate_ns / sample_ns / _GATE_MULTIPLE_SAMPLES))
    channel = _channel(pmt.readout, sample_ns, settings)
    channel["pileup_gate_samples"] = gate_samples
    channel["widen_samples"] = settings.widen_samples
    channel["min_arrival_level_adc"] = _ARRIVAL_SIGMA * pmt.noise_adc
    channel["afterglow_adc_per_hz"] = 1e-9 * sample_ns * pmt.charge_adc
    if pulse is None:
        channel["threshold_adc"] = settings.threshold_photoelectrons * pmt.height_adc
        channel["photoelectron_charge_adc"] = pmt.charge_adc
    else:  # photoelectrons are not counted
        noise_allowance_adc = _GATE_NOISE_FACTOR * pulse.slow_noise_adc * np.sqrt(gate_samples)
        channel["threshold_adc"] = -np.inf
        channel["photoelectron_charge_adc"] = pulse.grain_adc + noise_allowance_adc
    return channel


@lru_cache(maxsize=16)
def _pmt_channels(pmts: tuple[PmtResponse, ...], sample_ns: float, settings: Integration) -> np.ndarray:
    return np.concatenate([_pmt_channel(pmt, sample_ns, settings) for pmt in pmts])


def _run_kernel(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    longest: int,
    channels: np.ndarray,
    widen_samples: int,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    samples = np.ascontiguousarray(samples).view()
    samples.setflags(write=False)  # so that one compiled version serves read-only and writeable input
    values = np.zeros((VALUES, len(starts)))
    flags = np.zeros((FLAGS, len(starts)), bool)
    gates = np.zeros(longest // _GATE_MULTIPLE_SAMPLES + 1)
    beyond = np.zeros(longest + 2 * widen_samples, np.uint8)
    inside = np.zeros(longest, np.uint8)
    measure_traces(
        samples, starts, lengths, channels, gain, afterglow_hz, gates, beyond, inside, values, flags
    )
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
    """The arrays that `Features.from_rows` takes, for traces that belong to the `pmts` in turn.

    `starts` and `lengths` are int64, and no length is above `longest`.
    """
    channels = _pmt_channels(pmts, sample_ns, settings)
    values, flags = _run_kernel(
        samples, starts, lengths, longest, channels, settings.widen_samples, gain, afterglow_hz
    )
    for index, pmt in enumerate(pmts):
        if pmt.mean_pulse:  # photoelectrons are not counted, so a fit replaces the kernel's sum
            hits = slice(index, None, len(pmts))
            baseline_adc = values[BASELINE, hits]
            values[CHARGE, hits] = whole_charge_adc(
                samples, starts[hits], lengths[hits], baseline_adc, pmt.readout, pmt.mean_pulse, sample_ns
            )
    correct_charges(lengths, channels, gain, afterglow_hz, values)
    return values, flags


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
    """The features of the traces `samples[start:start + length]` of one crystal PMT.

    The charge is corrected for `gain` and `afterglow_hz`, which are given for each trace or for all.
    """
    starts = np.ascontiguousarray(starts, np.int64)
    lengths = np.ascontiguousarray(lengths, np.int64)
    longest = int(lengths.max(initial=0))
    gains = np.full(len(starts), gain, float)
    afterglows_hz = np.full(len(starts), afterglow_hz, float)
    values, flags = measure_pmts(
        samples, starts, lengths, longest, (pmt,), sample_ns, settings, gains, afterglows_hz
    )
    return Features.from_rows(values, flags)


def tagger_features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    readout: Readout,
    sample_ns: float,
    settings: Integration,
) -> Features:
    """The features of one tagger's traces. They need no calibration, and so give a first look at any PMT."""
    values, flags = _run_kernel(
        samples,
        starts=np.ascontiguousarray(starts, np.int64),
        lengths=np.ascontiguousarray(lengths, np.int64),
        longest=0,  # only a crystal's traces need scratch space
        channels=_tagger_channel(readout, sample_ns, settings),
        widen_samples=0,
        gain=np.ones(len(starts)),
        afterglow_hz=np.zeros(len(starts)),
    )
    return Features.from_rows(values, flags)


def earliest_arrival(arrival_ns: np.ndarray, charge: np.ndarray, has_hit: np.ndarray) -> np.ndarray:
    """Each event's arrival, from arrays by (event, PMT). A PMT without charge counts only if all are so."""
    earliest_ns = np.zeros(len(has_hit))
    find_earliest(
        np.ascontiguousarray(arrival_ns, float),
        np.ascontiguousarray(charge, float),
        np.ascontiguousarray(has_hit, np.int32),
        earliest_ns,
    )
    return earliest_ns
