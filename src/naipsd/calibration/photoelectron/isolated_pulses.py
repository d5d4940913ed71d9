"""The single photoelectron from isolated pulses, and the checks that they are single photoelectrons."""

from typing import Any

import numpy as np

from naipsd.calibration.fitting import HistogramFit
from naipsd.calibration.photoelectron.channel import Channel
from naipsd.calibration.photoelectron.charge_fit import DOUBLES, MEAN, SIGMA, Charges, fit_charges
from naipsd.calibration.photoelectron.pulse_search import MIN_PULSES, IsolatedPulses, find_isolated_pulses
from naipsd.calibration.photoelectron.result import Photoelectron, UnresolvedError

# All constants here are choices, between refusing a true photoelectron and accepting a false one.
_MIN_HEIGHT_SIGMA = 4.5
_CHARGE_ERROR_TO_WARN = 0.06
_CHARGE_ERROR_TO_REFUSE = 0.25
_MAX_RELATIVE_WIDTH = 0.8  # of the fitted peak
_MIN_SPREAD = 0.05
_SHAPE_WINDOW_SIGMA = 1.5  # the pulses this near to the peak give the mean shape

_FAINT_FRACTION = 0.15  # light is faint where its mean is under this fraction of a photoelectron's height
_MIN_SHOT_NOISE_FRACTION = 0.8  # of what the fitted photoelectron implies
_SHOT_NOISE_SIGMA = 4

_WHOLE_EVENT_FRACTION = 0.6  # a pulse with this much of its trace's charge is the event itself
# Dark counts are nearly all single: few are much higher than the median, and their peak is narrow.
_DARK_MAX_OVER_MEDIAN = 2.0
_DARK_MAX_DOUBLES = 0.15
_DARK_MAX_RELATIVE_WIDTH = 0.55


class _WholeEventsError(UnresolvedError):
    """The isolated pulses are whole events."""


def _are_whole_events(pulses: IsolatedPulses, channel: Channel) -> bool:
    trace_charge_adc = channel.signal.sum(axis=1, dtype=float)[pulses.trace]
    is_whole = pulses.samples_adc.sum(axis=1) > _WHOLE_EVENT_FRACTION * trace_charge_adc
    return bool(np.mean(is_whole) > 0.5)


def _has_a_spectrum(channel: Channel) -> bool:
    """Whether the traces' heights vary as scintillation's do, and more than those of dark counts."""
    median, high = np.quantile(channel.signal.max(axis=1), [0.5, 0.85])
    return bool(high > _DARK_MAX_OVER_MEDIAN * median)


def check_shot_noise(channel: Channel, height_adc: float, shape: np.ndarray) -> None:
    """Tests the photoelectron by Campbell's theorem (docs/photoelectron.md, equation 7).

    Faint light comes one photoelectron at a time, so its mean square over its mean gives their height. Light
    that is finer than that shows the pulses to be something larger, such as whole faint events.
    """
    mean_trace = channel.signal.mean(axis=0, dtype=float)
    heights = channel.signal.max(axis=1)
    first = channel.start + int(mean_trace[channel.start :].argmax()) + len(shape)
    tails = np.minimum(channel.signal[:, first:], 2 * height_adc)

    expected = np.outer(heights / heights.mean(), mean_trace[first:].astype(np.float32))
    faint = expected < _FAINT_FRACTION * height_adc
    faint &= np.arange(first, channel.signal.shape[1]) < channel.length[:, None]
    # Only the first half of the faint light is used, because the afterpulses come later.
    cumulative = np.cumsum(tails.sum(axis=0, where=faint, dtype=float))
    faint &= np.maximum.accumulate(cumulative) <= cumulative.max(initial=0) / 2

    light = tails.sum(axis=1, where=faint, dtype=float)
    noise_variance = channel.noise_adc**2 * (1 + 1 / channel.readout.baseline_samples)
    squares = np.square(tails).sum(axis=1, where=faint, dtype=float) - noise_variance * faint.sum(axis=1)
    excess = squares - _MIN_SHOT_NOISE_FRACTION * height_adc * (shape @ shape) / shape.max() * light
    if excess.sum() < -_SHOT_NOISE_SIGMA * np.sqrt(len(excess)) * excess.std():
        raise UnresolvedError(
            f"its smallest clear pulses, {height_adc:.3g} ADC counts high, are coarser than the light in the "
            "tails, so each is several photoelectrons"
        )


def _mean_shape(pulses: IsolatedPulses, charges: Charges, fit: HistogramFit) -> np.ndarray:
    """The mean of the pulses in the fitted peak, with a sum of 1."""
    mean_adc = fit.values[MEAN]
    sigma_adc = fit.values[SIGMA]
    window_adc = _SHAPE_WINDOW_SIGMA * np.hypot(sigma_adc, charges.smearing_adc)
    singles = pulses.samples_adc[np.abs(charges.values_adc - mean_adc) < window_adc]
    if len(singles) < MIN_PULSES / 2 or sigma_adc > _MAX_RELATIVE_WIDTH * mean_adc or fit.values[DOUBLES] > 1:
        raise UnresolvedError("the charges of its isolated pulses show no peak")
    shape = np.maximum(singles.mean(axis=0), 0)
    return shape / shape.sum()


def _charge_spread(fit: HistogramFit, charges: Charges, channel: Channel, samples: int) -> float:
    """The peak's relative width, less the noise on a sum of `samples` (docs/photoelectron.md, equation 6)."""
    mean_adc = float(fit.values[MEAN])
    baseline_samples = channel.readout.baseline_samples
    noise_adc = channel.threshold_noise_adc * np.sqrt(samples * (1 + samples / baseline_samples))
    variance = fit.values[SIGMA] ** 2 + charges.smearing_adc**2 - noise_adc**2
    return float(np.sqrt(max(variance, (_MIN_SPREAD * mean_adc) ** 2))) / mean_adc


def _details(model: str, fits: dict[str, HistogramFit], pulses: int) -> dict[str, Any]:
    fit = fits[model]
    problems = list(fit.problems)
    relative_error = fit.errors[MEAN] / fit.values[MEAN]
    if relative_error > _CHARGE_ERROR_TO_WARN:
        problems.append(f"its mean is known only to {relative_error:.0%}")
    return {
        "measured": True,
        "pulses": pulses,
        "model": model,
        "gaussian_mean_adc": float(fits["gaussian"].values[MEAN]),
        "edges": fit.edges.tolist(),
        "counts": fit.counts.tolist(),
        "curve": fit.curve.tolist(),
        "mean_adc": float(fit.values[MEAN]),
        "mean_error_adc": float(fit.errors[MEAN]),
        "sigma_adc": float(fit.values[SIGMA]),
        "sigma_error_adc": float(fit.errors[SIGMA]),
        "doubles_per_single": float(fit.values[DOUBLES]),
        "doubles_per_single_error": float(fit.errors[DOUBLES]),
        "chi2_ndf": fit.chi2_ndf,
        "problems": problems,
    }


def _from_pulses(pulses: IsolatedPulses, channel: Channel, *, must_be_dark_counts: bool) -> Photoelectron:
    charges = Charges.of(pulses, channel.step_adc)
    model, fits = fit_charges(charges)
    fit = fits[model]
    charge_adc = float(fit.values[MEAN])
    has_many_doubles = fit.values[DOUBLES] > _DARK_MAX_DOUBLES
    is_wide = fit.values[SIGMA] > _DARK_MAX_RELATIVE_WIDTH * charge_adc
    if must_be_dark_counts and (has_many_doubles or is_wide):  # as under an LED
        raise _WholeEventsError

    shape = _mean_shape(pulses, charges, fit)
    height_adc = charge_adc * float(shape.max())
    noise_adc = channel.threshold_noise_adc
    count = len(pulses.samples_adc)
    if height_adc < _MIN_HEIGHT_SIGMA * noise_adc or charge_adc < charges.threshold_adc:
        raise UnresolvedError(f"its smallest pulses are lost in the noise of {noise_adc:.3g} ADC counts")
    if fit.errors[MEAN] > _CHARGE_ERROR_TO_REFUSE * charge_adc:
        raise UnresolvedError(f"the {count} isolated pulses do not fix the position of their peak")
    check_shot_noise(channel, height_adc, shape)
    spread = _charge_spread(fit, charges, channel, len(shape))
    return Photoelectron(height_adc, charge_adc, spread, shape, _details(model, fits, count))


def _from_whole_traces(channel: Channel, sample_ns: float, dark: bool) -> Photoelectron:
    pulses = find_isolated_pulses(channel, channel.readout.baseline_samples, sample_ns)
    whole_events = _are_whole_events(pulses, channel)
    if whole_events and (not dark or _has_a_spectrum(channel)):
        raise _WholeEventsError
    return _from_pulses(pulses, channel, must_be_dark_counts=whole_events)


def _from_tails(channel: Channel, sample_ns: float) -> Photoelectron:
    """Searches only after the pulses that triggered."""
    first_sample = int(np.quantile(channel.signal.argmax(axis=1), 0.9)) + 1
    pulses = find_isolated_pulses(channel, first_sample, sample_ns)
    return _from_pulses(pulses, channel, must_be_dark_counts=False)


def measure_photoelectron(channel: Channel, sample_ns: float, *, dark: bool = False) -> Photoelectron:
    """From isolated pulses. The pulse that triggered may be one only if these may be `dark` counts."""
    try:
        return _from_whole_traces(channel, sample_ns, dark)
    except _WholeEventsError:
        return _from_tails(channel, sample_ns)
