"""The charge in slices of time after a pulse's start, where its photoelectrons cannot be counted.

Each slice has two entries. The plain sum loses nothing, and suits light that is finer than the noise. The sum
of what stands clear of the noise suits a sparse tail, whose plain sum is mostly noise and baseline error.

In the kernels, times are in samples, and sample `i` spans `i` to `i + 1`.
"""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Slicing, Traces
from naipsd.pulses.response import CrystalResponse

# All of these are choices. Stored models rest on them, so none may change.
_THRESHOLD_SIGMA = 3.0
# A pulse that is expected to be this many noise widths high starts at its arrival. In a fainter one the
# crossing is random, so the start is found by sliding the mean pulse along the trace.
RELIABLE_ARRIVAL_SIGMA = 15.0
_STEPS_PER_LEAD = 16  # trial starts, in the time that the slices cover before the arrival
_MIN_RECORDED_FRACTION = 0.3  # a slice that the trace's end cuts short is scaled up by at most 1 over this

_KINDS = 2
_PLAIN, _CLEAR = range(_KINDS)
# How one PMT's samples are summed. `scale` turns ADC counts into the charge's unit, which `threshold` has.
_SUMMING = np.dtype([("scale", float), ("threshold", float), ("averaged_samples", np.int64)])


@kernel
def _cumulate(
    trace: np.ndarray, baseline: float, scale: float, threshold: float, width: int, sums: np.ndarray
) -> None:
    """Fills `sums` with the cumulative sums of the trace, and of its moving average above the threshold."""
    for index in range(len(trace)):
        sums[_PLAIN, index + 1] = sums[_PLAIN, index] + scale * (trace[index] - baseline)
    for index in range(len(trace)):
        first = max(index - width // 2, 0)
        stop = min(first + width, len(trace))
        average = (sums[_PLAIN, stop] - sums[_PLAIN, first]) / width
        sums[_CLEAR, index + 1] = sums[_CLEAR, index] + (average if average > threshold else 0.0)


@kernel
def _sum_until(cumulative: np.ndarray, length: int, position: float) -> float:
    """A cumulative sum, interpolated linearly."""
    position = min(max(position, 0.0), float(length))
    sample = min(int(position), max(length - 1, 0))
    return cumulative[sample] + (position - sample) * (cumulative[sample + 1] - cumulative[sample])


@kernel
def _best_start(
    sums: np.ndarray, length: np.ndarray, arrival: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> float:
    """The shift from the arrival at which a matched filter of the slices is highest.

    The first three arrays are by PMT. Shifts run from the start of the traces to half the lead.
    """
    step = -edges[0] / _STEPS_PER_LEAD
    latest_arrival = -np.inf
    for pmt in range(len(arrival)):
        latest_arrival = max(latest_arrival, arrival[pmt])
    best_match = -np.inf
    best_shift = 0.0
    for steps in range(-int(latest_arrival / step), _STEPS_PER_LEAD // 2):
        shift = steps * step
        match = 0.0
        for pmt in range(len(length)):
            previous = 0.0
            for edge in range(len(edges)):
                until_edge = _sum_until(sums[pmt, _PLAIN], length[pmt], arrival[pmt] + shift + edges[edge])
                if edge > 0:
                    match += weights[edge - 1] * (until_edge - previous)
                previous = until_edge
        if match > best_match:
            best_match = match
            best_shift = shift
    return best_shift


@kernel
def _fill_slices(
    raw: np.ndarray,
    length: np.ndarray,
    baseline_adc: np.ndarray,
    arrival: np.ndarray,
    gain: np.ndarray,
    summings: np.ndarray,
    edges: np.ndarray,
    start_weights: np.ndarray,
    is_faint: np.ndarray,
    sums: np.ndarray,
    light: np.ndarray,
) -> None:
    """Fills `light`, by (event, kind, slice), which must start as zeros. `sums` is scratch space."""
    for event in range(len(raw)):
        for pmt in range(raw.shape[1]):
            trace = raw[event, pmt, : length[event, pmt]]
            baseline = baseline_adc[event, pmt]
            summing = summings[pmt]
            _cumulate(trace, baseline, summing.scale, summing.threshold, summing.averaged_samples, sums[pmt])
        shift = 0.0
        if is_faint[event]:
            shift = _best_start(sums, length[event], arrival[event], edges, start_weights[event])
        for pmt in range(raw.shape[1]):
            samples = length[event, pmt]
            start = arrival[event, pmt] + shift
            for number in range(len(edges) - 1):
                low = start + edges[number]
                high = start + edges[number + 1]
                recorded_fraction = max((min(high, samples) - low) / (high - low), _MIN_RECORDED_FRACTION)
                for kind in range(_KINDS):
                    cumulative = sums[pmt, kind]
                    charge = _sum_until(cumulative, samples, high) - _sum_until(cumulative, samples, low)
                    light[event, kind, number] += charge / (recorded_fraction * gain[event, pmt])


def slicing_of(response: CrystalResponse, window_ns: float) -> Slicing:
    """The slices whose centres lie within the window, and the noise of the PMTs' sum."""
    edges_ns = np.array(response.slice_edges_ns)
    slices = np.count_nonzero((edges_ns[:-1] + edges_ns[1:]) / 2 < window_ns)
    grains = []
    sample_variance = 0.0
    baseline_variance = 0.0
    for pmt in response.pmts:
        if pmt.mean_pulse:
            grains.append(pmt.mean_pulse.grain_adc / pmt.charge_adc)
            variance = (pmt.mean_pulse.slow_noise_adc / pmt.charge_adc) ** 2
            sample_variance += variance
            baseline_variance += variance / pmt.readout.baseline_samples
    return Slicing(
        edges_ns=np.minimum(edges_ns[: slices + 1], window_ns).tolist(),
        grain=float(np.mean(grains)),
        variance_per_ns=float(sample_variance / response.sample_ns),
        baseline_variance_per_ns2=float(baseline_variance / response.sample_ns**2),
        in_photoelectrons=response.knows_photoelectron,
    )


def _summings(response: CrystalResponse) -> np.ndarray:
    records = []
    for pmt in response.pmts:
        if pmt.mean_pulse:
            scale = pmt.readout.sign / pmt.charge_adc
            threshold = _THRESHOLD_SIGMA * pmt.mean_pulse.averaged_noise_adc / pmt.charge_adc
            records.append((scale, threshold, pmt.mean_pulse.grain_samples))
    return np.array(records, _SUMMING)


def sliced_light(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    charge: np.ndarray,
    response: CrystalResponse,
    slicing: Slicing,
) -> Photons:
    """The gain-matched sum of the PMTs: for each event the plain slices, and then the clear ones."""
    events, pmts, samples = traces.raw.shape
    sample_ns = response.sample_ns
    edges_ns = np.array(slicing.edges_ns)
    slices = len(edges_ns) - 1

    fraction_per_ns = (response.slice_shares / np.diff(response.slice_edges_ns))[:slices]
    expected_per_ns = np.outer(charge.clip(1e-9), fraction_per_ns.clip(0))
    noise = np.linalg.norm(response.by_pmt.noise_adc / response.by_pmt.charge_adc)
    is_faint = expected_per_ns.max(axis=1) * sample_ns < RELIABLE_ARRIVAL_SIGMA * noise
    # The log-likelihood weights of a Poisson signal, over a background that stands for the noise.
    start_weights = np.log1p(slicing.grain * expected_per_ns / slicing.variance_per_ns)

    light = np.zeros((events, _KINDS, slices), np.float32)
    _fill_slices(
        np.ascontiguousarray(traces.raw),
        np.ascontiguousarray(traces.length, np.int32),
        np.ascontiguousarray(baseline_adc, float),
        np.where(traces.length > 0, 0.5 - first_sample_ns / sample_ns, 0.0),
        traces.gains,
        _summings(response),
        edges_ns / sample_ns,
        start_weights,
        is_faint,
        np.zeros((pmts, _KINDS, samples + 2)),
        light,
    )
    centres_ns = ((edges_ns[:-1] + edges_ns[1:]) / 2).astype(np.float32)
    return Photons(
        offsets=_KINDS * slices * np.arange(events + 1),
        time_ns=np.tile(centres_ns, _KINDS * events),
        count=light.reshape(-1),
    )
