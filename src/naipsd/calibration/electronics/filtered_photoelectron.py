"""The photoelectron of a PMT whose echoes or coloured noise defeat the fit of its plain charges."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.electronics.distortion import measure_electronics
from naipsd.calibration.photoelectron.channel import Channel
from naipsd.calibration.photoelectron.isolated_pulses import check_shot_noise
from naipsd.calibration.photoelectron.pulse_search import find_isolated_pulses
from naipsd.calibration.photoelectron.result import Photoelectron, UnresolvedError
from naipsd.pulses.response import PmtResponse
from naipsd.pulses.shaping import restoring_filter

# All constants here are choices.
_MAX_FITTED_SPREAD = 0.7  # a fit that is wider has taken echoes or noise for small photoelectrons
_GUESSED_SPREAD = 0.35
# The filter's threshold is at four noise widths. Light that is lost in the noise gives peaks just above it.
_MIN_SIGNAL_TO_NOISE = 8.0
_MAX_PEAK_SPREAD = 0.55  # wider charges show no peak
_MIN_SPREAD = 0.05


class _NoFlawError(UnresolvedError):
    """There is nothing to filter out."""


def _first_guess(channel: Channel, sample_ns: float) -> PmtResponse:
    """From the larger half of the isolated pulses, since the smaller half may be echoes and noise."""
    pulses = find_isolated_pulses(channel, channel.readout.baseline_samples, sample_ns)
    larger = pulses.filtered_adc >= np.median(pulses.filtered_adc)
    pulse_adc = np.median(pulses.samples_adc[larger], axis=0).clip(0)
    charge_adc = float(pulse_adc.sum())
    guess = Photoelectron(float(pulse_adc.max()), charge_adc, _GUESSED_SPREAD, pulse_adc / charge_adc, {})
    return guess.pmt_response("", channel, 0.0)


def _measure(channel: Channel, sample_ns: float) -> Photoelectron:
    guess = _first_guess(channel, sample_ns)
    distortion, details = measure_electronics(channel, guess, sample_ns, counted=True)
    if distortion is None:
        raise _NoFlawError
    signal_to_noise = restoring_filter(guess, distortion).signal_to_noise
    if signal_to_noise < _MIN_SIGNAL_TO_NOISE or distortion.peak_spread > _MAX_PEAK_SPREAD:
        raise UnresolvedError("the filtered pulses show no peak")

    pulse_adc = guess.charge_adc * np.clip(distortion.response[: len(guess.shape)], 0, None)
    height_adc = float(pulse_adc.max())
    charge_adc = float(pulse_adc.sum())
    shape = pulse_adc / charge_adc
    check_shot_noise(channel, height_adc, shape)
    spread = float(np.sqrt(max(distortion.peak_spread**2 - signal_to_noise**-2, _MIN_SPREAD**2)))
    flaws = ", ".join(details["flaws"])
    problem = f"the electronics defeat it ({flaws}), so filtered pulses give the charge, to about 20%"
    return Photoelectron(height_adc, charge_adc, spread, shape, {"measured": False, "problems": [problem]})


def _needs_filtering(found: Photoelectron | str) -> bool:
    return isinstance(found, str) or found.charge_spread > _MAX_FITTED_SPREAD


def _doubted_if_wide(found: Photoelectron | str) -> Photoelectron | str:
    if isinstance(found, str) or not _needs_filtering(found):
        return found
    problem = f"echoes or noise widen it to {found.charge_spread:.0%}, so its mean may be far too low"
    return replace(found, details=found.details | {"problems": [*found.details["problems"], problem]})


def with_filtered_photoelectrons(
    fitted: list[Photoelectron | str], channels: list[Channel], sample_ns: float
) -> list[Photoelectron | str]:
    """If a PMT's fit shows no peak, the lone peaks after the restoring filter may (docs/electronics.md).

    They then replace every PMT's fit, so that their bias cancels in the match of the gains.
    """
    if not any(map(_needs_filtering, fitted)):
        return fitted
    result: list[Photoelectron | str] = []
    for found, channel in zip(fitted, channels, strict=True):
        is_given = isinstance(found, Photoelectron) and not found.details["measured"]
        try:
            result.append(found if is_given else _measure(channel, sample_ns))
        except UnresolvedError as error:
            if _needs_filtering(found):
                return fitted if isinstance(error, _NoFlawError) else list(map(_doubted_if_wide, fitted))
            result.append(found)
    return result
