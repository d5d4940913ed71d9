"""Each PMT's trace pooled into cells of time, one sample wide at the arrival and wider away from it.

This is the input of the network in docs/cnn.md. A cell has four sums:

- `PLAIN` is the sum of the samples, which loses no faint light.
- `CLEAR` sums only what stands clear of the noise, and so has little baseline error.
- `COUNT` takes each peak as one photoelectron unless it is too large, and so has less of the gain's scatter.
- `PEAKS` is the bare number of peaks, which is also blind to the size of afterpulses.
"""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse

# All of these are choices. Stored networks rest on them, so none may change.
CELLS_BEFORE = 8
CELLS_AFTER = 32
CELLS = CELLS_BEFORE + CELLS_AFTER
SUMS = 4
PLAIN, CLEAR, COUNT, PEAKS = range(SUMS)
_LEAD_FRACTION = 0.1  # the time before the arrival, as a fraction of the window
_STRAY_LOG_PENALTY = 8.0  # the logarithm of a pulse's initial rate of photoelectrons over that of stray ones
_UNCOUNTED_THRESHOLD_SIGMA = 3.0
_COUNTED_THRESHOLD_SIGMA = 4.5  # where photoelectrons are tall, a false peak costs more than a lost one
_THRESHOLD_FRACTION = 0.15  # of a photoelectron's height
_PEAK_EXCESS_PE = 0.5  # a peak counts as one, or as its photoelectrons less this if that is more

# How one PMT's trace is searched for peaks. Charges and levels are in the unit of `PmtResponse.charge_adc`.
_PEAK_SEARCH = np.dtype([("threshold", float), ("averaged_samples", np.int64), ("photoelectron", float)])


def _widening_edges(span_samples: float, cells: int) -> np.ndarray:
    """Edges from 0 to `span_samples`, whose widths grow from about one sample by a constant ratio."""
    trial_widths = np.linspace(1, 4, 3001)[:, None] ** np.arange(cells)
    widths = trial_widths[np.argmin(np.abs(trial_widths.sum(axis=1) - span_samples))]
    return np.concatenate([[0], np.cumsum(widths)]) * span_samples / widths.sum()


def cell_edges_ns(window_ns: float, sample_ns: float) -> np.ndarray:
    """The edges of the cells, as times after the arrival."""
    samples = window_ns / sample_ns
    before = _widening_edges(_LEAD_FRACTION * samples, CELLS_BEFORE)
    after = _widening_edges(samples, CELLS_AFTER)
    return sample_ns * np.concatenate([-before[:0:-1], after])


@kernel
def _cumulate(trace: np.ndarray, baseline: float, scale: float, plain: np.ndarray) -> None:
    """Fills `plain[i]` with the sum of the first `i` samples."""
    total = 0.0
    for index in range(len(trace)):
        total += scale * (trace[index] - baseline)
        plain[np.uint64(index + 1)] = total


@kernel
def _cumulate_clear(
    plain: np.ndarray,
    samples: int,
    threshold: float,
    width: int,
    clear: np.ndarray,
    peak_sample: np.ndarray,
    sum_before_peak: np.ndarray,
) -> int:
    """Cumulates the moving average where it passes the threshold, lists its peaks, and gives their number.

    A peak begins once the average has risen by the threshold, and is over once it has fallen by as much.
    `sum_before_peak` gets one entry more than there are peaks: the whole sum.
    """
    per_sample = 1 / width
    rising = False
    extreme = 0.0  # the highest value while rising, and the lowest while falling
    total = 0.0
    total_at_valley = 0.0
    peaks = 0
    for index in range(samples):
        first = max(index - width // 2, 0)
        value = (plain[np.uint64(min(first + width, samples))] - plain[np.uint64(first)]) * per_sample
        if value <= threshold:
            rising = False
            extreme = 0.0
            total_at_valley = total
        else:
            total += value
            if value > extreme + (0.0 if rising else threshold):
                if not rising:
                    sum_before_peak[peaks] = total_at_valley
                    peaks += 1
                rising = True
                extreme = value
                peak_sample[peaks - 1] = index
            elif value < extreme - (threshold if rising else 0.0):
                rising = False
                extreme = value
                total_at_valley = total
        clear[np.uint64(index + 1)] = total
    sum_before_peak[peaks] = total
    return peaks


@kernel
def _fill_cells(
    cumulative: np.ndarray, samples: int, arrival: float, edges: np.ndarray, cells: np.ndarray
) -> None:
    """Fills `cells` with the differences of a cumulative sum, which is interpolated at their edges."""
    previous = 0.0
    for edge in range(len(edges)):
        position = min(max(arrival + edges[edge], 0.0), float(samples))
        sample = int(position)
        until_edge = cumulative[sample] + (position - sample) * (cumulative[sample + 1] - cumulative[sample])
        if edge > 0:
            cells[edge - 1] = until_edge - previous
        previous = until_edge


@kernel
def _pool(
    raw: np.ndarray,
    length: np.ndarray,
    baseline_adc: np.ndarray,
    arrival: np.ndarray,
    scale: np.ndarray,
    searches: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """`arrival` and `edges` are in samples, and sample `i` spans `i` to `i + 1`."""
    events, pmts, longest = raw.shape
    cells = np.zeros((events, pmts, SUMS, CELLS), np.float32)
    plain = np.zeros(longest + 2)
    clear = np.zeros(longest + 2)
    peak_sample = np.zeros(longest + 1)
    sum_before_peak = np.zeros(longest + 1)
    for event in range(events):
        for pmt in range(pmts):
            samples = length[event, pmt]
            search = searches[pmt]
            origin = arrival[event, pmt]
            _cumulate(raw[event, pmt, :samples], baseline_adc[event, pmt], scale[event, pmt], plain)
            peaks = _cumulate_clear(
                plain, samples, search.threshold, search.averaged_samples, clear, peak_sample, sum_before_peak
            )
            _fill_cells(plain, samples, origin, edges, cells[event, pmt, PLAIN])
            _fill_cells(clear, samples, origin, edges, cells[event, pmt, CLEAR])
            cell = -1
            for peak in range(peaks):
                while cell < CELLS and origin + edges[cell + 1] <= peak_sample[peak] + 0.5:
                    cell += 1
                if 0 <= cell < CELLS:
                    peak_pe = (sum_before_peak[peak + 1] - sum_before_peak[peak]) / search.photoelectron
                    cells[event, pmt, COUNT, cell] += max(1.0, peak_pe - _PEAK_EXCESS_PE)
                    cells[event, pmt, PEAKS, cell] += 1
    return cells


def _peak_search(pmt: PmtResponse) -> tuple[float, int, float]:
    """One record of `_PEAK_SEARCH`."""
    if pmt.mean_pulse:
        averaged_samples = pmt.mean_pulse.grain_samples
        photoelectron_adc = pmt.mean_pulse.grain_adc
        threshold_adc = _UNCOUNTED_THRESHOLD_SIGMA * pmt.mean_pulse.averaged_noise_adc
    else:
        averaged_samples = max(1, round(pmt.charge_adc / pmt.height_adc / 2))  # half a photoelectron's width
        photoelectron_adc = pmt.charge_adc
        noise_threshold_adc = _COUNTED_THRESHOLD_SIGMA * pmt.noise_adc / np.sqrt(averaged_samples)
        threshold_adc = max(noise_threshold_adc, _THRESHOLD_FRACTION * pmt.height_adc)
    photoelectron_adc = max(photoelectron_adc, threshold_adc, 1e-9)
    return threshold_adc / pmt.charge_adc, averaged_samples, photoelectron_adc / pmt.charge_adc


def pooled_traces(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> np.ndarray:
    """The sums by (event, PMT, kind of sum, cell), with the gains matched. A PMT without a hit has zeros."""
    arrival = np.where(traces.length > 0, 0.5 - first_sample_ns / response.sample_ns, 0.0)
    scale = response.by_pmt.sign / response.by_pmt.charge_adc / traces.gains
    return _pool(
        np.ascontiguousarray(traces.raw),
        np.ascontiguousarray(traces.length, np.int32),
        np.ascontiguousarray(baseline_adc, float),
        arrival,
        scale,
        np.array([_peak_search(pmt) for pmt in response.pmts], _PEAK_SEARCH),
        cell_edges_ns(window_ns, response.sample_ns) / response.sample_ns,
    )


@kernel
def _first_of_pulse(time_ns: np.ndarray, count: np.ndarray, min_decay_ns: float) -> int:
    """The entry that starts the pulse, or -1 if there is no light.

    This is a maximum-likelihood change point: an exponential decay starts there, and all before it is stray.
    """
    light_pe = 0.0
    first_moment = 0.0
    for entry in range(len(count)):
        light_pe += count[entry]
        first_moment += count[entry] * max(time_ns[entry], 0.0)
    if not light_pe > 0:
        return -1
    decay_ns = max(first_moment / light_pe, min_decay_ns)

    best_entry = 0
    best_log_likelihood = 0.0
    log_likelihood = 0.0
    for entry in range(1, len(count)):
        # Starting one entry later brings all the remaining light nearer, at the cost of one more stray.
        light_pe -= count[entry - 1]
        gained = light_pe * (time_ns[entry] - time_ns[entry - 1]) / decay_ns
        log_likelihood += gained - _STRAY_LOG_PENALTY * count[entry - 1]
        if log_likelihood > best_log_likelihood:
            best_entry = entry
            best_log_likelihood = log_likelihood
    return best_entry


@kernel
def _count_from_start(
    offsets: np.ndarray, all_time_ns: np.ndarray, all_count: np.ndarray, edges_ns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each event's start, which puts its first photoelectron amid the first cell, and its counts by cell."""
    events = len(offsets) - 1
    starts_ns = np.zeros(events)
    counts = np.zeros((events, CELLS))
    centres_ns = (edges_ns[:-1] + edges_ns[1:]) / 2
    for event in range(events):
        time_ns = all_time_ns[offsets[event] : offsets[event + 1]]
        count = all_count[offsets[event] : offsets[event + 1]]
        first = _first_of_pulse(time_ns, count, edges_ns[-1] / CELLS)
        if first < 0:
            continue
        starts_ns[event] = time_ns[first] - centres_ns[CELLS_BEFORE]
        # Linear binning between the two nearest cells, so that a wide cell does not blur the times.
        cell = 0
        for entry in range(len(count)):
            after_ns = time_ns[entry] - starts_ns[event]
            while cell < CELLS - 2 and centres_ns[cell + 1] < after_ns:
                cell += 1
            if after_ns >= edges_ns[0]:
                later_fraction = (after_ns - centres_ns[cell]) / (centres_ns[cell + 1] - centres_ns[cell])
                later_fraction = min(max(later_fraction, 0.0), 1.0)
                counts[event, cell] += count[entry] * (1 - later_fraction)
                counts[event, cell + 1] += count[entry] * later_fraction
    return starts_ns, counts


def cells_with_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
    photons: Photons,
) -> np.ndarray:
    """As `pooled_traces`, where the photoelectrons have been found.

    The cells start at the first photoelectron, which the arrival of a bright pulse may pass over. `COUNT` is
    the photon finder's, divided evenly among the PMTs, because the finder separates peaks that overlap.
    """
    edges_ns = cell_edges_ns(window_ns, response.sample_ns)
    start_ns, counts = _count_from_start(photons.offsets, photons.time_ns, photons.count, edges_ns)
    cells = pooled_traces(traces, baseline_adc, first_sample_ns - start_ns[:, None], response, window_ns)
    cells[:, :, COUNT] = counts[:, None] / len(response.pmts)
    return cells
