"""Charge in slices of time after a pulse's start, where its photoelectrons cannot be counted.

Each slice has two entries. The plain sum loses nothing, and suits light that is finer than the noise. The sum
of what stands clear of the noise suits a sparse tail, whose plain sum is mostly noise and baseline error.
"""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Slicing, Traces
from naipsd.pulses.response import CrystalResponse

_CLEAR_SIGMA = 3.0
# A pulse that is expected to be this many noise widths high starts at its arrival. In a fainter one noise or
# chance decides the crossing, so the mean pulse is slid along it.
TIMED_SIGMA = 15.0
_STEPS_PER_LEAD = 16
_LEAST_RECORDED_SHARE = 0.3  # of a slice, for the rest of it to be filled in


@kernel
def _accumulate(trace: np.ndarray, baseline: float, pmt: np.ndarray, sums: np.ndarray) -> None:
    """Running sums into `sums`: of the trace, and of where its moving average passes the threshold."""
    scale, threshold, width = pmt[0], pmt[1], int(pmt[2])
    for index in range(len(trace)):
        sums[0, index + 1] = sums[0, index] + scale * (trace[index] - baseline)
    for index in range(len(trace)):
        first = max(index - width // 2, 0)
        average = (sums[0, min(first + width, len(trace))] - sums[0, first]) / width
        sums[1, index + 1] = sums[1, index] + (average if average > threshold else 0.0)


@kernel
def _sum_until(sums: np.ndarray, length: int, place: float) -> float:
    place = min(max(place, 0.0), float(length))
    sample = min(int(place), max(length - 1, 0))
    return sums[sample] + (place - sample) * (sums[sample + 1] - sums[sample])


@kernel
def _best_start(
    sums: np.ndarray, length: np.ndarray, arrival: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> float:
    """In samples from the arrival, which lies at `arrival` in each PMT's trace."""
    best, chosen, step = -np.inf, 0.0, -edges[0] / _STEPS_PER_LEAD
    latest = -np.inf
    for pmt in range(len(arrival)):
        latest = max(latest, arrival[pmt])
    for number in range(-int(latest / step), _STEPS_PER_LEAD // 2):
        fit = 0.0
        for pmt in range(len(length)):
            below = 0.0
            for edge in range(len(edges)):
                until = _sum_until(sums[pmt, 0], length[pmt], arrival[pmt] + number * step + edges[edge])
                fit += weights[edge - 1] * (until - below) if edge else 0.0
                below = until
        if fit > best:
            best, chosen = fit, number * step
    return chosen


@kernel
def _slices(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    arrival: np.ndarray,
    gain: np.ndarray,
    pmts: np.ndarray,
    edges: np.ndarray,
    start_weights: np.ndarray,
    faint: np.ndarray,
    sums: np.ndarray,
    light: np.ndarray,
) -> None:
    """Adds to `light`; `sums` is room to work in."""
    for event in range(len(raw)):
        for pmt in range(raw.shape[1]):
            _accumulate(raw[event, pmt, : length[event, pmt]], baseline[event, pmt], pmts[pmt], sums[pmt])
        start = 0.0
        if faint[event]:
            start = _best_start(sums, length[event], arrival[event], edges, start_weights[event])
        for pmt in range(raw.shape[1]):
            samples = length[event, pmt]
            for number in range(len(edges) - 1):
                low, high = (
                    arrival[event, pmt] + start + edges[number],
                    arrival[event, pmt] + start + edges[number + 1],
                )
                recorded = max((min(high, samples) - low) / (high - low), _LEAST_RECORDED_SHARE)
                recorded *= gain[event, pmt]
                for kind in range(2):
                    own = sums[pmt, kind]
                    light[event, kind, number] += (
                        _sum_until(own, samples, high) - _sum_until(own, samples, low)
                    ) / recorded


def slicing_of(response: CrystalResponse, window_ns: float) -> Slicing:
    edges_ns = np.array(response.slice_edges_ns)
    kept = 1 + np.count_nonzero((edges_ns[:-1] + edges_ns[1:]) / 2 < window_ns)
    pulses = [(pmt, pmt.mean_pulse) for pmt in response.pmts if pmt.mean_pulse]
    per_sample = np.array([(pulse.slow_noise_adc / pmt.charge_adc) ** 2 for pmt, pulse in pulses])
    baseline_samples = [pmt.readout.baseline_samples for pmt in response.pmts]
    return Slicing(
        edges_ns=np.minimum(edges_ns[:kept], window_ns).tolist(),
        grain=float(np.mean([pulse.grain_adc / pmt.charge_adc for pmt, pulse in pulses])),
        variance_per_ns=float(per_sample.sum() / response.sample_ns),
        baseline_variance_per_ns2=float(np.sum(per_sample / baseline_samples) / response.sample_ns**2),
        in_photoelectrons=response.knows_photoelectron,
    )


def sliced_light(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    charge: np.ndarray,
    response: CrystalResponse,
    slicing: Slicing,
) -> Photons:
    """The PMTs matched and summed: for each event the plain slices, and then those clear of the noise."""
    edges_ns, sample_ns = np.array(slicing.edges_ns), response.sample_ns
    pmts = [
        (
            pmt.readout.sign / pmt.charge_adc,
            _CLEAR_SIGMA * pulse.averaged_noise_adc / pmt.charge_adc,
            pulse.grain_samples,
        )
        for pmt in response.pmts
        if (pulse := pmt.mean_pulse)
    ]
    shares_per_ns = (response.slice_shares / np.diff(response.slice_edges_ns))[: len(edges_ns) - 1]
    per_ns = np.outer(charge.clip(1e-9), shares_per_ns.clip(0))
    noise = np.linalg.norm([pmt.noise_adc / pmt.charge_adc for pmt in response.pmts])
    events, pmt_count, samples = traces.raw.shape
    light = np.zeros((events, 2, len(edges_ns) - 1), np.float32)
    _slices(
        np.ascontiguousarray(traces.raw),
        np.ascontiguousarray(traces.length, np.int32),
        np.ascontiguousarray(baseline_adc, float),
        np.where(traces.length > 0, 0.5 - first_sample_ns / sample_ns, 0.0),
        traces.gains,
        np.array(pmts),
        edges_ns / sample_ns,
        np.log1p(slicing.grain * per_ns / slicing.variance_per_ns),  # Poisson's, on top of the noise
        per_ns.max(axis=1) * sample_ns < TIMED_SIGMA * noise,
        np.zeros((pmt_count, 2, samples + 2)),
        light,
    )
    centres_ns = np.tile((edges_ns[:-1] + edges_ns[1:]) / 2, 2).astype(np.float32)
    offsets = len(centres_ns) * np.arange(len(light) + 1)
    return Photons(offsets, np.tile(centres_ns, len(light)), light.reshape(-1))
