"""Single photoelectrons that monitor a PMT: lone ones for its gain, and early ones for its afterglow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import PmtResponse

# A pulse must pass this fraction of a photoelectron's height, and this many noise widths. Choices: the
# first keeps nearly every photoelectron, and Gaussian noise passes the second in 3 of 10 million samples.
_THRESHOLD_FRACTION = 0.25
_THRESHOLD_SIGMA = 5.0
# The guard bands beside a lone pulse must stay under the higher of these two levels. All three are choices.
_GUARD_FRACTION = 0.15
_GUARD_SIGMA = 3.5
_MIN_GUARD_SAMPLES = 5
_MAX_PER_TRACE = 12  # a choice; the last ones are taken, where the light is sparsest


@dataclass(frozen=True)
class LonePulses:
    """The lone and the early pulses of one PMT."""

    event: np.ndarray  # by lone pulse: the index of its event
    charge_pe: np.ndarray  # by lone pulse
    early: np.ndarray  # by event: the number of pulses before the trigger
    early_ns: np.ndarray  # by event: the time in which those were sought

    @classmethod
    def concatenate(cls, pieces: Sequence["LonePulses"]) -> "LonePulses":
        events = []
        first_event = 0
        for piece in pieces:
            events.append(piece.event + first_event)
            first_event += len(piece.early)
        return cls(
            event=np.concatenate(events),
            charge_pe=np.concatenate([piece.charge_pe for piece in pieces]),
            early=np.concatenate([piece.early for piece in pieces]),
            early_ns=np.concatenate([piece.early_ns for piece in pieces]),
        )


class PulseSearch(NamedTuple):
    threshold_adc: float
    guard_level_adc: float
    samples_before: int  # of a pulse, before its highest sample
    samples_after: int
    guard_samples: int


def threshold_pe(pmt: PmtResponse) -> float:
    """The charge at which half of the pulses are found (docs/conditions.md, equation 1)."""
    return max(_THRESHOLD_FRACTION, _THRESHOLD_SIGMA * pmt.noise_adc / pmt.height_adc)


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
def guard_baseline_adc(trace: np.ndarray, start: int, stop: int, guard: int) -> float:
    """The baseline is taken beside a pulse, since that of a bright event sags."""
    return float((_sum(trace, start - guard, start) + _sum(trace, stop, stop + guard)) / (2 * guard))


@kernel
def has_quiet_guards(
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
        baseline_adc = guard_baseline_adc(trace, start, stop, guard)
        if has_quiet_guards(trace, start, stop, baseline_adc, search):
            charges_adc[found] = _sum(trace, start, stop) - baseline_adc * (stop - start)
            found += 1
            if found == len(charges_adc):
                return


@kernel
def _search_traces(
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


def quiet_samples_of(
    traces: Traces, index: int, pmts: tuple[PmtResponse, ...], sample_ns: float
) -> np.ndarray:
    """How many of this PMT's first samples come before the event's light, in each event.

    The baseline of a PMT that triggered late is used only until that of the earliest PMT ends.
    """
    has_hit = traces.length > 0
    baseline_ns = [pmt.readout.baseline_samples * sample_ns - pmt.delay_ns for pmt in pmts]
    baseline_end_ns = traces.start_ns + baseline_ns
    earliest_end_ns = np.where(has_hit, baseline_end_ns, np.inf).min(axis=1, initial=np.inf)
    late_ns = (baseline_end_ns[:, index] - earliest_end_ns).clip(0, 1e9)
    samples = pmts[index].readout.baseline_samples - np.ceil(late_ns / sample_ns)
    return np.where(has_hit[:, index], samples, 0).clip(0).astype(np.int64)


def pmt_signal(traces: Traces, index: int, pmt: PmtResponse) -> np.ndarray:
    """The traces of the PMT at `index`, pointing up from their baselines."""
    raw = traces.raw[:, index].astype(np.float32)
    baseline_adc = np.median(raw[:, : pmt.readout.baseline_samples], axis=1, keepdims=True)
    return np.asarray(pmt.readout.sign * (raw - baseline_adc))


def search_for(pmt: PmtResponse) -> PulseSearch:
    peak = int(np.argmax(pmt.shape))
    return PulseSearch(
        threshold_adc=float(threshold_pe(pmt) * pmt.height_adc),
        guard_level_adc=float(max(_GUARD_SIGMA * pmt.noise_adc, _GUARD_FRACTION * pmt.height_adc)),
        samples_before=peak + 1,
        samples_after=len(pmt.shape) - peak,
        guard_samples=max(len(pmt.shape) // 2, _MIN_GUARD_SAMPLES),
    )


def find_lone_pulses(
    traces: Traces, index: int, pmts: tuple[PmtResponse, ...], sample_ns: float
) -> LonePulses:
    """Searches the traces of the PMT at `index` (docs/conditions.md, "Lone pulses")."""
    pmt = pmts[index]
    signal = pmt_signal(traces, index, pmt)
    length = traces.length[:, index].astype(np.int64)
    quiet_samples = quiet_samples_of(traces, index, pmts, sample_ns)
    charges_adc = np.full((len(signal), _MAX_PER_TRACE), np.nan)
    early = np.zeros(len(signal))
    _search_traces(signal, length, quiet_samples, search_for(pmt), charges_adc, early)

    found = np.isfinite(charges_adc)
    event, _ = np.nonzero(found)
    return LonePulses(
        event=event,
        charge_pe=charges_adc[found] / pmt.charge_adc,
        early=early,
        early_ns=(quiet_samples - 1).clip(0) * sample_ns,
    )
