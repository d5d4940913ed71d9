"""One PMT's sample of traces, checked against its settings, with the baseline taken off."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.errors import InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import Readout
from naipsd.settings.setup import CrystalPmt, Digitiser

_ROUNDING_NOISE_ADC = 12**-0.5  # the standard deviation of a uniform distribution one count wide
# The rest are choices.
_FLOAT_NOISE_FRACTION = 1e-4  # of the median height; it stands in for that where samples are not whole
_PULSE_SIGMA = 5.0  # a sample this many noise widths high is light
_WRONG_POLARITY_FACTOR = 1.3  # noise alone reaches equally far both ways
_RISE_FRACTION = 0.3  # of a pulse's height; it gives a rough start
_START_FRACTION = 0.02  # of a pulse's height; the lowest level that counts as its start
_MIN_UNCLIPPED_FRACTION = 0.05


@dataclass(frozen=True)
class Channel:
    """The traces of one PMT."""

    readout: Readout
    events: np.ndarray  # the rows of the sample in which it has a trace
    signal: np.ndarray  # float32, pointing up from zero; zero past each trace's end
    length: np.ndarray
    noise_adc: float
    threshold_noise_adc: float  # the same, but above zero even for traces without noise
    step_adc: float  # 1 if the samples are whole numbers, else 0
    start: int  # the sample at which most pulses begin
    recorded_samples: int  # after that
    unclipped: np.ndarray  # whether each trace stays off the ADC's rail; all, if nearly none does


def _key(name: str, pmt: CrystalPmt, setting: str) -> str:
    """The key that a PMT's readout setting came from."""
    return f"channels.crystal.{name}.{setting}" if getattr(pmt, setting) else f"digitiser.{setting}"


def _check_range(raw: np.ndarray, readout: Readout, name: str, pmt: CrystalPmt) -> None:
    if not np.isfinite(raw).all():
        raise InputError(f"channels.crystal.{name}: its traces hold samples that are not finite numbers")
    if raw.dtype.kind == "f":  # these have been corrected by their board, and may pass the rail
        return
    highest = int(raw.max())
    if highest > readout.adc_max:
        raise InputError(
            f"{_key(name, pmt, 'adc_bits')}: is {readout.adc_max.bit_length()}, but {name} has a sample of "
            f"{highest}, which needs {highest.bit_length()} bits"
        )


def mean_excursions(traces: np.ndarray) -> tuple[float, float]:
    """How far a trace reaches above its median, and how far below it, on average."""
    level = np.median(traces, axis=1)
    up = np.mean(traces.max(axis=1) - level)
    down = np.mean(level - traces.min(axis=1))
    return up, down


def _check_polarity(signal: np.ndarray, readout: Readout, name: str, pmt: CrystalPmt) -> None:
    up, down = mean_excursions(signal)
    if down > _WRONG_POLARITY_FACTOR * up:
        given = "positive" if readout.sign > 0 else "negative"
        seen = "negative" if readout.sign > 0 else "positive"
        raise InputError(f"{_key(name, pmt, 'polarity')}: is {given}, but the pulses of {name} are {seen}")


def _pooled_noise(baselines: np.ndarray) -> float:
    """The pooled standard deviation of the traces without a pulse (docs/photoelectron.md, equation 1)."""
    if baselines.shape[1] < 2:
        return 0.0
    variance = baselines.var(axis=1, ddof=1, dtype=float)
    highest = baselines.max(axis=1) - baselines.mean(axis=1, dtype=float)
    # Few samples make the median variance fall short of the mean, hence the second pass.
    noise = np.sqrt(np.median(variance))
    for _ in range(2):
        without_pulse = highest <= max(_PULSE_SIGMA * noise, np.median(highest))
        noise = np.sqrt(variance[without_pulse].mean())
    return float(noise)


def _first_samples_of_light(signal: np.ndarray, baseline_samples: int, min_noise_adc: float) -> np.ndarray:
    """The first sample above the noise in the brighter traces, found without trusting the pretrigger."""
    signal = signal - np.median(signal[:, :3], axis=1, keepdims=True)
    height = signal.max(axis=1)
    brighter = height >= np.median(height)
    signal = signal[brighter]
    height = height[brighter]

    rough_starts = np.argmax(signal >= _RISE_FRACTION * height[:, None], axis=1)
    surely_quiet = min(int(np.quantile(rough_starts, 0.25)) // 2, baseline_samples)
    baselines = signal[:, : max(surely_quiet, 3)]
    noise_adc = max(_pooled_noise(baselines), min_noise_adc)
    level = np.maximum(_PULSE_SIGMA * noise_adc, _START_FRACTION * height)
    shows_light = signal - baselines.mean(axis=1, keepdims=True) > level[:, None]
    return np.argmax(shows_light, axis=1)[shows_light.any(axis=1)]


def _pulse_starts(signal: np.ndarray, baseline_samples: int, min_noise_adc: float) -> np.ndarray:
    starts = _first_samples_of_light(signal, baseline_samples, min_noise_adc)
    if len(starts) >= max(len(signal) / 4, 1):
        return starts
    # At a very low gain no single sample stands out, but the mean of many traces does.
    mean_trace = (signal - signal[:, :3].mean(axis=1, keepdims=True)).mean(axis=0, keepdims=True)
    noise_of_mean_adc = _pooled_noise(signal[:, :3]) / np.sqrt(len(signal))
    start_of_mean = _first_samples_of_light(mean_trace, baseline_samples, noise_of_mean_adc)
    return np.repeat(start_of_mean, len(signal)) if len(start_of_mean) else starts


def _check_pretrigger(
    starts: np.ndarray, readout: Readout, name: str, pmt: CrystalPmt, sample_ns: float
) -> None:
    given = f"{_key(name, pmt, 'pretrigger_ns')}: is {readout.pretrigger_ns:g} ns"
    early_start = np.quantile(starts, 0.25)
    if early_start < readout.baseline_samples:
        raise InputError(
            f"{given}, but the pulses of {name} start about {early_start * sample_ns:.0f} ns into its "
            "traces, inside the baseline; set it to that, and check digitiser.sample_ns"
        )
    if readout.baseline_samples < 2:
        raise InputError(
            f"{given}, too short to give a baseline and its noise; the pulses of {name} start about "
            f"{int(np.median(starts)) * sample_ns:.0f} ns into its traces"
        )


def _unclipped(raw: np.ndarray, readout: Readout) -> np.ndarray:
    rail = readout.adc_max if readout.sign > 0 else 0
    unclipped = (raw != rail).all(axis=1)
    if unclipped.mean() < _MIN_UNCLIPPED_FRACTION:
        return np.ones_like(unclipped)
    return unclipped


def channel_of(traces: Traces, index: int, name: str, pmt: CrystalPmt, digitiser: Digitiser) -> Channel:
    """The traces of the PMT at `index`. A setting that they contradict is refused by name."""
    readout = Readout.of(pmt, digitiser)
    where = f"channels.crystal.{name}: board {pmt.board}, channel {pmt.channel}"
    events = np.flatnonzero(traces.length[:, index] > 0)
    if not len(events):
        raise InputError(f"{where} has no traces")
    length = traces.length[events, index]
    raw = traces.raw[events, index, : length.max()]
    past_end = np.arange(raw.shape[1]) >= length[:, None]
    raw = np.where(past_end, raw[:, :1], raw)
    _check_range(raw, readout, name, pmt)
    signal = readout.sign * (raw.astype(np.float32) - raw[:, :1].astype(np.float32))
    _check_polarity(signal, readout, name, pmt)

    is_whole = raw.dtype.kind != "f" or np.array_equal(raw, np.round(raw))
    if is_whole:
        min_noise_adc = _ROUNDING_NOISE_ADC
    else:
        min_noise_adc = _FLOAT_NOISE_FRACTION * float(np.median(signal.max(axis=1)))
    starts = _pulse_starts(signal, readout.baseline_samples, min_noise_adc)
    if len(starts) < max(len(events) / 20, 1):
        raise InputError(f"{where} shows no pulses that rise from a baseline")
    _check_pretrigger(starts, readout, name, pmt, digitiser.sample_ns)
    start = int(np.median(starts))

    baselines = signal[:, : readout.baseline_samples]
    noise_adc = _pooled_noise(baselines)
    threshold_noise_adc = max(noise_adc, min_noise_adc)
    light_level = np.median(baselines, axis=1, keepdims=True) + _PULSE_SIGMA * threshold_noise_adc
    signal -= baselines.mean(axis=1, keepdims=True, where=baselines <= light_level)
    signal[past_end] = 0
    return Channel(
        readout=readout,
        events=events,
        signal=signal,
        length=length,
        noise_adc=noise_adc,
        threshold_noise_adc=threshold_noise_adc,
        step_adc=float(is_whole),
        start=start,
        recorded_samples=int(np.median(length)) - start,
        unclipped=_unclipped(raw, readout),
    )
