"""What each channel of a run looks like, for someone who has yet to write its configuration."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from naipsd.core.hits import Hits
from naipsd.formats.order import natural_order

FLAGS = ("pileup", "out_of_range", "cfd_failed")
_KEPT_TRACES, _KEPT_SAMPLES = 1000, 1 << 19
_PULSE_SIGMAS = 6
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
    quiet_ns: float = np.nan  # the baseline before nearly all pulses
    triggered: bool = True  # whether they start at about one time


def pulse_shape(traces: np.ndarray, sample_ns: float) -> PulseShape:
    """From traces of one length, a row each."""
    quiet = max(1, min(traces.shape[1] // 8, 16))
    levels = traces[:, :quiet].mean(axis=1, keepdims=True)
    baseline = float(np.median(levels))
    noise = float(np.median(traces[:, :quiet].std(axis=1, ddof=min(1, quiet - 1))))
    wander = 1.4826 * float(np.median(np.abs(levels - baseline)))  # noise too slow to show in a few samples
    noise = float(np.hypot(noise, wander))
    signals = traces - levels
    rises = np.quantile(signals.max(axis=1), 0.9) >= np.quantile(-signals.min(axis=1), 0.9)
    signals = signals if rises else -signals
    heights = signals.max(axis=1)
    digitised = bool((traces == np.rint(traces)).all())
    threshold = _PULSE_SIGMAS * max(noise, 0.5 * digitised)
    pulsed = heights > threshold
    if pulsed.mean() < 0.1:
        return PulseShape(baseline, noise)
    signals, heights = signals[pulsed], heights[pulsed]
    starts = np.argmax(signals > np.maximum(0.8 * threshold, 0.05 * heights)[:, None], axis=1)
    start = int(np.median(starts))
    charge = np.cumsum(signals.mean(axis=0)[start:])
    duration = int(np.argmax(charge >= 0.8 * charge.max())) + 1
    polarity = "positive" if rises else "negative"
    earliest, early, late = np.quantile(starts, [0.05, 0.25, 0.75], method="lower")
    return PulseShape(
        baseline,
        noise,
        polarity,
        start * sample_ns,
        float(np.median(heights)),
        duration * sample_ns,
        quiet_ns=float(start if early >= 0.95 * start else earliest) * sample_ns,
        triggered=bool(late - early < traces.shape[1] / 4),
    )


@dataclass
class ChannelSurvey:
    """Counts and ranges are of all hits; `traces` are the first few."""

    hits: int = 0
    flags: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FLAGS, 0))
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    traces: list[np.ndarray] = field(default_factory=list)

    def add(self, hits: Hits) -> None:
        self.hits += len(hits)
        for flag in FLAGS:
            self.flags[flag] += int(getattr(hits, flag).sum())
        for name in ("timestamp_ns", "lengths", "samples"):
            values = getattr(hits, name)
            if len(values):
                low, high = np.fmin.reduce(values).item(), np.fmax.reduce(values).item()
                known = self.ranges.get(name, (low, high))
                self.ranges[name] = min(low, known[0]), max(high, known[1])
        room = min(_KEPT_TRACES, 8 + _KEPT_SAMPLES // max(1, int(self.ranges["lengths"][1]))) - len(
            self.traces
        )
        traces = (hits.waveform(row).astype(float) for row in np.flatnonzero(hits.lengths)[: max(0, room)])
        self.traces += [trace for trace in traces if np.isfinite(trace).all()]

    @property
    def rate_hz(self) -> float | None:
        first_ns, last_ns = self.ranges["timestamp_ns"]
        return 1e9 * (self.hits - 1) / (last_ns - first_ns) if last_ns > first_ns else None

    def shape(self, sample_ns: float) -> PulseShape | None:
        """Of the traces of the commonest length; None without traces."""
        if not self.traces:
            return None
        usual = np.bincount([len(trace) for trace in self.traces]).argmax()
        return pulse_shape(np.array([trace for trace in self.traces if len(trace) == usual]), sample_ns)


def add_hits(channels: dict[tuple[int, int], ChannelSurvey], hits: Hits) -> None:
    """Add a chunk to the surveys by board and channel."""
    keys = hits.board.astype(np.int64) << 16 | hits.channel
    for key in np.unique(keys).tolist():
        channels.setdefault(divmod(key, 1 << 16), ChannelSurvey()).add(hits[keys == key])


def likely_role(shape: PulseShape | None) -> str:
    """A guess from the traces alone."""
    if shape is None:
        return "no trace: beam sync or monitor?"
    if shape.polarity is None:
        return "noise only"
    if not shape.triggered:
        return "pulses at any time: untriggered?"
    return "slow: crystal PMT?" if shape.duration_ns > _SLOW_NS else "fast: tagger?"


def _run_name(path: Path, numbered_parts: bool) -> str:
    """The name with the numbers of the module, the channel and the part masked."""
    stem = re.sub(r"(?i)((?<![a-z])(?:m|mod|module|board_?|wave_?|ch))[0-9]+", r"\1#", path.stem)
    stem = re.sub(r"(?i)(?<![a-z])TR_[01]_[0-3]", "wave_#", stem)  # an x742's triggers
    return str(path.parent / (re.sub(r"([-_.]|part)[0-9]+$", r"\1#", stem) if numbered_parts else stem))


def group_into_runs(formats: dict[Path, str | None], parts: bool = True) -> list[list[Path]]:
    """Files that by their names are of one run. A file of no format may be the rest of a cut record."""
    runs: list[list[Path]] = []
    for path in natural_order(formats):
        for run in reversed(runs):
            first, name = run[0], formats[run[0]]
            # CoMPASS and ROOT leave the first part unnumbered, and a number at the end of that is the run's.
            numbered = (parts and name not in ("compass", "root")) or formats[path] is None
            own, theirs = _run_name(path, numbered), _run_name(first, numbered)
            later_part = re.fullmatch(re.escape(_run_name(first, False)) + "_[0-9]+", _run_name(path, False))
            if (
                name
                and formats[path] in (name, None)
                and path.suffix == first.suffix
                and (own == theirs or (parts and later_part))
            ):
                run.append(path)
                break
        else:
            runs.append([path])
    return runs
