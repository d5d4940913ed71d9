"""The fraction of the light that thresholded integration collects, which grows with the charge.

A lone photoelectron loses its tail, or all of itself if it is small. In a bright pulse they hold each other
above the threshold. The plain sum of the samples loses neither; it is noisy, but right on average.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration

# All constants here are choices.
_GATE_NS = 1500.0  # nearly all the light comes this soon, and the plain sum's noise grows with its length
_MIN_CHARGE_PE = 4.0  # below this the events are mostly noise
_NOISE_PE_TO_WARN = 0.5
# A point of the curve takes events of rising charge until it meets all three of these.
_MIN_EVENTS = 30
_MIN_CHARGE_RATIO = 1.4
_MAX_ERROR = 0.01


@dataclass(frozen=True)
class Efficiency:
    """Points of the curve. The fields are keys of calibration.json, so their names are fixed."""

    charge_pe: list[float]  # as integrated, rising
    share: list[float]  # the efficiency
    error: list[float]

    def at(self, charge_pe: float) -> float:
        return float(np.interp(np.log(charge_pe), np.log(self.charge_pe), self.share))

    def error_at(self, charge_pe: float) -> float:
        return float(np.interp(np.log(charge_pe), np.log(self.charge_pe), self.error))


class _Charges(NamedTuple):
    """Of the usable events, in the order of `ranking_pe`."""

    ranking_pe: np.ndarray
    thresholded_pe: np.ndarray
    plain_sum_pe: np.ndarray


def _plain_sums_pe(traces: Traces, baseline_adc: np.ndarray, response: CrystalResponse) -> np.ndarray:
    total_pe = np.zeros(len(traces))
    for index, pmt in enumerate(response.pmts):
        length = traces.length[:, index]
        recorded = np.arange(traces.raw.shape[2]) < length[:, None]
        sum_adc = traces.raw[:, index].sum(axis=1, dtype=float, where=recorded)
        total_pe += pmt.readout.sign * (sum_adc - length * baseline_adc[:, index]) / pmt.charge_adc
    return total_pe


def _with_half_the_baseline(response: CrystalResponse) -> CrystalResponse:
    pmts = []
    for pmt in response.pmts:
        readout = replace(pmt.readout, baseline_samples=max(pmt.readout.baseline_samples // 2, 1))
        pmts.append(replace(pmt, readout=readout))
    return replace(response, pmts=tuple(pmts))


def _gated(traces: Traces, response: CrystalResponse) -> Traces:
    # Counted from the traces' end, because the pulses may start long after the pretrigger that was given.
    samples_after_gate = round(max(response.recorded_ns - _GATE_NS, 0) / response.sample_ns)
    gate_end = traces.length.max(axis=0, initial=0) - samples_after_gate
    return Traces(traces.raw, np.minimum(traces.length, gate_end).astype(np.int32), traces.start_ns)


def _charges(traces: Traces, response: CrystalResponse, settings: Integration) -> _Charges:
    # Events ranked by a charge are also ranked by its baseline's error, which the plain sum magnifies.
    # So one half of the baseline ranks them, and the other half goes into the plain sum.
    measured = measure(traces, response, settings)
    with_first_half = measure(traces, _with_half_the_baseline(response), settings)
    second_half_adc = 2 * measured.baseline_adc - with_first_half.baseline_adc
    ranking_pe = with_first_half.charge_pe.sum(axis=1)

    usable = np.flatnonzero(~measured.saturated & ~measured.pileup & (ranking_pe >= _MIN_CHARGE_PE))
    order = usable[np.argsort(ranking_pe[usable], kind="stable")]
    gated = _gated(traces, response)
    return _Charges(
        ranking_pe=ranking_pe[order],
        thresholded_pe=measure(gated, response, settings).charge_pe.sum(axis=1)[order],
        plain_sum_pe=_plain_sums_pe(gated, second_half_adc, response)[order],
    )


def _ratio_of_sums(thresholded_pe: np.ndarray, plain_sum_pe: np.ndarray) -> tuple[float, float]:
    """The ratio estimator and its error (docs/calibration.md, equation 8)."""
    ratio = thresholded_pe.sum() / plain_sum_pe.sum()
    error = np.linalg.norm(thresholded_pe - ratio * plain_sum_pe) / abs(plain_sum_pe.sum())
    return float(ratio), float(error)


def _curve(charges: _Charges) -> Efficiency:
    curve = Efficiency([], [], [])
    events = len(charges.ranking_pe)
    first = 0
    stop = 0
    while stop < events:
        wide_enough = int(np.searchsorted(charges.ranking_pe, _MIN_CHARGE_RATIO * charges.ranking_pe[first]))
        stop = max(stop + _MIN_EVENTS, wide_enough)
        group = slice(first, stop)
        efficiency, error = _ratio_of_sums(charges.thresholded_pe[group], charges.plain_sum_pe[group])
        if events - first >= _MIN_EVENTS and efficiency > 0 and error <= _MAX_ERROR:
            curve.charge_pe.append(float(np.mean(charges.ranking_pe[group])))
            curve.share.append(efficiency)
            curve.error.append(error)
            first = stop
    return curve


def _warn_of_noise_charge(response: CrystalResponse, settings: Integration) -> None:
    """Noise above the threshold adds the same charge to every event, which no scale takes out."""
    noise_pe = 0.0
    for pmt in response.pmts:
        if pmt.noise_adc:
            sigmas = settings.threshold_photoelectrons * pmt.height_adc / pmt.noise_adc
            # The first moment of a Gaussian's tail.
            per_sample_adc = pmt.noise_adc * math.exp(-(sigmas**2) / 2) / math.sqrt(2 * math.pi)
            noise_pe += per_sample_adc * response.recorded_ns / response.sample_ns / pmt.charge_adc
    if noise_pe > _NOISE_PE_TO_WARN:
        warnings.warn(
            f"noise that passes integration.threshold_photoelectrons adds roughly {noise_pe:.1f} "
            "photoelectrons to every event, so the lowest energies read high; raise that threshold",
            DataWarning,
            stacklevel=3,
        )


def measure_efficiency(traces: Traces, response: CrystalResponse, settings: Integration) -> Efficiency | None:
    """From a sample of crystal events; None if they are too few to tell, or if there is no threshold."""
    if not response.counted:
        return None
    _warn_of_noise_charge(response, settings)
    charges = _charges(traces, response, settings)
    curve = _curve(charges)
    if not curve.charge_pe:
        warnings.warn(
            f"the {len(charges.ranking_pe)} usable events are too few or too noisy to measure how much light "
            "the integration loses, so low energies may read some percent low",
            DataWarning,
            stacklevel=2,
        )
        return None
    return curve
