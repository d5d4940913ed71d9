"""From photoelectrons to samples: the PMT's pulse, the baseline, noise and the ADC."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.response import Readout

_ANODE_DECAY_NS = 2.6  # a fall from 90% to 10% in 5.8 ns
_FILTER_SAMPLES = 0.6  # the anti-aliasing filter, as the width of a Gaussian
_PHASES = 64
_LEAD_SAMPLES = 3
_BASELINE_SHARE = 0.1  # of the ADC's range
_BASELINE_WANDER_ADC = 0.3


@cache
def photoelectron_pulses(sample_ns: float) -> np.ndarray:
    """Row `p` is a pulse of area 1 arriving `(p + 0.5) / _PHASES` samples after column `_LEAD_SAMPLES`."""
    decay = _ANODE_DECAY_NS / sample_ns
    taps = 2 * _LEAD_SAMPLES + int(np.ceil(7 * decay))
    time = np.arange(taps) - _LEAD_SAMPLES - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    delays = -decay * np.log((np.arange(400) + 0.5) / 400)
    pulses = np.exp(-0.5 * ((time[:, :, None] - delays) / _FILTER_SAMPLES) ** 2).sum(axis=2)
    return (pulses / pulses.sum(axis=1, keepdims=True)).astype(np.float32)


def height_per_charge(sample_ns: float) -> float:
    """A photoelectron's highest sample over the sum of its samples, averaged over the clock's phase."""
    return float(photoelectron_pulses(sample_ns).max(axis=1).mean())


def mean_pulse(sample_ns: float) -> np.ndarray:
    """The mean of many photoelectrons that were lined up on their highest sample."""
    pulses = photoelectron_pulses(sample_ns).astype(float)
    peaks = pulses.argmax(axis=1)
    mean = np.mean([np.roll(pulse, peaks.min() - peak) for pulse, peak in zip(pulses, peaks, strict=True)], 0)
    return mean / mean.sum()


def photoelectron_gains(count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Charges with a mean of 1, from the gamma (Polya) distribution."""
    return rng.gamma(spread**-2, spread**2, count)


def tick_of(time_ns: np.ndarray, sample_ns: float, tick_ns: float) -> np.ndarray:
    """The timestamp of a trigger. A tick of several samples takes triggers from one sample before it."""
    return np.floor((time_ns + (sample_ns if tick_ns > sample_ns else 0.0)) / tick_ns) * tick_ns


@kernel
def _add_pulses(
    traces: np.ndarray, row: np.ndarray, sample: np.ndarray, charge: np.ndarray, pulses: np.ndarray
) -> None:
    for index in range(len(row)):
        whole = int(np.floor(sample[index]))
        phase = min(int((sample[index] - whole) * _PHASES), _PHASES - 1)
        first = whole - _LEAD_SAMPLES
        for tap in range(max(0, -first), min(pulses.shape[1], traces.shape[1] - first)):
            traces[row[index], first + tap] += charge[index] * pulses[phase, tap]


@dataclass(frozen=True)
class Input:
    """One input of the digitiser."""

    readout: Readout
    sample_ns: float
    samples: int
    noise_adc: float
    offset_adc: float  # of its baseline from the nominal one

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(np.uint16, np.min_scalar_type(self.readout.adc_max))

    def trace_start_ns(self, trigger_ns: np.ndarray, tick_ns: float) -> np.ndarray:
        """A trace is locked to the clock tick in which its trigger falls."""
        pretrigger_ns = round(self.readout.pretrigger_ns / self.sample_ns) * self.sample_ns
        return tick_of(trigger_ns, self.sample_ns, tick_ns) - pretrigger_ns

    def digitise(
        self,
        rows: int,
        row: np.ndarray,
        time_ns: np.ndarray,
        charge_adc: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Traces that hold the given pulses, each timed from the first sample of its row."""
        sign, adc_max = self.readout.sign, self.readout.adc_max
        nominal_adc = adc_max * (_BASELINE_SHARE if sign > 0 else 1 - _BASELINE_SHARE)
        traces = rng.standard_normal((rows, self.samples), np.float32)
        traces *= np.float32(self.noise_adc)
        pulses = photoelectron_pulses(self.sample_ns)
        _add_pulses(traces, row, time_ns / self.sample_ns, sign * charge_adc, pulses)
        traces += rng.normal(nominal_adc + self.offset_adc, _BASELINE_WANDER_ADC, (rows, 1)).astype(
            np.float32
        )
        return np.rint(traces, out=traces).clip(0, adc_max, out=traces).astype(self.dtype)
