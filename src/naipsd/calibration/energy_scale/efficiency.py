"""The share of the light that thresholded integration collects, which grows with the charge.

A lone photoelectron loses its tail, or all of itself if it is small. In a bright pulse they hold each other
above the threshold. The plain sum of the samples loses neither; it is noisy, but right on average.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration

# Nearly all the light comes this soon, and the plain sum's noise grows with its length.
_GATE_NS = 1500.0
# A point of the curve takes events of rising charge until it has all three of these.
_FEWEST_EVENTS, _LEAST_SPAN, _WORST_ERROR = 30, 1.4, 0.01
# Below this the events are mostly noise.
_LEAST_CHARGE_PE = 4.0
_NOTABLE_NOISE_PE = 0.5


@dataclass(frozen=True)
class Efficiency:
    """Points of the curve. `Efficiency(**json)` undoes `dataclasses.asdict`."""

    charge_pe: list[float]  # as integrated, rising
    share: list[float]
    error: list[float]

    def at(self, charge_pe: float) -> float:
        return float(np.interp(np.log(charge_pe), np.log(self.charge_pe), self.share))

    def error_at(self, charge_pe: float) -> float:
        return float(np.interp(np.log(charge_pe), np.log(self.charge_pe), self.error))


def _plain_sums_pe(traces: Traces, baseline_adc: np.ndarray, response: CrystalResponse) -> np.ndarray:
    total = np.zeros(len(traces))
    for index, pmt in enumerate(response.pmts):
        length = traces.length[:, index]
        used = np.arange(traces.raw.shape[2]) < length[:, None]
        summed = traces.raw[:, index].sum(axis=1, dtype=float, where=used)
        total += pmt.readout.sign * (summed - length * baseline_adc[:, index]) / pmt.charge_adc
    return total


def _with_half_the_baseline(response: CrystalResponse) -> CrystalResponse:
    pmts = tuple(
        replace(pmt, readout=replace(pmt.readout, baseline_samples=max(pmt.readout.baseline_samples // 2, 1)))
        for pmt in response.pmts
    )
    return replace(response, pmts=pmts)


def _point(charge: np.ndarray, collected: np.ndarray, whole: np.ndarray) -> tuple[float, float, float]:
    share = collected.sum() / whole.sum()
    error = np.linalg.norm(collected - share * whole) / abs(whole.sum())
    return float(np.mean(charge)), float(share), float(error)


def _warn_of_noise_charge(response: CrystalResponse, settings: Integration) -> None:
    """Noise above the threshold adds the same charge to every event, which no scale takes out."""
    noise_pe = 0.0
    for pmt in response.pmts:
        if pmt.noise_adc:
            sigmas = settings.threshold_photoelectrons * pmt.height_adc / pmt.noise_adc
            per_sample_adc = pmt.noise_adc * math.exp(-(sigmas**2) / 2) / math.sqrt(2 * math.pi)
            noise_pe += per_sample_adc * response.recorded_ns / response.sample_ns / pmt.charge_adc
    if noise_pe > _NOTABLE_NOISE_PE:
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
    measured = measure(traces, response, settings)
    # Counted from the traces' end, because the pulses may start long after the pretrigger that was given.
    beyond = round(max(response.recorded_ns - _GATE_NS, 0) / response.sample_ns)
    gate = traces.length.max(axis=0, initial=0) - beyond
    gated = Traces(traces.raw, np.minimum(traces.length, gate).astype(np.int32), traces.start_ns)
    # Events ranked by a charge are also ranked by its baseline's error, which the plain sum magnifies.
    # So one half of the baseline ranks them, and the other half goes into the plain sum.
    ranking = measure(traces, _with_half_the_baseline(response), settings)
    other_half_adc = 2 * measured.baseline_adc - ranking.baseline_adc
    charge = ranking.charge_pe.sum(axis=1)
    usable = np.flatnonzero(~measured.saturated & ~measured.pileup & (charge >= _LEAST_CHARGE_PE))
    order = usable[np.argsort(charge[usable], kind="stable")]
    charge = charge[order]
    collected = measure(gated, response, settings).charge_pe.sum(axis=1)[order]
    whole = _plain_sums_pe(gated, other_half_adc, response)[order]
    points = []
    first, stop = 0, 0
    while stop < len(charge):
        spanned = int(np.searchsorted(charge, _LEAST_SPAN * charge[first]))
        stop = max(stop + _FEWEST_EVENTS, spanned)
        point = _point(charge[first:stop], collected[first:stop], whole[first:stop])
        if len(charge) - first >= _FEWEST_EVENTS and point[1] > 0 and point[2] <= _WORST_ERROR:
            points.append(point)
            first = stop
    if not points:
        warnings.warn(
            f"the {len(charge)} usable events are too few or too noisy to measure how much light the "
            "integration loses, so low energies may read some percent low",
            DataWarning,
            stacklevel=2,
        )
        return None
    return Efficiency(*map(list, zip(*points, strict=True)))
