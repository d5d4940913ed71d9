"""Each PMT's gain and afterglow through a run, and how much of them is corrected for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from naipsd.calibration.gain.measurement import found_share, gains_from_line, size_of_pulses
from naipsd.calibration.stray_light.afterglow import prompt_events
from naipsd.calibration.stray_light.removal import Afterpulses
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.lone_pulses import LonePulses, find_lone_pulses
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.pulses import Integration

_MOST_STRETCHES, _PULSES_PER_STRETCH, _EVENTS_PER_STRETCH, _EARLY_PER_STRETCH = 100, 1000, 300, 30
_AFTERPULSE_PEAKS, _SPARSE_PE = 40_000, 200.0  # brighter events hide their early afterpulses
# Crowding and the reference's own error move a gain by about this much, so less is not corrected for.
_GAIN_SYSTEMATIC, _SIGNIFICANCE = 0.01, 2.5
_LEAST_LOG_EVIDENCE = 4.0  # for any change within a run
_NOTABLE_AFTERGLOW_PE = 0.02  # in one trace


@dataclass(frozen=True)
class Curve:
    """A quantity at the middles of stretches of a run. An unmeasured stretch is left out."""

    time_ns: list[int]
    measured: list[float]
    error: list[float]
    applied: list[float]  # what is corrected for: smoothed, and neutral unless the data insist

    def at(self, timestamp_ns: np.ndarray, neutral: float) -> np.ndarray:
        """On straight lines between the middles, which run on for half a stretch at each end."""
        if len(self.time_ns) < 2:
            return np.full(len(timestamp_ns), self.applied[0] if self.applied else neutral)
        times, values = np.array(self.time_ns) - self.time_ns[0], np.array(self.applied)
        ends = [1.5 * own[[0, -1]] - 0.5 * own[[1, -2]] for own in (times, values)]
        times, values = (np.r_[end[0], own, end[1]] for end, own in zip(ends, (times, values), strict=True))
        return np.interp(timestamp_ns - self.time_ns[0], times, values.clip(0))


@dataclass(frozen=True)
class RunConditions:
    """Lists are by PMT. `dataclasses.asdict` gives what `from_dict` takes."""

    names: list[str]
    span_ns: list[int]  # the first and the last event that was watched
    gain_from: str  # "photoelectrons", "line", or "" if it could not be measured
    gain: list[Curve]
    afterglow_hz: list[Curve]
    noise_adc: list[float]
    afterpulses: dict[str, Any] | None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunConditions":
        curves: dict[str, Any] = {
            key: [Curve(**own) for own in stored[key]] for key in ("gain", "afterglow_hz")
        }
        return cls(**stored | curves)

    def of_pmt(self, index: int, timestamp_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its gain and its afterglow."""
        return self.gain[index].at(timestamp_ns, 1.0), self.afterglow_hz[index].at(timestamp_ns, 0.0)

    def attached(self, traces: Traces, timestamp_ns: np.ndarray) -> Traces:
        by_pmt = [self.of_pmt(index, timestamp_ns) for index in range(len(self.names))]
        gain, afterglow_hz = (np.stack(own, axis=1) for own in zip(*by_pmt, strict=True))
        return replace(traces, gain=gain, afterglow_hz=afterglow_hz)

    def without_following_gain(self) -> "RunConditions":
        return replace(self, gain=[replace(own, applied=[1.0] * len(own.applied)) for own in self.gain])


def smoothed(time_ns: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The mean, its error, and the change about it: a drift and a random walk, given evidence of any."""
    weights = errors**-2
    mean = float(np.average(values, weights=weights))
    place = (time_ns - time_ns[0]) / max(time_ns[-1] - time_ns[0], 1)
    drift, walk = np.outer(place - 0.5, place - 0.5), np.minimum.outer(place, place)
    scales = [0.0, *np.geomspace(0.01, 1000, 16) * np.mean(errors**2)]
    fits = []
    for of_drift, of_walk in [(a, b) for b in scales for a in (b, 30 * b + scales[8] * (b > 0))] + [
        (a, 0) for a in scales
    ]:
        prior = of_drift * drift + of_walk * walk + scales[-1]
        covariance = prior + np.diag(errors**2)
        pull = np.linalg.solve(covariance, values - mean)
        fits.append((-((values - mean) @ pull + np.linalg.slogdet(covariance)[1]) / 2, prior @ pull))
    log_evidence, change = max(fits, key=lambda fit: fit[0])
    return mean, float(weights.sum() ** -0.5), change * (log_evidence > fits[0][0] + _LEAST_LOG_EVIDENCE)


def _stretches(time_ns: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Each event's stretch, of equally many events; and the stretches' middles."""
    count = int(np.clip(count, 1, min(_MOST_STRETCHES, len(time_ns))))
    stretch = np.argsort(np.argsort(time_ns, kind="stable")) * count // len(time_ns)
    after_ns = np.bincount(stretch, time_ns - time_ns.min()) / np.bincount(stretch)
    return stretch, time_ns.min() + after_ns.astype(np.int64)


def _gain_curve(time_ns: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Curve:
    known = np.isfinite(values) & (errors > 0)
    if not known.any():
        return Curve([], [], [], [])
    time_ns, values, errors = time_ns[known], values[known], errors[known]
    log_mean, error, change = smoothed(
        time_ns, np.log(values), np.full(len(values), np.median(errors / values))
    )
    # Faded in, so that two runs on either side of the limit are not set apart by it.
    limit = _SIGNIFICANCE * np.hypot(error, _GAIN_SYSTEMATIC)
    offset = log_mean * (1 - (limit / log_mean) ** 4) if abs(log_mean) > limit else 0.0
    return Curve(time_ns.tolist(), values.tolist(), errors.tolist(), np.exp(offset + change).tolist())


def _gain_of_pulses(time_ns: np.ndarray, lone: LonePulses, pmt: PmtResponse) -> Curve:
    stretch, middles_ns = _stretches(time_ns, len(lone.event) / _PULSES_PER_STRETCH)
    sizes = [
        size_of_pulses(lone.charge_pe[stretch[lone.event] == own], pmt) for own in range(len(middles_ns))
    ]
    return _gain_curve(middles_ns, *np.transpose(sizes) / (pmt.lone_size or 1.0))


def _afterglow(time_ns: np.ndarray, early: np.ndarray, watched_ns: np.ndarray, trace_ns: float) -> Curve:
    stretch, middles_ns = _stretches(time_ns, early.sum() / _EARLY_PER_STRETCH)
    counts, watched_s = np.bincount(stretch, early), 1e-9 * np.bincount(stretch, watched_ns)
    if not watched_s.all():
        return Curve([], [], [], [])
    rates_hz, errors_hz = counts / watched_s, np.sqrt(counts.mean() + 1) / watched_s
    mean_hz, error_hz, change_hz = smoothed(middles_ns, rates_hz, errors_hz)
    notable = (mean_hz - _SIGNIFICANCE * error_hz) * 1e-9 * trace_ns > _NOTABLE_AFTERGLOW_PE
    applied_hz = (mean_hz + change_hz).clip(0) * notable
    return Curve(middles_ns.tolist(), rates_hz.tolist(), errors_hz.tolist(), applied_hz.tolist())


def _joined(pieces: list[LonePulses]) -> LonePulses:
    firsts = np.cumsum([0, *(len(piece.early) for piece in pieces)])
    shifted = [
        replace(piece, event=piece.event + first) for piece, first in zip(pieces, firsts, strict=False)
    ]
    return LonePulses(*map(np.concatenate, zip(*(vars(piece).values() for piece in shifted), strict=True)))


def measure_conditions(
    chunks: Iterable[tuple[np.ndarray, Traces]], response: CrystalResponse
) -> RunConditions:
    """From the timestamps and traces of events that are spread over a run. There must be at least one."""
    from naipsd.pulses.photons import find_photons

    pmts, counted = response.pmts, response.counted
    columns, photons = [], list[Photons]()
    pulses: list[list[LonePulses]] = [[] for _ in pmts]
    for timestamp_ns, traces in chunks:
        measured = measure(traces, response, Integration())
        columns.append(
            (timestamp_ns, measured.charge_pe, np.where(traces.length > 0, measured.noise_adc, np.nan))
        )
        for index in range(len(pmts) if counted else 0):
            pulses[index].append(find_lone_pulses(traces, index, pmts, response.sample_ns))
        if counted and sum(len(own.count) for own in photons) < _AFTERPULSE_PEAKS:
            sparse = measured.charge_pe.sum(axis=1) < _SPARSE_PE
            timed = measured.baseline_adc[sparse], measured.first_sample_ns[sparse]
            photons.append(find_photons(traces[sparse], *timed, response, response.recorded_ns))
    time_ns, charge_pe, noise_adc = map(np.concatenate, zip(*columns, strict=True))
    lone = [_joined(own) for own in pulses if own]

    nothing = [Curve([], [], [], [])] * len(pmts)
    gain_from, gain = (
        "photoelectrons",
        [_gain_of_pulses(time_ns, *own) for own in zip(lone, pmts, strict=False)],
    )
    if not gain or not all(curve.time_ns for curve in gain):
        stretch, middles_ns = _stretches(time_ns, len(time_ns) / _EVENTS_PER_STRETCH)
        of_line = gains_from_line(charge_pe, stretch, len(middles_ns))
        gain_from, gain = "", nothing
        if of_line is not None:
            gain_from, gain = "line", [_gain_curve(middles_ns, *own) for own in of_line.transpose(2, 0, 1)]
    prompt = prompt_events(charge_pe.sum(axis=1))
    afterglow_hz = [
        _afterglow(
            time_ns[prompt],
            own.early[prompt],
            (own.early_ns * found_share(pmt, curve.at(time_ns, 1.0)))[prompt],
            response.recorded_ns,
        )
        for own, pmt, curve in zip(lone, pmts, gain, strict=False)
    ]
    afterpulses = None
    if photons:
        joined = Photons.concatenate(photons)
        first = joined[
            : int(np.searchsorted(joined.offsets, _AFTERPULSE_PEAKS))
        ]  # however the run is chunked
        afterpulses = Afterpulses.fit(first, response.recorded_ns)
    noise = [
        float(np.median(own[np.isfinite(own)])) if np.isfinite(own).any() else 0.0 for own in noise_adc.T
    ]
    names, span_ns = [pmt.name for pmt in pmts], [int(time_ns.min()), int(time_ns.max())]
    summary = afterpulses.summary() if afterpulses else None
    return RunConditions(names, span_ns, gain_from, gain, afterglow_hz or nothing, noise, summary)
