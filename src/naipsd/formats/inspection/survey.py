"""What each channel of a run looks like, for someone who has yet to write its configuration.

The thresholds are choices. They only shape what `naipsd inspect` prints, and no analysis uses them.
"""

from dataclasses import dataclass, field

import numpy as np

from naipsd.core.hits import Hits
from naipsd.core.spread import robust_sigma
from naipsd.formats.addresses import pack_address, unpack_address

FLAGS = ("pileup", "out_of_range", "cfd_failed")

# The traces kept of each channel: enough for medians, in a few megabytes.
_MAX_KEPT_TRACES = 1000
_MIN_KEPT_TRACES = 8
_MAX_KEPT_SAMPLES = 1 << 19

_MAX_BASELINE_SAMPLES = 16
_MIN_DIGITISED_NOISE_ADC = 0.5  # rounding to whole counts can hide a smaller noise
_PULSE_THRESHOLD_SIGMAS = 6
_MIN_FRACTION_WITH_PULSE = 0.1
# A pulse starts where it first passes both of these.
_START_FRACTION_OF_THRESHOLD = 0.8
_START_FRACTION_OF_HEIGHT = 0.05
_DURATION_CHARGE_FRACTION = 0.8
_SLOW_NS = 150.0  # NaI:Tl takes about 400 ns to give 80% of its light, and an organic scintillator under 60


@dataclass(frozen=True)
class PulseShape:
    """A channel's typical trace. Without pulses above the noise, only the baseline and noise are known."""

    baseline_adc: float
    noise_adc: float
    polarity: str | None = None
    start_ns: float = np.nan
    height_adc: float = np.nan
    duration_ns: float = np.nan  # from the start to 80% of the charge
    quiet_ns: float = np.nan  # the length of baseline before nearly all pulses
    triggered: bool = True  # whether the pulses start at about one time


def _noise_adc(first_samples: np.ndarray) -> float:
    """The median scatter within a trace, added in quadrature to that of the baselines between traces."""
    degrees_lost = 1 if first_samples.shape[1] > 1 else 0
    fast_noise_adc = np.median(first_samples.std(axis=1, ddof=degrees_lost))
    baselines_adc = first_samples.mean(axis=1)
    slow_noise_adc = robust_sigma(baselines_adc)
    return float(np.hypot(fast_noise_adc, slow_noise_adc))


def _is_positive(signals: np.ndarray) -> bool:
    """Whether the larger pulses point upwards."""
    return bool(np.quantile(signals.max(axis=1), 0.9) >= np.quantile(-signals.min(axis=1), 0.9))


def pulse_shape(traces: np.ndarray, sample_ns: float) -> PulseShape:
    """The typical shape of traces of one length, a row each."""
    trace_samples = traces.shape[1]
    baseline_samples = max(1, min(trace_samples // 8, _MAX_BASELINE_SAMPLES))
    baselines_adc = traces[:, :baseline_samples].mean(axis=1, keepdims=True)
    baseline_adc = float(np.median(baselines_adc))
    noise_adc = _noise_adc(traces[:, :baseline_samples])

    signals = traces - baselines_adc
    is_positive = _is_positive(signals)
    if not is_positive:
        signals = -signals
    is_digitised = (traces == np.rint(traces)).all()
    min_noise_adc = _MIN_DIGITISED_NOISE_ADC if is_digitised else 0.0
    threshold_adc = _PULSE_THRESHOLD_SIGMAS * max(noise_adc, min_noise_adc)
    has_pulse = signals.max(axis=1) > threshold_adc
    if has_pulse.mean() < _MIN_FRACTION_WITH_PULSE:
        return PulseShape(baseline_adc, noise_adc)

    pulses = signals[has_pulse]
    heights_adc = pulses.max(axis=1)
    start_levels_adc = np.maximum(
        _START_FRACTION_OF_THRESHOLD * threshold_adc, _START_FRACTION_OF_HEIGHT * heights_adc
    )
    starts = np.argmax(pulses > start_levels_adc[:, None], axis=1)
    median_start = int(np.median(starts))
    earliest_start, lower_quartile, upper_quartile = np.quantile(starts, [0.05, 0.25, 0.75], method="lower")
    starts_agree = lower_quartile >= 0.95 * median_start
    quiet_samples = median_start if starts_agree else earliest_start

    running_charge = np.cumsum(pulses.mean(axis=0)[median_start:])
    duration_samples = int(np.argmax(running_charge >= _DURATION_CHARGE_FRACTION * running_charge.max())) + 1
    return PulseShape(
        baseline_adc=baseline_adc,
        noise_adc=noise_adc,
        polarity="positive" if is_positive else "negative",
        start_ns=median_start * sample_ns,
        height_adc=float(np.median(heights_adc)),
        duration_ns=duration_samples * sample_ns,
        quiet_ns=float(quiet_samples) * sample_ns,
        triggered=bool(upper_quartile - lower_quartile < trace_samples / 4),
    )


@dataclass
class ChannelSurvey:
    """One channel. Counts and ranges are of all its hits, and `traces` are the first few."""

    hits: int = 0
    flags: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FLAGS, 0))
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # by the column of `Hits`
    traces: list[np.ndarray] = field(default_factory=list)

    def add(self, hits: Hits) -> None:
        self.hits += len(hits)
        for flag in FLAGS:
            self.flags[flag] += int(getattr(hits, flag).sum())
        for column in ("timestamp_ns", "lengths", "samples"):
            self._widen_range(column, getattr(hits, column))
        self._keep_traces(hits)

    def _widen_range(self, column: str, values: np.ndarray) -> None:
        if len(values) == 0:
            return
        low = np.fmin.reduce(values).item()  # fmin and fmax ignore NaN
        high = np.fmax.reduce(values).item()
        known_low, known_high = self.ranges.get(column, (low, high))
        self.ranges[column] = (min(low, known_low), max(high, known_high))

    def _keep_traces(self, hits: Hits) -> None:
        longest = max(1, int(self.ranges["lengths"][1]))
        wanted = min(_MAX_KEPT_TRACES, _MIN_KEPT_TRACES + _MAX_KEPT_SAMPLES // longest)
        still_wanted = max(0, wanted - len(self.traces))
        for row in np.flatnonzero(hits.lengths)[:still_wanted]:
            trace = hits.waveform(row).astype(float)
            if np.isfinite(trace).all():
                self.traces.append(trace)

    @property
    def rate_hz(self) -> float | None:
        first_ns, last_ns = self.ranges["timestamp_ns"]
        if last_ns <= first_ns:
            return None
        return 1e9 * (self.hits - 1) / (last_ns - first_ns)

    def shape(self, sample_ns: float) -> PulseShape | None:
        """The shape of the traces of the commonest length, or None without traces."""
        if not self.traces:
            return None
        usual_length = np.bincount([len(trace) for trace in self.traces]).argmax()
        usual_traces = [trace for trace in self.traces if len(trace) == usual_length]
        return pulse_shape(np.array(usual_traces), sample_ns)


def add_hits(channels: dict[tuple[int, int], ChannelSurvey], hits: Hits) -> None:
    """Add a chunk to the surveys, which are by board and channel."""
    addresses = pack_address(hits.board, hits.channel)
    for address in np.unique(addresses).tolist():
        survey = channels.setdefault(unpack_address(address), ChannelSurvey())
        survey.add(hits[addresses == address])


def likely_role(shape: PulseShape | None) -> str:
    """A guess from the traces alone."""
    if shape is None:
        return "no trace: beam sync or monitor?"
    if shape.polarity is None:
        return "noise only"
    if not shape.triggered:
        return "pulses at any time: untriggered?"
    return "slow: crystal PMT?" if shape.duration_ns > _SLOW_NS else "fast: tagger?"
