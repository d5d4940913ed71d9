"""Measuring the crystal's PMTs on a sample of its events: noise, photoelectron, delay and recorded time."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from naipsd.calibration.gain.measurement import size_of_pulses
from naipsd.calibration.photoelectron.channel import Channel, channel_of
from naipsd.calibration.photoelectron.isolated_pulses import (
    Photoelectron,
    UnresolvedError,
    assumed_photoelectron,
    described,
    measure_photoelectron,
)
from naipsd.calibration.photoelectron.mean_pulse import measure_mean_pulse, measure_slices
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulses import find_lone_pulses
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

_MOST_SAMPLES = 20_000_000  # of one PMT; bounds the memory whatever the trace length
# PMTs are timed by when this share of the charge in the gate has come, which does not depend on their gains.
_TIMING_SHARE, _TIMING_LEAD_NS, _TIMING_GATE_NS = 0.05, 200.0, 400.0
_FEWEST_TIMED_EVENTS, _WORST_DELAY_ERROR_NS = 20, 2.0
_WIDEST_PHOTOELECTRON_SAMPLES = 1000
_WORST_LONE_ERROR = 0.04
_PROMPT_SHARE, _CHANCE_PE = (
    0.1,
    3.0,
)  # NaI:Tl has a few percent, beyond the photoelectrons that meet by chance
# In noise widths. Below this, counting loses more photoelectrons than the plain trace's noise costs.
_COUNTABLE_HEIGHT_SIGMA = 4.5


def _photoelectron(channel: Channel, name: str, pmt: CrystalPmt, sample_ns: float) -> Photoelectron | str:
    """Or the reason why there is none."""
    key = f"channels.crystal.{name}"
    height, charge = pmt.photoelectron_height_adc, pmt.photoelectron_charge_adc
    if height and charge:
        if not height <= charge <= _WIDEST_PHOTOELECTRON_SAMPLES * height:
            raise InputError(
                f"{key}.photoelectron_charge_adc: is {charge:g}, but a sum of samples is from 1 to "
                f"{_WIDEST_PHOTOELECTRON_SAMPLES} times photoelectron_height_adc, which is {height:g}"
            )
        return assumed_photoelectron(height, charge)
    try:
        found = measure_photoelectron(channel, sample_ns)
    except UnresolvedError as reason:
        return str(reason)
    for problem in found.details["problems"]:
        warnings.warn(
            f"{key}: the single-photoelectron fit is poor: {problem}. Its {found.charge_adc:.4g} ADC counts "
            "set the light yield and the match of the PMTs' gains; photoelectron_charge_adc overrides them",
            DataWarning,
            stacklevel=3,
        )
    return replace(found, height_adc=height or found.height_adc, charge_adc=charge or found.charge_adc)


def _light_times(channel: Channel, events: np.ndarray, sample_ns: float) -> tuple[np.ndarray, np.ndarray]:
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


def _lag_ns(traces: Traces, channels: list[Channel], sample_ns: float) -> tuple[float, float] | None:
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
    traces: Traces, channels: list[Channel], pmts: dict[str, CrystalPmt], sample_ns: float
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


def _is_too_fast(channel: Channel, pmt: PmtResponse) -> bool:
    """Whether much of a bright pulse comes within one photoelectron's width, as in organic scintillators."""
    charge_adc = channel.signal.sum(axis=1, dtype=float)
    bright = charge_adc >= np.quantile(charge_adc, 0.75)
    # A lone photoelectron's charge over its height is its width, so this is the light within that.
    within_pe = channel.signal[bright].max(axis=1) / pmt.height_adc - _CHANCE_PE
    return bool(np.median(within_pe - _PROMPT_SHARE * charge_adc[bright] / pmt.charge_adc) > 0)


def _with_lone_sizes(response: CrystalResponse, traces: Traces) -> CrystalResponse:
    pmts = []
    for index, pmt in enumerate(response.pmts):
        lone = find_lone_pulses(traces, index, response.pmts, response.sample_ns)
        size, error = size_of_pulses(lone.charge_pe, pmt)
        pmts.append(replace(pmt, lone_size=size if error < _WORST_LONE_ERROR * size else None))
    return replace(response, pmts=tuple(pmts))


def _uncounted(response: CrystalResponse, channels: list[Channel]) -> CrystalResponse:
    pulses, charges = zip(*(measure_mean_pulse(one, response.sample_ns) for one in channels), strict=True)
    gains = np.array([pmt.charge_adc for pmt in response.pmts])
    if not response.knows_photoelectron:  # the PMTs are then taken to see equal shares of the light
        shared = np.intersect1d(*(channels[end].events[channels[end].unclipped] for end in (0, -1)))
        gains = np.array(
            [
                np.median(charge[np.isin(one.events, shared)] if len(shared) else charge)
                for one, charge in zip(channels, charges, strict=True)
            ]
        )
        gains = gains / gains.mean() if (gains > 0).all() else np.ones(len(gains))
    pmts = tuple(
        replace(pmt, mean_pulse=pulse, charge_adc=float(gain))
        for pmt, pulse, gain in zip(response.pmts, pulses, gains, strict=True)
    )
    clearest = max(channels, key=lambda one: np.median(one.signal.max(axis=1)) / one.least_noise_adc)
    edges_ns, shares = measure_slices(clearest, response.sample_ns)
    return replace(response, pmts=pmts, slice_edges_ns=edges_ns, slice_shares=shares)


def measure_response(
    traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> tuple[CrystalResponse, dict[str, Any]]:
    """The response, and for each PMT by name what the report shows of its measurement.

    `traces` is a sample of crystal events of any kind, with the PMTs in the order of their names.
    """
    pmts = dict(sorted(pmts.items()))
    traces = traces[:: 1 + len(traces) * traces.raw.shape[2] // _MOST_SAMPLES]
    sample_ns = digitiser.sample_ns
    channels = [channel_of(traces, index, *named, digitiser) for index, named in enumerate(pmts.items())]
    found = [
        _photoelectron(one, *named, sample_ns) for one, named in zip(channels, pmts.items(), strict=True)
    ]
    responses, details = [], {}
    for name, channel, single, (delay_ns, delay_error_ns) in zip(
        pmts, channels, found, _delays_ns(traces, channels, pmts, sample_ns), strict=True
    ):
        known = single if isinstance(single, Photoelectron) else Photoelectron(1.0, 1.0, 0.0, np.ones(1), {})
        values = (known.height_adc, known.charge_adc, known.charge_spread, tuple(known.shape.tolist()))
        responses.append(PmtResponse(name, channel.readout, channel.noise_adc, delay_ns, *values))
        timing = {"delay_ns": delay_ns, "delay_error_ns": delay_error_ns}
        details[name] = {"noise_adc": channel.noise_adc} | timing | described(single)
    recorded_ns = min(channel.recorded_samples for channel in channels) * sample_ns
    response = CrystalResponse(sample_ns, recorded_ns, tuple(responses))
    if any(isinstance(single, str) for single in found):
        return _uncounted(replace(response, knows_photoelectron=False), channels), details
    if any(pmt.height_adc < _COUNTABLE_HEIGHT_SIGMA * pmt.noise_adc for pmt in responses):
        return _uncounted(response, channels), details
    if all(map(_is_too_fast, channels, responses)):
        return _uncounted(response, channels), details
    return _with_lone_sizes(response, traces), details


def why_not_counted(details: dict[str, Any]) -> str:
    """From the details that `measure_response` gave with a response that is not `counted`."""
    reasons = []
    for name, fit in details.items():
        if not fit["charge_adc"]:
            reasons.append(f"{name}: {fit['problems'][0]}")
        elif fit["height_adc"] < _COUNTABLE_HEIGHT_SIGMA * fit["noise_adc"]:
            reasons.append(
                f"{name}: its photoelectron is {fit['height_adc'] / fit['noise_adc']:.2g} noise widths high"
            )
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
    found = {"response": asdict(response), "fits": fits, "runs": runs, "counted": response.counted}
    note = (
        f"photoelectrons cannot be counted ({why_not_counted(fits)}), so the methods use the traces' charge"
    )
    return found | {"note": "" if response.counted else note}
