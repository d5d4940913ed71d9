"""Whether a PMT's electronics call for the restoring filter, and the photoelectron as that filter sees it."""

from dataclasses import replace
from typing import Any

import numpy as np

from naipsd.calibration.electronics.long_response import LongResponse, measure_long_response
from naipsd.calibration.electronics.noise_spectrum import (
    FIRST_MEASURED,
    NoiseSpectrum,
    measure_noise_spectrum,
)
from naipsd.calibration.photoelectron.channel import Channel
from naipsd.pulses.containers import Traces
from naipsd.pulses.photons import find_photons
from naipsd.pulses.response import CrystalResponse, Distortion, PmtResponse

# All constants here are choices. First, the least flaws that are worth undoing.
_MIN_NOISE_RATIO = 1.3  # the greatest power of the spectrum, over its mean
_MIN_ECHO_FRACTION = 0.03  # of the photoelectron's height
_SIGNIFICANCE = 5.0  # in standard errors

# The measurement of the filtered photoelectron.
_MAX_SAMPLES = 4_000_000  # of the traces; bounds the time
_LONE_NS = 30.0  # a peak is lone if no other is this near
_MIN_LONE_PEAKS = 300
_SINGLE_MEDIANS = 2.0  # a peak with more than so many times the median charge is not one photoelectron
_ROUNDS = 2  # because the cut on a peak's charge rests on the result
_QUARTILES_PER_SIGMA = 1.349  # the interquartile range of a Gaussian


def _has_coloured_noise(spectrum: NoiseSpectrum) -> bool:
    """Whether the power at some frequency is well above the mean of all."""
    ratio = spectrum.power_adc2.max() / max(spectrum.power_adc2.mean(), 1e-30)
    return bool(ratio > _MIN_NOISE_RATIO + _SIGNIFICANCE / np.sqrt(spectrum.traces))


def _has_echo_or_undershoot(response: LongResponse, pmt: PmtResponse) -> bool:
    """Whether the response falls below zero after its top, or leaves zero after the short pulse."""
    lag = np.arange(len(response.mean_adc))
    limit_adc = np.maximum(_MIN_ECHO_FRACTION * response.mean_adc.max(), _SIGNIFICANCE * response.error_adc)
    undershoot = (lag > np.argmax(pmt.shape)) & (response.mean_adc < -limit_adc)
    echo = (lag >= len(pmt.shape)) & (response.mean_adc > limit_adc)
    return bool(undershoot.any() or echo.any())


def _lone_charges_pe(channel: Channel, pmt: PmtResponse, sample_ns: float) -> np.ndarray:
    """The charges of the lone peaks that the search for photoelectrons finds with this response."""
    rows = np.flatnonzero(channel.unclipped)
    rows = rows[:: 1 + len(rows) * channel.signal.shape[1] // _MAX_SAMPLES]
    zeros = np.zeros((len(rows), 1))
    traces = Traces(channel.signal[rows, None], channel.length[rows, None], zeros)
    upright = replace(pmt, readout=replace(pmt.readout, sign=1))  # as the channel's signal is
    trace_ns = channel.signal.shape[1] * sample_ns
    photons = find_photons(traces, zeros, zeros, CrystalResponse(sample_ns, trace_ns, (upright,)), trace_ns)
    gap_ns = np.diff(photons.time_ns)  # negative from one trace to the next
    is_lone = np.minimum(gap_ns[:-1], gap_ns[1:]) > _LONE_NS
    return photons.charge_pe[1:-1][is_lone].astype(float)


def _mean_and_spread(charges_pe: np.ndarray) -> tuple[float, float]:
    """Of a gamma distribution, from its quartiles (docs/electronics.md, equation 4)."""
    singles_pe = charges_pe[charges_pe < _SINGLE_MEDIANS * np.median(charges_pe)]
    lower_pe, median_pe, upper_pe = np.quantile(singles_pe, [0.25, 0.5, 0.75]).tolist()
    spread = (upper_pe - lower_pe) / (_QUARTILES_PER_SIGMA * median_pe)
    return median_pe * (1 + spread**2 / 3), spread


def _with_photoelectron(
    distortion: Distortion, channel: Channel, pmt: PmtResponse, sample_ns: float
) -> Distortion | None:
    """Scaled so that a lone peak has a mean charge of one after the filter; None if too few are found."""
    for _ in range(_ROUNDS):
        charges_pe = _lone_charges_pe(channel, replace(pmt, distortion=distortion), sample_ns)
        if len(charges_pe) < _MIN_LONE_PEAKS:
            return None
        mean_pe, spread = _mean_and_spread(charges_pe)
        response = mean_pe * np.array(distortion.response)
        distortion = replace(distortion, response=tuple(response.tolist()), peak_spread=spread)
    return distortion


def measure_electronics(
    channel: Channel, pmt: PmtResponse, sample_ns: float, *, counted: bool
) -> tuple[Distortion | None, dict[str, Any]]:
    """The distortion if there is one to undo, and what the report shows of the measurement.

    Where photoelectrons are not `counted`, only the noise is measured.
    """
    spectrum = measure_noise_spectrum(channel)
    response = measure_long_response(channel, pmt, sample_ns) if counted else None
    flaws: list[str] = []
    details: dict[str, Any] = {"flaws": flaws}
    covariance_adc2 = np.array([channel.noise_adc**2])
    if spectrum:
        covariance_adc2 = spectrum.covariance_adc2
        frequency_mhz = np.linspace(0, 1e3 / (2 * sample_ns), len(spectrum.power_adc2))
        details["frequency_mhz"] = frequency_mhz[FIRST_MEASURED:].tolist()
        details["noise_power_adc2"] = spectrum.power_adc2[FIRST_MEASURED:].tolist()
        if _has_coloured_noise(spectrum):
            flaws.append("coloured noise")
    if response:
        from_top = np.arange(len(response.mean_adc)) - np.argmax(pmt.shape)
        details["time_ns"] = (from_top * sample_ns).tolist()
        details["response_adc"] = response.mean_adc.tolist()
        details["response_error_adc"] = response.error_adc.tolist()
        details["pulses"] = response.pulses
        if _has_echo_or_undershoot(response, pmt):
            flaws.append("undershoot or echo")

    distortion = None
    if response and flaws:
        first_guess = Distortion(
            response=tuple((response.mean_adc / pmt.charge_adc).tolist()),
            noise_covariance_adc2=tuple(covariance_adc2.tolist()),
            peak_spread=pmt.charge_spread,
        )
        distortion = _with_photoelectron(first_guess, channel, pmt, sample_ns)
    details["restored"] = distortion is not None
    return distortion, details
