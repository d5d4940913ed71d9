"""The conditions of one run: each PMT's gain, afterglow and noise, and the afterpulses.

docs/conditions.md and docs/gain.md give the method.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from naipsd.calibration.gain.curves import (
    gain_curve_from_filtered,
    gain_curve_from_pulses,
    gain_curves_from_line,
)
from naipsd.calibration.gain.measurement import threshold_efficiency
from naipsd.calibration.stray_light.afterglow import afterglow_curve, prompt_events
from naipsd.calibration.stray_light.afterpulses import MAX_PEAKS, Afterpulses
from naipsd.calibration.time_curve import Curve
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.filtered_pulses import FilteredPulses, find_filtered_pulses
from naipsd.pulses.lone_pulses import LonePulses, find_lone_pulses
from naipsd.pulses.photons import find_photons
from naipsd.pulses.prepare import Measured, measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration

_MAX_PE_FOR_AFTERPULSES = 200.0  # a choice: brighter events hide their early afterpulses


@dataclass(frozen=True)
class Followed:
    """A factor on an untagged run's charges, from that run alone and pooled with its neighbours."""

    measured: float | None
    error: float | None
    pooled: float
    pooled_error: float


@dataclass(frozen=True)
class RunConditions:
    """Lists are by PMT. `dataclasses.asdict` gives what `from_dict` takes, and what is stored."""

    names: list[str]
    span_ns: list[int]  # the timestamps of the first and the last event that was used
    gain_from: str  # "photoelectrons", "line", "neighbours", or "" if it could not be measured
    gain: list[Curve]
    afterglow_hz: list[Curve]
    noise_adc: list[float]
    afterpulses: dict[str, Any] | None
    # Of untagged runs only; the last two need `search.line_kev`.
    mean_gain: Followed | None = None  # over the run and the PMTs
    light: Followed | None = None
    steady_line_kev: float | None = None  # what the line reads where the light is 1

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunConditions":
        fields = dict(stored)
        fields["gain"] = [Curve(**curve) for curve in stored["gain"]]
        fields["afterglow_hz"] = [Curve(**curve) for curve in stored["afterglow_hz"]]
        for name in ("mean_gain", "light"):
            if stored.get(name):
                fields[name] = Followed(**stored[name])
        return cls(**fields)

    @property
    def measured_afterglow_hz(self) -> float:
        """The mean over the run, of all PMTs together, whether or not it is enough to be corrected for."""
        return float(sum(np.mean(curve.measured) for curve in self.afterglow_hz if curve.measured))

    @property
    def applied_light(self) -> float:
        """What the energies are divided by. Counts of photoelectrons are not."""
        return self.light.pooled if self.light else 1.0

    @property
    def mean_log_gains(self) -> np.ndarray:
        """Each PMT's applied gain, as its mean logarithm over the run."""
        return np.array([np.mean(np.log(curve.applied or [1.0])) for curve in self.gain])

    def of_pmt(self, index: int, timestamp_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One PMT's applied gain and afterglow in Hz, at these times."""
        gain = self.gain[index].at(timestamp_ns, neutral=1.0)
        afterglow_hz = self.afterglow_hz[index].at(timestamp_ns, neutral=0.0)
        return gain, afterglow_hz

    def attached(self, traces: Traces, timestamp_ns: np.ndarray) -> Traces:
        """The traces, with the gain and the afterglow that each is to be corrected for."""
        gain = np.empty((len(timestamp_ns), len(self.names)))
        afterglow_hz = np.empty_like(gain)
        for index in range(len(self.names)):
            gain[:, index], afterglow_hz[:, index] = self.of_pmt(index, timestamp_ns)
        return replace(traces, gain=gain, afterglow_hz=afterglow_hz)

    def without_gain_correction(self) -> "RunConditions":
        curves = [replace(curve, applied=[1.0] * len(curve.applied)) for curve in self.gain]
        return replace(self, gain=curves)

    def without_afterglow_correction(self) -> "RunConditions":
        curves = [replace(curve, applied=[0.0] * len(curve.applied)) for curve in self.afterglow_hz]
        return replace(self, afterglow_hz=curves)


@dataclass(frozen=True)
class _RunSample:
    """What is kept of a run's events once their traces have been read."""

    time_ns: np.ndarray
    charge_pe: np.ndarray  # (events, PMTs)
    noise_adc: np.ndarray  # (events, PMTs); NaN where a PMT has no hit
    # These three lists are empty where photoelectrons are not counted.
    lone_pulses: list[LonePulses]  # by PMT
    filtered_pulses: list[FilteredPulses]  # by PMT; these also need the gain references
    faint_photons: list[Photons]  # by chunk, until there are enough to fit the afterpulses


def _photons_of_faint_events(traces: Traces, measured: Measured, response: CrystalResponse) -> Photons:
    faint = measured.charge_pe.sum(axis=1) < _MAX_PE_FOR_AFTERPULSES
    baseline_adc = measured.baseline_adc[faint]
    first_sample_ns = measured.first_sample_ns[faint]
    return find_photons(traces[faint], baseline_adc, first_sample_ns, response, response.recorded_ns)


def _read_sample(chunks: Iterable[tuple[np.ndarray, Traces]], response: CrystalResponse) -> _RunSample:
    times_ns = []
    charges_pe = []
    noises_adc = []
    lone_pulses: list[list[LonePulses]] = [[] for _ in response.pmts]
    filtered_pulses: list[list[FilteredPulses]] = [[] for _ in response.pmts]
    faint_photons: list[Photons] = []
    for timestamp_ns, traces in chunks:
        measured = measure(traces, response, Integration())
        times_ns.append(timestamp_ns)
        charges_pe.append(measured.charge_pe)
        noises_adc.append(np.where(traces.length > 0, measured.noise_adc, np.nan))
        if not response.counted:
            continue
        for index, pieces in enumerate(lone_pulses):
            pieces.append(find_lone_pulses(traces, index, response.pmts, response.sample_ns))
        for index, pmt in enumerate(response.pmts):
            if pmt.gain_reference:
                threshold_pe = pmt.gain_reference.threshold_pe
                found = find_filtered_pulses(traces, index, response.pmts, response.sample_ns, threshold_pe)
                filtered_pulses[index].append(found)
        if sum(len(photons.count) for photons in faint_photons) < MAX_PEAKS:
            faint_photons.append(_photons_of_faint_events(traces, measured, response))
    return _RunSample(
        time_ns=np.concatenate(times_ns),
        charge_pe=np.concatenate(charges_pe),
        noise_adc=np.concatenate(noises_adc),
        lone_pulses=[LonePulses.concatenate(pieces) for pieces in lone_pulses if pieces],
        filtered_pulses=[FilteredPulses.concatenate(pieces) for pieces in filtered_pulses if pieces],
        faint_photons=faint_photons,
    )


def _gains(sample: _RunSample, response: CrystalResponse) -> tuple[str, list[Curve]]:
    """What the gains could be measured from, and each PMT's curve."""
    if response.counted:
        curves = []
        for index, pmt in enumerate(response.pmts):
            if response.has_gain_references:
                curves.append(gain_curve_from_filtered(sample.time_ns, sample.filtered_pulses[index], pmt))
            else:
                curves.append(gain_curve_from_pulses(sample.time_ns, sample.lone_pulses[index], pmt))
        if all(curve.time_ns for curve in curves):
            return "photoelectrons", curves
    from_line = gain_curves_from_line(sample.time_ns, sample.charge_pe)
    if from_line is not None:
        return "line", from_line
    return "", [Curve.empty() for _ in response.pmts]


def _afterglows(sample: _RunSample, gains: list[Curve], response: CrystalResponse) -> list[Curve]:
    if not response.counted:
        return [Curve.empty() for _ in response.pmts]
    prompt = prompt_events(sample.charge_pe.sum(axis=1))
    time_ns = sample.time_ns[prompt]
    curves = []
    for lone, pmt, gain in zip(sample.lone_pulses, response.pmts, gains, strict=True):
        efficiency = threshold_efficiency(pmt, gain.at(time_ns, neutral=1.0))
        exposure_ns = lone.early_ns[prompt] * efficiency
        curves.append(afterglow_curve(time_ns, lone.early[prompt], exposure_ns, response.recorded_ns))
    return curves


def _afterpulse_summary(sample: _RunSample, response: CrystalResponse) -> dict[str, Any] | None:
    if not sample.faint_photons:
        return None
    photons = Photons.concatenate(sample.faint_photons)
    # Cut at a fixed number of peaks, so that the result does not depend on the size of the chunks.
    events = int(np.searchsorted(photons.offsets, MAX_PEAKS))
    afterpulses = Afterpulses.fit(photons[:events], response.recorded_ns)
    return afterpulses.summary() if afterpulses else None


def _median_noise_adc(noise_adc: np.ndarray) -> float:
    of_hits = noise_adc[np.isfinite(noise_adc)]
    return float(np.median(of_hits)) if len(of_hits) else 0.0


def measure_conditions(
    chunks: Iterable[tuple[np.ndarray, Traces]], response: CrystalResponse
) -> RunConditions:
    """Measures a run from chunks of timestamps and traces that are spread over it. There must be an event."""
    sample = _read_sample(chunks, response)
    gain_from, gains = _gains(sample, response)
    return RunConditions(
        names=[pmt.name for pmt in response.pmts],
        span_ns=[int(sample.time_ns.min()), int(sample.time_ns.max())],
        gain_from=gain_from,
        gain=gains,
        afterglow_hz=_afterglows(sample, gains, response),
        noise_adc=[_median_noise_adc(of_pmt) for of_pmt in sample.noise_adc.T],
        afterpulses=_afterpulse_summary(sample, response),
    )
