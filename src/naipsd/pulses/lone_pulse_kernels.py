"""The compiled searches of `lone_pulses` and `filtered_pulses`.

They call the same kernels, which is why they are in one file (see `core.compiled`).
"""

from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel

CHARGE, NEAR, FAR = range(3)  # the columns that `search_filtered` fills


class PulseSearch(NamedTuple):
    threshold_adc: float
    guard_level_adc: float
    samples_before: int  # of a pulse, before its highest sample
    samples_after: int
    guard_samples: int


@kernel
def _maximum(trace: np.ndarray, start: int, stop: int) -> np.float32:
    maximum = np.float32(-np.inf)
    for index in range(start, stop):
        maximum = trace[index] if trace[index] > maximum else maximum
    return maximum


@kernel
def _sum(trace: np.ndarray, start: int, stop: int) -> np.float32:
    total = np.float32(0)
    for index in range(start, stop):
        total += trace[index]
    return total


@kernel
def _guard_baseline_adc(trace: np.ndarray, start: int, stop: int, guard: int) -> float:
    """The baseline is taken beside a pulse, since that of a bright event sags."""
    return float((_sum(trace, start - guard, start) + _sum(trace, stop, stop + guard)) / (2 * guard))


@kernel
def _has_quiet_guards(
    trace: np.ndarray, start: int, stop: int, baseline_adc: float, search: PulseSearch
) -> bool:
    left_adc = _maximum(trace, start - search.guard_samples, start + 1)
    right_adc = _maximum(trace, stop - 1, stop + search.guard_samples)
    return bool(max(left_adc, right_adc) - baseline_adc < search.guard_level_adc)


@kernel
def _count_early(trace: np.ndarray, quiet_samples: int, search: PulseSearch) -> int:
    """The number of threshold crossings in the first samples, with one pulse's length of dead time."""
    count = 0
    for index in range(1, quiet_samples):
        if trace[index] > search.threshold_adc:
            previous_adc = _maximum(trace, max(index - search.samples_after, 0), index)
            count += int(previous_adc <= search.threshold_adc)
    return count


@kernel
def _list_lone(trace: np.ndarray, quiet_samples: int, search: PulseSearch, charges_adc: np.ndarray) -> None:
    """Fills `charges_adc` with the lone pulses, from the end of the trace backwards, until it is full."""
    guard = search.guard_samples
    last_peak = len(trace) - search.samples_after - guard - 1
    found = 0
    for peak in range(last_peak, quiet_samples + search.samples_before + guard, -1):
        if trace[peak] <= search.threshold_adc:
            continue
        start = peak - search.samples_before
        stop = peak + search.samples_after + 1
        if trace[peak] < _maximum(trace, start, stop):
            continue
        baseline_adc = _guard_baseline_adc(trace, start, stop, guard)
        if _has_quiet_guards(trace, start, stop, baseline_adc, search):
            charges_adc[found] = _sum(trace, start, stop) - baseline_adc * (stop - start)
            found += 1
            if found == len(charges_adc):
                return


@kernel
def search_lone(
    signal: np.ndarray,
    length: np.ndarray,
    quiet_samples: np.ndarray,
    search: PulseSearch,
    charges_adc: np.ndarray,
    early: np.ndarray,
) -> None:
    for event in range(len(signal)):
        early[event] = _count_early(signal[event], quiet_samples[event], search)
        _list_lone(signal[event, : length[event]], quiet_samples[event], search, charges_adc[event])


class MatchedFilter(NamedTuple):
    threshold_adc: float
    response_to_level: float  # its output for a constant trace of one ADC count
    near_samples: int
    far_samples: int


@kernel
def _crossings(trace: np.ndarray, start: int, stop: int, level_adc: float) -> float:
    """How often the trace rises through the level, corrected for the dead time in which it is above it."""
    count = 0
    live_samples = 0
    for index in range(max(start, 1), min(stop, len(trace))):
        if trace[index - 1] <= level_adc:
            live_samples += 1
            count += int(trace[index] > level_adc)
    return count * (stop - start) / max(live_samples, 1)


@kernel
def _is_highest(filtered: np.ndarray, peak: int, start: int, stop: int) -> bool:
    """Of equal values, the first counts as the highest."""
    for index in range(start, stop):
        if filtered[index] > filtered[peak] or (index < peak and filtered[index] == filtered[peak]):
            return False
    return True


@kernel
def _list_pulses(
    trace: np.ndarray,
    filtered: np.ndarray,
    quiet_samples: int,
    search: PulseSearch,
    matched: MatchedFilter,
    pulses: np.ndarray,
) -> None:
    """Fills the rows of `pulses`, from the end of the trace backwards, until it is full."""
    guard = search.guard_samples
    near = matched.near_samples
    far = matched.far_samples
    # The near bands must fit in. That also leaves out the pulse that triggered, which is larger than most.
    last_peak = len(trace) - search.samples_after - guard - near - 1
    found = 0
    for peak in range(last_peak, quiet_samples + search.samples_before + guard + near, -1):
        if filtered[peak] <= filtered[peak - 1] or filtered[peak] < filtered[peak + 1]:
            continue
        start = peak - search.samples_before
        stop = peak + search.samples_after + 1
        baseline_adc = _guard_baseline_adc(trace, start, stop, guard)
        charge_adc = filtered[peak] - baseline_adc * matched.response_to_level
        if charge_adc < matched.threshold_adc or not _is_highest(filtered, peak, start, stop):
            continue
        if not _has_quiet_guards(trace, start, stop, baseline_adc, search):
            continue
        level_adc = baseline_adc + search.threshold_adc
        left = start - guard - near
        right = stop + guard + near
        pulses[found, CHARGE] = charge_adc
        pulses[found, NEAR] = _crossings(trace, left, left + near, level_adc)
        pulses[found, NEAR] += _crossings(trace, right - near, right, level_adc)
        pulses[found, FAR] = _crossings(trace, left - far, left, level_adc)
        pulses[found, FAR] += _crossings(trace, right, right + far, level_adc)
        found += 1
        if found == len(pulses):
            return


@kernel
def search_filtered(
    signal: np.ndarray,
    filtered: np.ndarray,
    length: np.ndarray,
    quiet_samples: np.ndarray,
    search: PulseSearch,
    matched: MatchedFilter,
    pulses: np.ndarray,
) -> None:
    for event in range(len(signal)):
        trace = signal[event, : length[event]]
        _list_pulses(trace, filtered[event], quiet_samples[event], search, matched, pulses[event])
