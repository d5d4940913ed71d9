"""Each PMT's trace pooled into cells of time, one sample wide at the arrival and wider away from it.

A cell has four sums. The plain one loses no faint light, and that of what stands clear of the noise has
little baseline error. A count, in which a peak is one photoelectron unless it is too large for that, has
less of the gain's scatter. The bare number of peaks is also blind to the size of afterpulses.
"""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse

# Stored networks rest on all of these.
CELLS_BEFORE, CELLS_AFTER = 8, 32
CELLS = CELLS_BEFORE + CELLS_AFTER
SUMS = 4
PLAIN, CLEAR, COUNT, PEAKS = range(SUMS)
_LEAD_SHARE = 0.1  # of the window
_STRAY_COST = 8.0  # the logarithm of a pulse's first rate of photoelectrons over that of strays
_CLEAR_SIGMA = 3.0
_COUNTED_SIGMA = 4.5  # where photoelectrons are tall, a false peak costs more than a lost one
_CLEAR_HEIGHTS = 0.15  # of a photoelectron
_PEAK_EXCESS = 0.5  # a peak counts as one, or as its photoelectrons less this if that is more


def _widening(span: float, cells: int) -> np.ndarray:
    """Edges from 0 to `span` samples, whose widths grow from one sample by a constant ratio."""
    ratios = np.linspace(1, 4, 3001)[:, None] ** np.arange(cells)
    widths = ratios[np.argmin(np.abs(ratios.sum(axis=1) - span))]
    return np.concatenate([[0], np.cumsum(widths)]) * span / widths.sum()


def cell_edges_ns(window_ns: float, sample_ns: float) -> np.ndarray:
    """After the arrival."""
    samples = window_ns / sample_ns
    before = _widening(_LEAD_SHARE * samples, CELLS_BEFORE)
    return sample_ns * np.concatenate([-before[:0:-1], _widening(samples, CELLS_AFTER)])


@kernel
def _running_sums(
    trace: np.ndarray, baseline: float, scale: float, pmt: np.ndarray, sums: np.ndarray, peaks: np.ndarray
) -> int:
    """Fills `sums` with the plain and the clear sum, and `peaks` with each one's top and the clear sum
    before it. Gives the number of peaks."""
    threshold, width, samples = pmt[0], int(pmt[1]), len(trace)
    plain, clear, total = sums[PLAIN], sums[CLEAR], 0.0
    for index in range(samples):
        total += scale * (trace[index] - baseline)
        plain[np.uint64(index + 1)] = total
    # A peak begins where the trace has risen by the threshold, and is over once it has fallen by as much.
    rising, extreme, total, at_valley, found, per_sample = False, 0.0, 0.0, 0.0, 0, 1 / width
    for index in range(samples):
        first = max(index - width // 2, 0)
        value = (plain[np.uint64(min(first + width, samples))] - plain[np.uint64(first)]) * per_sample
        if value <= threshold:
            rising, extreme, at_valley = False, 0.0, total
        else:
            total += value
            if value > extreme + (0.0 if rising else threshold):
                if not rising:
                    peaks[found, 1] = at_valley
                    found += 1
                rising, extreme, peaks[found - 1, 0] = True, value, index
            elif value < extreme - (threshold if rising else 0.0):
                rising, extreme, at_valley = False, value, total
        clear[np.uint64(index + 1)] = total
    peaks[found, 1] = total
    return found


@kernel
def _pool(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    arrival: np.ndarray,
    scale: np.ndarray,
    pmts: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    cells = np.zeros((len(raw), raw.shape[1], SUMS, CELLS), np.float32)
    sums, peaks = np.zeros((2, raw.shape[2] + 2)), np.zeros((raw.shape[2] + 1, 2))
    for event in range(len(raw)):
        for pmt in range(raw.shape[1]):
            samples, own = length[event, pmt], cells[event, pmt]
            trace = raw[event, pmt, :samples]
            found = _running_sums(trace, baseline[event, pmt], scale[event, pmt], pmts[pmt], sums, peaks)
            for kind in range(2):
                below = 0.0
                for edge in range(len(edges)):
                    place = min(max(arrival[event, pmt] + edges[edge], 0.0), float(samples))
                    sample = int(place)
                    step = sums[kind, sample + 1] - sums[kind, sample]
                    until = sums[kind, sample] + (place - sample) * step
                    if edge:
                        own[kind, edge - 1] = until - below
                    below = until
            cell = -1
            for peak in range(found):
                while cell < CELLS and arrival[event, pmt] + edges[cell + 1] <= peaks[peak, 0] + 0.5:
                    cell += 1
                if 0 <= cell < CELLS:
                    photoelectrons = (peaks[peak + 1, 1] - peaks[peak, 1]) / pmts[pmt, 2]
                    own[COUNT, cell] += max(1.0, photoelectrons - _PEAK_EXCESS)
                    own[PEAKS, cell] += 1
    return cells


def _filter_of(pmt: PmtResponse) -> tuple[float, float, float]:
    """The threshold, the samples that are averaged for it, and one photoelectron, in the charge's unit."""
    if pulse := pmt.mean_pulse:
        width, grain_adc = pulse.grain_samples, pulse.grain_adc
        threshold_adc = _CLEAR_SIGMA * pulse.averaged_noise_adc
    else:
        width, grain_adc = max(1, round(pmt.charge_adc / pmt.height_adc / 2)), pmt.charge_adc
        threshold_adc = max(_COUNTED_SIGMA * pmt.noise_adc / np.sqrt(width), _CLEAR_HEIGHTS * pmt.height_adc)
    return threshold_adc / pmt.charge_adc, width, max(grain_adc, threshold_adc, 1e-9) / pmt.charge_adc


def pooled_traces(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> np.ndarray:
    """(events, PMTs, sums, cells), with the gains matched. A PMT without a hit has zeros."""
    return _pool(
        np.ascontiguousarray(traces.raw),
        np.ascontiguousarray(traces.length, np.int32),
        np.ascontiguousarray(baseline_adc, float),
        np.where(traces.length > 0, 0.5 - first_sample_ns / response.sample_ns, 0.0),
        [pmt.readout.sign / pmt.charge_adc for pmt in response.pmts] / traces.gains,
        np.array([_filter_of(pmt) for pmt in response.pmts], float),
        cell_edges_ns(window_ns, response.sample_ns) / response.sample_ns,
    )


@kernel
def _count_from_start(
    offsets: np.ndarray, all_time_ns: np.ndarray, all_count: np.ndarray, edges_ns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each event's start, which puts its first photoelectron amid the first cell; and its counts by cell."""
    starts_ns, counts = np.zeros(len(offsets) - 1), np.zeros((len(offsets) - 1, CELLS))
    centres_ns = (edges_ns[:-1] + edges_ns[1:]) / 2
    for event in range(len(starts_ns)):
        time_ns = all_time_ns[offsets[event] : offsets[event + 1]]
        count = all_count[offsets[event] : offsets[event + 1]]
        light = moment = 0.0
        for entry in range(len(count)):
            light += count[entry]
            moment += count[entry] * max(time_ns[entry], 0.0)
        if not light > 0:
            continue
        # The first is the one from which an exponential decay is likeliest, if all before it are strays.
        decay_ns, first, gain, best = max(moment / light, edges_ns[-1] / CELLS), 0, 0.0, 0.0
        for entry in range(1, len(count)):
            light -= count[entry - 1]
            gain += light * (time_ns[entry] - time_ns[entry - 1]) / decay_ns - _STRAY_COST * count[entry - 1]
            if gain > best:
                first, best = entry, gain
        starts_ns[event], cell = time_ns[first] - centres_ns[CELLS_BEFORE], 0
        # Shared between the two nearest cells, so that a wide cell does not blur a photoelectron's time.
        for entry in range(len(count)):
            after_ns = time_ns[entry] - starts_ns[event]
            while cell < CELLS - 2 and centres_ns[cell + 1] < after_ns:
                cell += 1
            if after_ns >= edges_ns[0]:
                later = (after_ns - centres_ns[cell]) / (centres_ns[cell + 1] - centres_ns[cell])
                later = min(max(later, 0.0), 1.0)
                counts[event, cell] += count[entry] * (1 - later)
                counts[event, cell + 1] += count[entry] * later
    return starts_ns, counts


def cells_with_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
    photons: Photons,
) -> np.ndarray:
    """Where photoelectrons are found, the cells start at the first, which a bright pulse's arrival may pass
    over. Their count is the finder's, shared among the PMTs, because it parts peaks that overlap."""
    start_ns, counts = _count_from_start(
        photons.offsets, photons.time_ns, photons.count, cell_edges_ns(window_ns, response.sample_ns)
    )
    cells = pooled_traces(traces, baseline_adc, first_sample_ns - start_ns[:, None], response, window_ns)
    cells[:, :, COUNT] = counts[:, None] / cells.shape[1]
    return cells
