"""From photoelectrons to samples: the PMT's pulse, the cable, the baseline, noise and the ADC."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.response import Readout
from naipsd.settings.simulation import Electronics

# The numbers below are choices.
_ANODE_DECAY_NS = 2.6  # a fall from 90% to 10% in about 6 ns
_FILTER_SAMPLES = 0.6  # the anti-aliasing filter, as the width of a Gaussian
_PHASES = 64  # the pulse is tabulated for so many arrival times within a sample
_LEAD_SAMPLES = 3
_TAIL_DECAY_TIMES = 7
_DECAY_QUANTILES = 400
_BASELINE_FRACTION = 0.1  # of the ADC's range
_BASELINE_WANDER_ADC = 0.3


@cache
def photoelectron_pulses(sample_ns: float) -> np.ndarray:
    """Return pulses of area 1: an exponential decay convolved with the filter's Gaussian.

    The pulse of row `p` arrives `(p + 0.5) / _PHASES` samples after column `_LEAD_SAMPLES`.
    """
    # All times here are in samples.
    decay = _ANODE_DECAY_NS / sample_ns
    length = 2 * _LEAD_SAMPLES + int(np.ceil(_TAIL_DECAY_TIMES * decay))
    arrival = (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    time = np.arange(length) - _LEAD_SAMPLES - arrival
    # The convolution is a sum over equally likely delays of the exponential.
    delays = -decay * np.log((np.arange(_DECAY_QUANTILES) + 0.5) / _DECAY_QUANTILES)
    pulses = np.exp(-0.5 * ((time[:, :, None] - delays) / _FILTER_SAMPLES) ** 2).sum(axis=2)
    return (pulses / pulses.sum(axis=1, keepdims=True)).astype(np.float32)


def height_per_charge(sample_ns: float) -> float:
    """Return a photoelectron's highest sample over the sum of its samples, averaged over arrival times."""
    return float(photoelectron_pulses(sample_ns).max(axis=1).mean())


def mean_pulse(sample_ns: float) -> np.ndarray:
    """Return the mean of many photoelectrons that were lined up on their highest sample."""
    pulses = photoelectron_pulses(sample_ns).astype(float)
    peaks = pulses.argmax(axis=1)
    aligned = [np.roll(pulse, peaks.min() - peak) for pulse, peak in zip(pulses, peaks, strict=True)]
    mean = np.mean(aligned, axis=0)
    return mean / mean.sum()


def photoelectron_gains(count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Draw charges with a mean of 1, from the gamma (Polya) distribution."""
    return rng.gamma(spread**-2, spread**2, count)


def tick_of(time_ns: np.ndarray, sample_ns: float, tick_ns: float) -> np.ndarray:
    """Return a trigger's timestamp. A tick of several samples takes triggers from one sample before it."""
    early_ns = sample_ns if tick_ns > sample_ns else 0.0
    return np.floor((time_ns + early_ns) / tick_ns) * tick_ns


@kernel
def _add_pulses(
    traces: np.ndarray, row: np.ndarray, sample: np.ndarray, charge: np.ndarray, pulses: np.ndarray
) -> None:
    """Add a pulse of each `charge` to its `row` of `traces`, at a time that is given in samples."""
    for index in range(len(row)):
        whole = int(np.floor(sample[index]))
        phase = min(int((sample[index] - whole) * _PHASES), _PHASES - 1)
        first = whole - _LEAD_SAMPLES
        # Only the part of the pulse that lies within the trace is added.
        start = max(0, -first)
        stop = min(pulses.shape[1], traces.shape[1] - first)
        for column in range(start, stop):
            traces[row[index], first + column] += charge[index] * pulses[phase, column]


def _low_passed(traces: np.ndarray, decay_samples: float) -> np.ndarray:
    """Convolve each trace with an exponential decay of area 1."""
    from scipy.signal import lfilter

    kept = np.exp(-1 / decay_samples)  # from one sample to the next
    return lfilter([1 - kept], [1, -kept], traces)


def added_noise(
    flaws: Electronics, shape: tuple[int, int], sample_ns: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw the correlated noise, a first-order autoregressive process, and the pickup, in ADC counts."""
    noise_adc = np.zeros(shape, np.float32)
    if flaws.correlated_noise_adc:
        correlation = np.exp(-sample_ns / flaws.correlation_ns)
        steps = rng.standard_normal(shape)
        steps[:, 1:] *= np.sqrt(1 - correlation**2)  # the first sample has the whole variance
        unit_noise = _low_passed(steps, flaws.correlation_ns / sample_ns) / (1 - correlation)
        noise_adc += flaws.correlated_noise_adc * unit_noise
    if flaws.pickup_adc:
        cycles = 1e-3 * flaws.pickup_mhz * sample_ns * np.arange(shape[1])
        noise_adc += flaws.pickup_adc * np.sin(2 * np.pi * (cycles + rng.random((shape[0], 1))))
    return noise_adc


@dataclass(frozen=True)
class DigitiserInput:
    """One input of the digitiser."""

    readout: Readout
    sample_ns: float
    samples: int
    noise_adc: float
    offset_adc: float  # of its baseline from the nominal one
    flaws: Electronics = field(default_factory=Electronics)

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(np.uint16, np.min_scalar_type(self.readout.adc_max))

    def trace_start_ns(self, trigger_ns: np.ndarray, tick_ns: float) -> np.ndarray:
        """A trace is locked to the clock tick in which its trigger falls."""
        pretrigger_ns = round(self.readout.pretrigger_ns / self.sample_ns) * self.sample_ns
        return tick_of(trigger_ns, self.sample_ns, tick_ns) - pretrigger_ns

    def _add_signal(
        self, traces: np.ndarray, row: np.ndarray, time_ns: np.ndarray, charge_adc: np.ndarray
    ) -> None:
        """Add the pulses as they reach the digitiser."""
        flaws = self.flaws
        is_filtered = flaws.undershoot_fraction or flaws.coupling_ns
        signal = np.zeros_like(traces) if is_filtered else traces
        pulses = photoelectron_pulses(self.sample_ns)
        _add_pulses(signal, row, time_ns / self.sample_ns, charge_adc, pulses)
        if flaws.reflection_fraction:
            echo_ns = time_ns + flaws.reflection_ns
            _add_pulses(signal, row, echo_ns / self.sample_ns, flaws.reflection_fraction * charge_adc, pulses)
        if flaws.undershoot_fraction:
            signal -= flaws.undershoot_fraction * _low_passed(signal, flaws.undershoot_ns / self.sample_ns)
        if flaws.coupling_ns:
            signal -= _low_passed(signal, flaws.coupling_ns / self.sample_ns)
        if is_filtered:
            traces += signal

    def digitise(
        self,
        rows: int,
        row: np.ndarray,
        time_ns: np.ndarray,
        charge_adc: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return `rows` traces that hold the given pulses, each timed from the first sample of its `row`."""
        sign = self.readout.sign
        adc_max = self.readout.adc_max
        traces = rng.standard_normal((rows, self.samples), np.float32)
        traces *= np.float32(self.noise_adc)
        if self.flaws.correlated_noise_adc or self.flaws.pickup_adc:
            traces += added_noise(self.flaws, traces.shape, self.sample_ns, rng)
        self._add_signal(traces, row, time_ns, sign * charge_adc)

        nominal_adc = adc_max * (_BASELINE_FRACTION if sign > 0 else 1 - _BASELINE_FRACTION)
        baseline_adc = rng.normal(nominal_adc + self.offset_adc, _BASELINE_WANDER_ADC, (rows, 1))
        traces += baseline_adc.astype(np.float32)
        np.rint(traces, out=traces)
        np.clip(traces, 0, adc_max, out=traces)
        return traces.astype(self.dtype)
