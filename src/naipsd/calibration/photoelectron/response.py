"""Measuring the crystal's PMTs on a sample of its events: noise, photoelectron, delay and recorded time."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from naipsd.calibration.electronics.distortion import measure_electronics
from naipsd.calibration.electronics.filtered_photoelectron import with_filtered_photoelectrons
from naipsd.calibration.gain.measurement import size_of_pulses
from naipsd.calibration.gain.reference import measure_reference
from naipsd.calibration.photoelectron.channel import Channel, channel_of
from naipsd.calibration.photoelectron.delays import measure_delays
from naipsd.calibration.photoelectron.isolated_pulses import measure_photoelectron
from naipsd.calibration.photoelectron.mean_pulse import measure_mean_pulse, measure_slices
from naipsd.calibration.photoelectron.result import (
    Photoelectron,
    UnresolvedError,
    assumed_photoelectron,
    fit_summary,
)
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulses import find_lone_pulses
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

# All constants here are choices.
_MAX_SAMPLES = 20_000_000  # of one PMT; bounds the memory whatever the trace length
_MAX_PHOTOELECTRON_SAMPLES = 1000  # a wider one is a mistake in the settings
_MAX_LONE_CHARGE_ERROR = 0.04  # a worse reference would add more error to a gain than it takes out
# NaI:Tl has only a few percent of its light within one photoelectron's width, beyond the photoelectrons that
# coincide there at random.
_MAX_PROMPT_FRACTION = 0.1
_RANDOM_COINCIDENCE_PE = 3.0
# In noise widths. Below this, counting loses more photoelectrons than the plain trace's noise costs.
_COUNTABLE_HEIGHT_SIGMA = 4.5

# Stands in for a photoelectron that is not known, so that charges stay in ADC counts.
_UNIT_PHOTOELECTRON = Photoelectron(1.0, 1.0, 0.0, np.ones(1), {})


def _photoelectron(channel: Channel, name: str, pmt: CrystalPmt, sample_ns: float) -> Photoelectron | str:
    """The photoelectron as it is given or measured, or the reason why there is none."""
    key = f"channels.crystal.{name}"
    height_adc = pmt.photoelectron_height_adc
    charge_adc = pmt.photoelectron_charge_adc
    if height_adc and charge_adc:
        if not height_adc <= charge_adc <= _MAX_PHOTOELECTRON_SAMPLES * height_adc:
            raise InputError(
                f"{key}.photoelectron_charge_adc: is {charge_adc:g}, but a sum of samples is from 1 to "
                f"{_MAX_PHOTOELECTRON_SAMPLES} times photoelectron_height_adc, which is {height_adc:g}"
            )
        return assumed_photoelectron(height_adc, charge_adc)
    try:
        return measure_photoelectron(channel, sample_ns)
    except UnresolvedError as reason:
        return str(reason)


def _with_settings(found: Photoelectron | str, name: str, pmt: CrystalPmt) -> Photoelectron | str:
    """Warns of a poor fit, and puts in a height or a charge that is given."""
    if isinstance(found, str):
        return found
    key = f"channels.crystal.{name}"
    height_adc = pmt.photoelectron_height_adc
    charge_adc = pmt.photoelectron_charge_adc
    for problem in found.details.get("problems", []):
        warnings.warn(
            f"{key}: the single-photoelectron fit is poor: {problem}. Its {found.charge_adc:.4g} ADC counts "
            "set the light yield and the match of the PMTs' gains; photoelectron_charge_adc overrides them",
            DataWarning,
            stacklevel=3,
        )
    return replace(
        found, height_adc=height_adc or found.height_adc, charge_adc=charge_adc or found.charge_adc
    )


def _is_too_fast(channel: Channel, pmt: PmtResponse) -> bool:
    """Whether the light is as prompt as an organic scintillator's (docs/photoelectron.md, equation 9)."""
    charge_adc = channel.signal.sum(axis=1, dtype=float)
    bright = charge_adc >= np.quantile(charge_adc, 0.75)
    prompt_pe = channel.signal[bright].max(axis=1) / pmt.height_adc - _RANDOM_COINCIDENCE_PE
    allowed_pe = _MAX_PROMPT_FRACTION * charge_adc[bright] / pmt.charge_adc
    return bool(np.median(prompt_pe - allowed_pe) > 0)


def _can_be_counted(response: CrystalResponse, channels: list[Channel]) -> bool:
    if not response.knows_photoelectron:
        return False
    if any(pmt.height_adc < _COUNTABLE_HEIGHT_SIGMA * pmt.noise_adc for pmt in response.pmts):
        return False
    return not all(map(_is_too_fast, channels, response.pmts))


def _with_gain_references(response: CrystalResponse, traces: Traces) -> CrystalResponse:
    """Adds each PMT's size of lone pulses, against which the runs' gains are measured."""
    pmts = []
    for index, pmt in enumerate(response.pmts):
        lone = find_lone_pulses(traces, index, response.pmts, response.sample_ns)
        charge = size_of_pulses(lone.charge_pe, pmt)
        is_precise = charge.error_pe < _MAX_LONE_CHARGE_ERROR * charge.mean_pe
        lone_size = charge.mean_pe if is_precise else None
        reference = measure_reference(traces, index, response)
        pmts.append(replace(pmt, lone_size=lone_size, gain_reference=reference))
    return replace(response, pmts=tuple(pmts))


def _relative_gains(channels: list[Channel], charges_adc: list[np.ndarray]) -> np.ndarray:
    """The PMTs' median charges over their mean, which takes them to see equal fractions of the light."""
    unclipped_events = [channel.events[channel.unclipped] for channel in channels]
    common_events = np.intersect1d(unclipped_events[0], unclipped_events[-1])
    medians = np.empty(len(channels))
    for index, channel in enumerate(channels):
        charge_adc = charges_adc[index]
        if len(common_events):
            charge_adc = charge_adc[np.isin(channel.events, common_events)]
        medians[index] = np.median(charge_adc)
    if not (medians > 0).all():
        return np.ones(len(channels))
    return medians / medians.mean()


def _signal_to_noise(channel: Channel) -> float:
    return np.median(channel.signal.max(axis=1)) / channel.threshold_noise_adc


def _with_mean_pulses(response: CrystalResponse, channels: list[Channel]) -> CrystalResponse:
    """Adds what the methods need where photoelectrons are not counted."""
    pmts = []
    charges_adc = []
    for pmt, channel in zip(response.pmts, channels, strict=True):
        mean_pulse, charge_adc = measure_mean_pulse(channel, response.sample_ns)
        pmts.append(replace(pmt, mean_pulse=mean_pulse, charge_adc=float(pmt.charge_adc)))
        charges_adc.append(charge_adc)
    if not response.knows_photoelectron:
        gains = _relative_gains(channels, charges_adc)
        pmts = [replace(pmt, charge_adc=float(gain)) for pmt, gain in zip(pmts, gains, strict=True)]
    edges_ns, fractions = measure_slices(max(channels, key=_signal_to_noise), response.sample_ns)
    return replace(response, pmts=tuple(pmts), slice_edges_ns=edges_ns, slice_shares=fractions)


def measure_response(
    traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> tuple[CrystalResponse, dict[str, Any]]:
    """The response, and for each PMT by name what the report shows of its measurement.

    `traces` is a sample of crystal events of any kind, with the PMTs in the order of their names.
    """
    pmts = dict(sorted(pmts.items()))
    stride = 1 + len(traces) * traces.raw.shape[2] // _MAX_SAMPLES
    traces = traces[::stride]
    sample_ns = digitiser.sample_ns
    channels = [channel_of(traces, index, name, pmts[name], digitiser) for index, name in enumerate(pmts)]
    photoelectrons = [
        _photoelectron(channel, name, pmts[name], sample_ns)
        for channel, name in zip(channels, pmts, strict=True)
    ]
    photoelectrons = with_filtered_photoelectrons(photoelectrons, channels, sample_ns)
    photoelectrons = list(map(_with_settings, photoelectrons, pmts, pmts.values()))
    delays = measure_delays(traces, channels, pmts, sample_ns)

    pmt_responses = []
    details = {}
    for name, channel, found, delay in zip(pmts, channels, photoelectrons, delays, strict=True):
        photoelectron = found if isinstance(found, Photoelectron) else _UNIT_PHOTOELECTRON
        pmt_responses.append(photoelectron.pmt_response(name, channel, delay.delay_ns))
        details[name] = {
            "noise_adc": channel.noise_adc,
            "delay_ns": delay.delay_ns,
            "delay_error_ns": delay.error_ns,
            **fit_summary(found),
        }
    response = CrystalResponse(
        sample_ns=sample_ns,
        recorded_ns=min(channel.recorded_samples for channel in channels) * sample_ns,
        pmts=tuple(pmt_responses),
        knows_photoelectron=all(isinstance(found, Photoelectron) for found in photoelectrons),
    )
    counted = _can_be_counted(response, channels)
    for index, pmt in enumerate(response.pmts):
        distortion, electronics = measure_electronics(channels[index], pmt, sample_ns, counted=counted)
        pmt_responses[index] = replace(pmt, distortion=distortion)
        details[pmt.name]["electronics"] = electronics
    response = replace(response, pmts=tuple(pmt_responses))
    if counted:
        return _with_gain_references(response, traces), details
    return _with_mean_pulses(response, channels), details


def why_not_counted(details: dict[str, Any]) -> str:
    """From the details that `measure_response` gave with a response that is not `counted`."""
    reasons = []
    for name, fit in details.items():
        if not fit["charge_adc"]:
            reasons.append(f"{name}: {fit['problems'][0]}")
        elif fit["height_adc"] < _COUNTABLE_HEIGHT_SIGMA * fit["noise_adc"]:
            noise_widths = fit["height_adc"] / fit["noise_adc"]
            reasons.append(f"{name}: its photoelectron is {noise_widths:.2g} noise widths high")
    return "; ".join(reasons) or "the light comes too fast for them to stand apart"


def describe_response(
    sample_of: Callable[[list[str]], Traces],
    runs: list[str],
    fainter_runs: list[str],
    pmts: dict[str, CrystalPmt],
    digitiser: Digitiser,
) -> dict[str, Any]:
    """What photoelectron.json holds. `sample_of` gives traces of some runs."""
    response, fits = measure_response(sample_of(runs), pmts, digitiser)
    # In a bright crystal a source's pulses can leave no photoelectron standing alone.
    if not response.knows_photoelectron and fainter_runs:
        fainter = describe_response(sample_of, fainter_runs, [], pmts, digitiser)
        if fainter["counted"]:
            return fainter
    note = ""
    if not response.counted:
        reason = why_not_counted(fits)
        note = f"photoelectrons cannot be counted ({reason}), so the methods use the traces' charge"
    return {
        "response": asdict(response),
        "fits": fits,
        "runs": runs,
        "counted": response.counted,
        "note": note,
    }
