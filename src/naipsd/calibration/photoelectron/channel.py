"""One PMT's sample of traces, checked against its settings, with the baseline taken off."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.errors import InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import Readout
from naipsd.settings.setup import CrystalPmt, Digitiser

_ROUNDING_NOISE_ADC = 12**-0.5
_PULSE_SIGMA = 5.0


@dataclass(frozen=True)
class Channel:
    """The traces of one PMT."""

    readout: Readout
    events: np.ndarray  # the rows of the sample in which it has a trace
    signal: np.ndarray  # float32, pointing up from zero; zero past each trace's end
    length: np.ndarray
    noise_adc: float
    least_noise_adc: float  # above zero, for thresholds on traces without noise
    step_adc: float
    start: int  # the sample at which most pulses begin
    recorded_samples: int  # after that
    unclipped: np.ndarray  # whether each trace stays off the ADC's rail; all, if nearly none does


def _key(name: str, pmt: CrystalPmt, setting: str) -> str:
    """The key that a PMT's readout setting came from."""
    return f"channels.crystal.{name}.{setting}" if getattr(pmt, setting) else f"digitiser.{setting}"


def _check_range(raw: np.ndarray, readout: Readout, name: str, pmt: CrystalPmt) -> None:
    if not np.isfinite(raw).all():
        raise InputError(f"channels.crystal.{name}: its traces hold samples that are not finite numbers")
    # Float samples have been corrected by their board, and may pass the rail.
    if raw.dtype.kind != "f" and (highest := int(raw.max())) > readout.adc_max:
        raise InputError(
            f"{_key(name, pmt, 'adc_bits')}: is {readout.adc_max.bit_length()}, but {name} has a sample of "
            f"{highest}, which needs {highest.bit_length()} bits"
        )


def _check_polarity(signal: np.ndarray, readout: Readout, name: str, pmt: CrystalPmt) -> None:
    level = np.median(signal, axis=1)
    along, against = np.mean(signal.max(axis=1) - level), np.mean(level - signal.min(axis=1))
    if against > 1.3 * along:
        given, seen = ("positive", "negative")[:: readout.sign]
        raise InputError(f"{_key(name, pmt, 'polarity')}: is {given}, but the pulses of {name} are {seen}")


def _pooled_noise(baselines: np.ndarray) -> float:
    """The standard deviation about each trace's own mean, over the traces without a stray pulse."""
    if baselines.shape[1] < 2:
        return 0.0
    variance = baselines.var(axis=1, ddof=1, dtype=float)
    highest = baselines.max(axis=1) - baselines.mean(axis=1, dtype=float)
    # Few samples make the median variance fall short of the mean, hence the second pass.
    noise = np.sqrt(np.median(variance))
    for _ in range(2):
        noise = np.sqrt(variance[highest <= max(_PULSE_SIGMA * noise, np.median(highest))].mean())
    return float(noise)


def _pulse_starts(signal: np.ndarray, quiet: int, least_noise_adc: float) -> np.ndarray:
    """The first sample above the noise in the brighter traces, found without trusting the pretrigger."""
    rise = signal - np.median(signal[:, :3], axis=1, keepdims=True)
    height = rise.max(axis=1)
    rise, height = rise[height >= np.median(height)], height[height >= np.median(height)]
    early = np.quantile(np.argmax(rise >= 0.3 * height[:, None], axis=1), 0.25)
    before = rise[:, : max(min(int(early) // 2, quiet), 3)]
    level = np.maximum(_PULSE_SIGMA * max(_pooled_noise(before), least_noise_adc), 0.02 * height)
    lit = rise - before.mean(axis=1, keepdims=True) > level[:, None]
    return np.argmax(lit, axis=1)[lit.any(axis=1)]


def channel_of(traces: Traces, index: int, name: str, pmt: CrystalPmt, digitiser: Digitiser) -> Channel:
    readout = Readout.of(pmt, digitiser)
    events = np.flatnonzero(traces.length[:, index] > 0)
    if not len(events):
        raise InputError(f"channels.crystal.{name}: board {pmt.board}, channel {pmt.channel} has no traces")
    length = traces.length[events, index]
    raw = traces.raw[events, index, : length.max()]
    unused = np.arange(raw.shape[1]) >= length[:, None]
    raw = np.where(unused, raw[:, :1], raw)
    _check_range(raw, readout, name, pmt)
    signal = readout.sign * (raw.astype(np.float32) - raw[:, :1].astype(np.float32))
    _check_polarity(signal, readout, name, pmt)

    step_adc = float(raw.dtype.kind != "f" or np.array_equal(raw, np.round(raw)))
    least_noise = _ROUNDING_NOISE_ADC if step_adc else 1e-4 * float(np.median(signal.max(axis=1)))
    quiet = readout.baseline_samples
    starts = _pulse_starts(signal, quiet, least_noise)
    if len(starts) < max(len(events) / 4, 1):
        # At a very low gain no single sample stands out, but the mean of many traces does.
        mean = (signal - signal[:, :3].mean(axis=1, keepdims=True)).mean(axis=0, keepdims=True)
        of_mean = _pulse_starts(mean, quiet, _pooled_noise(signal[:, :3]) / np.sqrt(len(events)))
        starts = np.repeat(of_mean, len(events)) if len(of_mean) else starts
    if len(starts) < max(len(events) / 20, 1):
        raise InputError(
            f"channels.crystal.{name}: board {pmt.board}, channel {pmt.channel} shows no pulses that rise "
            "from a baseline"
        )
    start = int(np.median(starts))
    given = f"{_key(name, pmt, 'pretrigger_ns')}: is {readout.pretrigger_ns:g} ns"
    if (early := np.quantile(starts, 0.25)) < quiet:
        raise InputError(
            f"{given}, but the pulses of {name} start about {early * digitiser.sample_ns:.0f} ns into its "
            "traces, inside the baseline; set it to that, and check digitiser.sample_ns"
        )
    if quiet < 2:
        raise InputError(
            f"{given}, too short to give a baseline and its noise; the pulses of {name} start about "
            f"{start * digitiser.sample_ns:.0f} ns into its traces"
        )
    noise = _pooled_noise(signal[:, :quiet])
    least_noise = max(noise, least_noise)
    baselines = signal[:, :quiet]
    calm = baselines <= np.median(baselines, axis=1, keepdims=True) + _PULSE_SIGMA * least_noise
    signal -= baselines.mean(axis=1, keepdims=True, where=calm)
    signal[unused] = 0
    recorded = int(np.median(length)) - start
    unclipped = (raw != (readout.adc_max if readout.sign > 0 else 0)).all(axis=1)
    unclipped |= unclipped.mean() < 0.05
    return Channel(readout, events, signal, length, noise, least_noise, step_adc, start, recorded, unclipped)
