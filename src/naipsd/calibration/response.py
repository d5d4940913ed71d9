"""Measuring the crystal's PMTs on a sample of its events: noise, photoelectron, delay and recorded time."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from naipsd.calibration.photoelectron import (
    Photoelectron,
    UnresolvedError,
    assumed_photoelectron,
    measure_photoelectron,
)
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.settings.setup import CrystalPmt, Digitiser

_MOST_SAMPLES = 20_000_000  # of one PMT; bounds the memory whatever the trace length
_ROUNDING_NOISE_ADC = 12**-0.5
_PULSE_SIGMA = 5.0
# PMTs are timed by when this share of the charge in the gate has come, which does not depend on their gains.
_TIMING_SHARE, _TIMING_LEAD_NS, _TIMING_GATE_NS = 0.05, 200.0, 400.0
_FEWEST_TIMED_EVENTS, _WORST_DELAY_ERROR_NS = 20, 2.0
_WIDEST_PHOTOELECTRON_SAMPLES = 1000


@dataclass(frozen=True)
class _Channel:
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


def _channel(traces: Traces, index: int, name: str, pmt: CrystalPmt, digitiser: Digitiser) -> _Channel:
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
    return _Channel(readout, events, signal, length, noise, least_noise, step_adc, start, recorded)


def _photoelectron(channel: _Channel, name: str, pmt: CrystalPmt, sample_ns: float) -> Photoelectron:
    key = f"channels.crystal.{name}"
    height, charge = pmt.photoelectron_height_adc, pmt.photoelectron_charge_adc
    if height and charge:
        if not height <= charge <= _WIDEST_PHOTOELECTRON_SAMPLES * height:
            raise InputError(
                f"{key}.photoelectron_charge_adc: is {charge:g}, but a sum of samples is from 1 to "
                f"{_WIDEST_PHOTOELECTRON_SAMPLES} times photoelectron_height_adc, which is {height:g}"
            )
        return assumed_photoelectron(height, charge)
    quiet = channel.readout.baseline_samples
    try:
        found = measure_photoelectron(
            channel.signal, channel.length, quiet, channel.least_noise_adc, sample_ns, channel.step_adc
        )
    except UnresolvedError as reason:
        raise InputError(
            f"{key}: no single photoelectron can be resolved in {len(channel.events)} traces: {reason}. Give "
            f"both {key}.photoelectron_height_adc and {key}.photoelectron_charge_adc"
        ) from reason
    for problem in found.details["problems"]:
        warnings.warn(
            f"{key}: the single-photoelectron fit is poor: {problem}. Its {found.charge_adc:.4g} ADC counts "
            "set the light yield and the match of the PMTs' gains; photoelectron_charge_adc overrides them",
            DataWarning,
            stacklevel=3,
        )
    return replace(found, height_adc=height or found.height_adc, charge_adc=charge or found.charge_adc)


def _light_times(channel: _Channel, events: np.ndarray, sample_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """When the first share of each event's charge has come, after its first sample; and that charge."""
    # From where the pulses are seen to start, which a pretrigger left at its default does not say.
    first = max(channel.start - round(_TIMING_LEAD_NS / sample_ns), 0)
    stop = channel.start + round(_TIMING_GATE_NS / sample_ns)
    signal = channel.signal[np.searchsorted(channel.events, events), first:stop]
    gathered = np.cumsum(signal, axis=1, dtype=float)
    level = _TIMING_SHARE * gathered[:, -1]
    # Counting the samples below the level finds the crossing, and is not misled by noise before it.
    after = np.minimum(np.sum(gathered < level[:, None], axis=1), gathered.shape[1] - 1)
    rows = np.arange(len(events))
    overshoot = (gathered[rows, after] - level) / np.maximum(signal[rows, after], channel.least_noise_adc)
    return (first + after - np.clip(overshoot, 0, 1)) * sample_ns, gathered[:, -1]


def _lag_ns(traces: Traces, channels: list[_Channel], sample_ns: float) -> tuple[float, float] | None:
    """How much later the second PMT is, and the error of that, from the brighter events that both saw."""
    events = np.intersect1d(channels[0].events, channels[1].events)
    (first, first_charge), (second, second_charge) = (
        _light_times(one, events, sample_ns) for one in channels
    )
    lags = second - first + traces.start_ns[events, 1] - traces.start_ns[events, 0]
    lags = lags[np.argsort(-np.maximum(first_charge, 0) * np.maximum(second_charge, 0), kind="stable")]
    estimates = []
    for brightest in (lags[: len(lags) // share] for share in (1, 2, 4)):
        if len(brightest) >= _FEWEST_TIMED_EVENTS:
            low, median, high = np.quantile(brightest, [0.25, 0.5, 0.75])
            estimates.append((0.93 * float(high - low) / len(brightest) ** 0.5, float(median)))
    if not estimates or min(estimates)[0] > max(_WORST_DELAY_ERROR_NS, abs(min(estimates)[1]) / 3):
        return None
    return min(estimates)[::-1]


def _delays_ns(
    traces: Traces, channels: list[_Channel], pmts: dict[str, CrystalPmt], sample_ns: float
) -> list[tuple[float, float | None]]:
    """Each PMT's delay, with its error if it was measured. They count from a given one, or from the first."""
    given = [pmt.delay_ns for pmt in pmts.values()]
    if len(given) == 1 or None not in given:
        return [(delay or 0.0, None) for delay in given]
    measured = _lag_ns(traces, channels, sample_ns)
    if measured is None:
        warnings.warn(
            f"too few bright events show in both {' and '.join(pmts)} to measure the cable delay between "
            "them, so it is taken as zero; set delay_ns for both under channels.crystal",
            DataWarning,
            stacklevel=3,
        )
    lag, error = measured or (0.0, None)
    if given[1] is not None:
        return [(given[1] - lag, error), (given[1], None)]
    return [(given[0] or 0.0, None), ((given[0] or 0.0) + lag, error)]


def measure_response(
    traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> tuple[CrystalResponse, dict[str, Any]]:
    """The response, and for each PMT by name what the report shows of its measurement.

    `traces` is a sample of crystal events of any kind, with the PMTs in the order of their names.
    """
    pmts = dict(sorted(pmts.items()))
    traces = traces[:: 1 + len(traces) * traces.raw.shape[2] // _MOST_SAMPLES]
    sample_ns = digitiser.sample_ns
    channels = [_channel(traces, index, *named, digitiser) for index, named in enumerate(pmts.items())]
    found = [
        _photoelectron(one, *named, sample_ns) for one, named in zip(channels, pmts.items(), strict=True)
    ]
    delays = _delays_ns(traces, channels, pmts, sample_ns)
    responses, details = [], {}
    for name, channel, single, (delay_ns, delay_error_ns) in zip(pmts, channels, found, delays, strict=True):
        values = {
            "noise_adc": channel.noise_adc,
            "delay_ns": delay_ns,
            "height_adc": single.height_adc,
            "charge_adc": single.charge_adc,
            "charge_spread": single.charge_spread,
        }
        responses.append(PmtResponse(name, channel.readout, **values, shape=tuple(single.shape.tolist())))
        health = {"healthy": not single.details.get("problems"), "delay_error_ns": delay_error_ns}
        details[name] = values | single.details | health
    recorded_ns = min(channel.recorded_samples for channel in channels) * sample_ns
    return CrystalResponse(sample_ns, recorded_ns, tuple(responses)), details
