"""Whether the classes differ in what is not pulse shape, and traces in which they no longer do.

The method is in docs/conditions.md, "Unlike runs".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from naipsd.calibration.gain.measurement import size_of_pulses, threshold_efficiency
from naipsd.calibration.stray_light.afterglow import prompt_events
from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.checks import Check
from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulses import LonePulses, find_lone_pulses
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.pulses import Integration

# Differences smaller than these move no AUC by a hundredth.
_MIN_AFTERGLOW_PE = 0.03  # stray photoelectrons in a trace
_MIN_NOISE_FRACTION = 0.03
_MIN_GAIN_FRACTION = 0.04

# The next five are choices.
_MIN_AUC_FROM_HALF = 0.2  # a baseline or a pulse's position counts if it alone separates the classes so well
_MIN_SHIFT_SAMPLES = 3  # a position must also differ by this much, since a pulse's shape moves it
_MAX_NOISE_OVER_MEDIAN = 1.6  # a noisier pretrigger is taken to hold a stray pulse
_COMMON_CHARGE_QUANTILES = (0.3, 0.95)  # leave out the faint pulses, whose trigger walks most, and outliers
_MIN_CHARGE_SPREAD = 0.05  # keeps the gamma distribution of an added photoelectron's charge defined

# For a Gaussian, the median's error is 1.2533 sigma over √events, and the interquartile range is 1.349 sigma.
_MEDIAN_ERROR_PER_IQR = 1.2533 / 1.349
_ROUNDING_VARIANCE = 1 / 12  # of rounding to whole ADC counts
_UNITS = {
    "afterglow": "kHz",
    "noise": "ADC counts",
    "gain": "",
    "baseline": "ADC counts",
    "trace position": "ns",
}


@dataclass(frozen=True)
class Difference:
    """One condition of one PMT, in each class."""

    cause: str  # a key of _UNITS
    pmt: int
    electron: float
    nuclear: float
    error: float  # of their difference
    notable: bool  # whether the difference is large enough to matter, whatever its error

    @property
    def signed_pull(self) -> float:
        return (self.nuclear - self.electron) / max(self.error, 1e-12)

    @property
    def pull(self) -> float:
        return abs(self.signed_pull)

    def in_words(self, response: CrystalResponse) -> str:
        digits = 5 if self.cause == "baseline" else 3
        nuclear = f"{self.nuclear:.{digits}g} {_UNITS[self.cause]}".strip()
        electron = f"{self.electron:.{digits}g}"
        name = response.pmts[self.pmt].name
        return f"{self.cause} of {name}, {nuclear} with the nuclear and {electron} with the electron recoils"


class _Estimate(NamedTuple):
    value: float
    error: float


def _has_both_classes(labels: np.ndarray) -> bool:
    return len(np.unique(labels)) >= 2


def _difference(cause: str, pmt: int, electron: _Estimate, nuclear: _Estimate, notable: bool) -> Difference:
    error = float(np.hypot(electron.error, nuclear.error))
    return Difference(cause, pmt, electron.value, nuclear.value, error, notable)


def _median(values: np.ndarray) -> _Estimate:
    lower_quartile, median, upper_quartile = np.quantile(values, [0.25, 0.5, 0.75])
    error = _MEDIAN_ERROR_PER_IQR * (upper_quartile - lower_quartile) / np.sqrt(len(values))
    return _Estimate(float(median), float(error))


def _typical_noise(noise_adc: np.ndarray) -> _Estimate:
    """A trimmed root mean square. A median would jump, because the samples are rounded."""
    quiet_adc = noise_adc[noise_adc <= _MAX_NOISE_OVER_MEDIAN * np.median(noise_adc)]
    rms_adc = np.sqrt(np.mean(quiet_adc**2))
    error_adc = np.sqrt(quiet_adc.var() / len(quiet_adc))
    return _Estimate(float(rms_adc), float(error_adc))


def _compare_noise(pmt: int, noise_adc: np.ndarray, labels: np.ndarray) -> Difference:
    electron = _typical_noise(noise_adc[labels == 0])
    nuclear = _typical_noise(noise_adc[labels == 1])
    notable = abs(nuclear.value - electron.value) > _MIN_NOISE_FRACTION * min(nuclear.value, electron.value)
    return _difference("noise", pmt, electron, nuclear, notable)


def _compare_medians(
    cause: str, pmt: int, values: np.ndarray, labels: np.ndarray, min_difference: float
) -> Difference:
    electron = _median(values[labels == 0])
    nuclear = _median(values[labels == 1])
    separates = abs(auc_of(values, labels).value - 0.5) > _MIN_AUC_FROM_HALF
    notable = separates and abs(nuclear.value - electron.value) > min_difference
    return _difference(cause, pmt, electron, nuclear, notable)


def _compare_afterglow(
    pmt: int,
    lone: LonePulses,
    gain: np.ndarray,
    labels: np.ndarray,
    prompt: np.ndarray,
    response: CrystalResponse,
) -> Difference | None:
    """The Poisson rates of photoelectrons before the trigger, in the events that triggered `prompt`ly."""
    exposure_ms = 1e-6 * lone.early_ns * threshold_efficiency(response.pmts[pmt], gain)
    class_counts = np.bincount(labels[prompt], weights=lone.early[prompt], minlength=2)
    class_exposure_ms = np.bincount(labels[prompt], weights=exposure_ms[prompt], minlength=2)
    if not class_exposure_ms.all():
        return None
    electron_khz, nuclear_khz = (class_counts / class_exposure_ms).tolist()
    # The error if both rates were the same. One count is added, so that it is never zero.
    error_khz = float(np.sqrt((class_counts.sum() + 1) / class_exposure_ms.prod()))
    difference_pe = abs(nuclear_khz - electron_khz) * 1e-6 * response.recorded_ns
    notable = bool(difference_pe > _MIN_AFTERGLOW_PE)
    return Difference("afterglow", pmt, electron_khz, nuclear_khz, error_khz, notable)


def _compare_gain(
    pmt: int, lone: LonePulses, gain: np.ndarray, labels: np.ndarray, response: CrystalResponse
) -> Difference | None:
    """The size of lone photoelectrons that is left after correcting for the `gain` that was followed."""
    pmt_response = response.pmts[pmt]
    reference_size = pmt_response.lone_size or 1.0
    corrected_pe = lone.charge_pe / gain[lone.event]
    gains = []
    for label in (0, 1):
        size, error = size_of_pulses(corrected_pe[labels[lone.event] == label], pmt_response)
        if not np.isfinite(size):
            return None
        gains.append(_Estimate(float(size / reference_size), float(error / reference_size)))
    electron, nuclear = gains
    ratio = max(electron.value, nuclear.value) / min(electron.value, nuclear.value)
    return _difference("gain", pmt, electron, nuclear, ratio > 1 + _MIN_GAIN_FRACTION)


def _in_common_charge_range(charge_pe: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Whether each event has a charge that both classes have, so that the trigger's walk is the same too."""
    inside = np.ones(len(charge_pe), bool)
    for label in (0, 1):
        low_pe, high_pe = np.quantile(charge_pe[labels == label], _COMMON_CHARGE_QUANTILES)
        inside &= (charge_pe >= low_pe) & (charge_pe <= high_pe)
    return inside


def compare_conditions(
    traces: Traces, labels: np.ndarray, response: CrystalResponse, settings: Integration
) -> list[Difference]:
    """Every condition that can be measured in both classes, PMT by PMT."""
    if not _has_both_classes(labels):
        return []
    labels = labels.astype(np.int64)
    measured = measure(traces, response, settings)
    charge_pe = measured.charge_pe.sum(axis=1)
    common_charge = _in_common_charge_range(charge_pe, labels)
    min_shift_ns = _MIN_SHIFT_SAMPLES * response.sample_ns

    differences: list[Difference | None] = []
    for pmt in range(len(response.pmts)):
        hit = traces.length[:, pmt] > 0
        if not _has_both_classes(labels[hit]):
            continue
        differences.append(_compare_noise(pmt, measured.noise_adc[hit, pmt], labels[hit]))
        differences.append(
            _compare_medians("baseline", pmt, measured.baseline_adc[hit, pmt], labels[hit], 0.0)
        )

        rows = hit & common_charge
        if _has_both_classes(labels[rows]):
            position_ns = -measured.first_sample_ns[rows, pmt]
            differences.append(
                _compare_medians("trace position", pmt, position_ns, labels[rows], min_shift_ns)
            )

        if response.counted:
            lone = find_lone_pulses(traces, pmt, response.pmts, response.sample_ns)
            gain = traces.gains[:, pmt]
            prompt = prompt_events(charge_pe)
            differences.append(_compare_afterglow(pmt, lone, gain, labels, prompt, response))
            differences.append(_compare_gain(pmt, lone, gain, labels, response))
    return [difference for difference in differences if difference is not None]


def unlike(differences: list[Difference], sigma: float) -> list[Difference]:
    """The differences to act on: the notable ones of each cause that is significant at `sigma`.

    A cause is tested in each PMT, and in all together by Stouffer's method.
    """
    failed = []
    for cause in _UNITS:
        notable = [each for each in differences if each.cause == cause and each.notable]
        if not notable:
            continue
        combined_pull = abs(sum(each.signed_pull for each in notable)) / np.sqrt(len(notable))
        largest_pull = max(each.pull for each in notable)
        if max(combined_pull, largest_pull) > sigma:
            failed += notable
    return failed


def conditions_check(differences: list[Difference], response: CrystalResponse, sigma: float) -> Check:
    """The check `run_conditions`. Its value is the largest notable difference, in units of its error."""
    failed = unlike(differences, sigma)
    if not failed:
        causes = ", ".join(dict.fromkeys(each.cause for each in differences)) or "nothing"
        pull = max((each.pull for each in differences if each.notable), default=0.0)
        message = f"The classes were recorded alike; compared: {causes}."
        return Check("run_conditions", pull, 1.0, True, message)
    causes = "; ".join(each.in_words(response) for each in failed)
    pull = max(each.pull for each in failed)
    message = (
        f"The classes differ in more than pulse shape: {causes}. "
        "Methods can learn that, so quote conditions_matched, and do not apply this model to other runs."
    )
    return Check("run_conditions", pull, 1.0, False, message)


def _add_afterglow(
    signal_adc: np.ndarray, pe_per_sample: float, pmt: PmtResponse, gain: np.ndarray, rng: np.random.Generator
) -> None:
    """Add photoelectrons at random times to `signal_adc`, which is (events, samples)."""
    n_events, n_samples = signal_adc.shape
    pe_per_event = rng.poisson(pe_per_sample * n_samples, n_events)
    event = np.repeat(np.arange(n_events), pe_per_event)  # of each photoelectron

    gamma_shape = max(pmt.charge_spread, _MIN_CHARGE_SPREAD) ** -2
    charge_adc = rng.gamma(gamma_shape, pmt.charge_adc / gamma_shape, len(event)) * gain[event]
    peak_sample = rng.integers(n_samples, size=len(event))

    pulse_shape = np.array(pmt.shape)
    samples = peak_sample[:, None] + np.arange(len(pulse_shape)) - pulse_shape.argmax()
    in_trace = (samples >= 0) & (samples < n_samples)
    pulses_adc = in_trace * np.outer(charge_adc, pulse_shape)
    np.add.at(signal_adc, (event[:, None], samples.clip(0, n_samples - 1)), pulses_adc)


def _noise_to_add_adc(lower_adc: float, higher_adc: float, is_rounded: bool) -> np.float64:
    """The standard deviation of the white noise that brings the lower noise up to the higher."""
    variance = higher_adc**2 - lower_adc**2
    if is_rounded:
        # Rounding again adds a variance too, though less where the noise is too small to cross a step.
        variance -= min(_ROUNDING_VARIANCE, variance / 2)
    return np.sqrt(np.float64(variance))


def equalised(
    traces: Traces,
    labels: np.ndarray,
    failed: list[Difference],
    response: CrystalResponse,
    rng: np.random.Generator,
) -> Traces:
    """The quieter class gets the other's afterglow and noise, and each class is corrected for its gain.

    Baselines and the pulse's position need nothing here: each is measured and taken out of every trace.
    """
    raw = traces.raw.copy()
    gain = traces.gains.copy()
    afterglow_hz = traces.afterglows_hz.copy()
    is_rounded = raw.dtype.kind != "f"
    for difference in failed:
        pmt = difference.pmt
        pmt_response = response.pmts[pmt]
        lower, higher = sorted((difference.electron, difference.nuclear))
        quieter_label = int(difference.nuclear < difference.electron)
        rows = np.flatnonzero(labels == quieter_label)

        added_adc = np.zeros((len(rows), raw.shape[2]), np.float32)
        if difference.cause == "afterglow":  # in kHz
            pe_per_sample = (higher - lower) * 1e-6 * response.sample_ns
            _add_afterglow(added_adc, pe_per_sample, pmt_response, gain[rows, pmt], rng)
            afterglow_hz[:, pmt] = 1e3 * higher
        elif difference.cause == "noise":
            noise_adc = _noise_to_add_adc(lower, higher, is_rounded)
            added_adc += noise_adc * rng.standard_normal(added_adc.shape, np.float32)
        elif difference.cause == "gain":
            gain[:, pmt] *= np.where(labels == 1, difference.nuclear, difference.electron)

        changed = raw[rows, pmt] + pmt_response.readout.sign * added_adc
        if is_rounded:
            limits = np.iinfo(raw.dtype)
            changed = changed.round().clip(limits.min, limits.max)
        raw[rows, pmt] = changed
    return replace(traces, raw=raw, gain=gain, afterglow_hz=afterglow_hz)


def common_window_ns(window_ns: float, failed: list[Difference]) -> float:
    """The window that ends where both classes still have data, but at least a quarter of the given one.

    A pulse that starts later in its trace is cut off sooner.
    """
    shifts_ns = [abs(each.nuclear - each.electron) for each in failed if each.cause == "trace position"]
    return max(window_ns - max(shifts_ns, default=0.0), window_ns / 4)
