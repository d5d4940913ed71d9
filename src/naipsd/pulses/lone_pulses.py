"""Single photoelectrons that say how a PMT is doing: lone ones for its gain, early ones for its afterglow."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import PmtResponse

# A pulse passes both of these: a share of the photoelectron's height, and so many noise widths.
_LEVEL_SHARE, _LEVEL_SIGMA = 0.25, 5.0
_GUARD_SIGMA = 3.5
_LEAST_GUARD_SAMPLES = 5
_MOST_PER_TRACE = 12  # the last ones, where light is sparsest


@dataclass(frozen=True)
class LonePulses:
    """Of one PMT."""

    event: np.ndarray  # by lone pulse
    charge_pe: np.ndarray
    early: np.ndarray  # by event: the pulses before the trigger
    early_ns: np.ndarray  # and for how long they were sought


def least_charge_pe(pmt: PmtResponse) -> float:
    """Half of the pulses of this charge are found."""
    return max(_LEVEL_SHARE, _LEVEL_SIGMA * pmt.noise_adc / pmt.height_adc)


@kernel
def _top_and_sum(trace: np.ndarray, start: int, stop: int) -> tuple[np.float32, np.float32]:
    top, total = np.float32(-np.inf), np.float32(0)
    for index in range(start, stop):
        top = trace[index] if trace[index] > top else top
        total += trace[index]
    return top, total


@kernel
def _find(
    signal: np.ndarray,
    length: np.ndarray,
    quiet: np.ndarray,
    levels: tuple[float, float],
    spans: tuple[int, int, int],
    charges: np.ndarray,
    early: np.ndarray,
) -> None:
    level, guard_level = levels
    before, after, guard = spans
    for event in range(len(signal)):
        trace = signal[event]
        for index in range(1, quiet[event]):
            if trace[index] > level:
                early[event] += _top_and_sum(trace, max(index - after, 0), index)[0] <= level
        found = 0
        for peak in range(length[event] - after - guard - 1, quiet[event] + before + guard, -1):
            if trace[peak] <= level:
                continue
            start, stop = peak - before, peak + after + 1
            top, charge = _top_and_sum(trace, start, stop)
            if trace[peak] < top:
                continue
            # The baseline is taken beside the pulse, since that of a bright event sags.
            beside = _top_and_sum(trace, start - guard, start)[1] + _top_and_sum(trace, stop, stop + guard)[1]
            floor = beside / (2 * guard)
            left, right = (
                _top_and_sum(trace, start - guard, start + 1),
                _top_and_sum(trace, stop - 1, stop + guard),
            )
            if max(left[0], right[0]) - floor < guard_level:
                charges[event, found] = charge - floor * (stop - start)
                found += 1
                if found == _MOST_PER_TRACE:
                    break


def find_lone_pulses(
    traces: Traces, index: int, pmts: tuple[PmtResponse, ...], sample_ns: float
) -> LonePulses:
    pmt, has_hit = pmts[index], traces.length > 0
    samples = pmt.readout.baseline_samples
    raw = traces.raw[:, index].astype(np.float32)
    signal = pmt.readout.sign * (raw - np.median(raw[:, :samples], axis=1, keepdims=True))
    # The pretrigger of a PMT that triggered late is watched only until the other's ends.
    ends_ns = traces.start_ns + [own.readout.baseline_samples * sample_ns - own.delay_ns for own in pmts]
    late_ns = ends_ns[:, index] - np.where(has_hit, ends_ns, np.inf).min(axis=1, initial=np.inf)
    quiet = (
        np.where(has_hit[:, index], samples - np.ceil(late_ns.clip(0, 1e9) / sample_ns), 0)
        .clip(0)
        .astype(np.int64)
    )
    peak = int(np.argmax(pmt.shape))
    charges, early = np.full((len(signal), _MOST_PER_TRACE), np.nan), np.zeros(len(signal))
    _find(
        signal,
        traces.length[:, index].astype(np.int64),
        quiet,
        (least_charge_pe(pmt) * pmt.height_adc, max(_GUARD_SIGMA * pmt.noise_adc, 0.15 * pmt.height_adc)),
        (peak + 1, len(pmt.shape) - peak, max(len(pmt.shape) // 2, _LEAST_GUARD_SAMPLES)),
        charges,
        early,
    )
    found = np.isfinite(charges)
    return LonePulses(
        np.nonzero(found)[0], charges[found] / pmt.charge_adc, early, (quiet - 1).clip(0) * sample_ns
    )
