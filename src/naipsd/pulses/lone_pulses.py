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
def _find(
    signal: np.ndarray,
    length: np.ndarray,
    quiet: np.ndarray,
    levels: tuple[float, float],
    spans: tuple[int, int, int],
) -> tuple[np.ndarray, np.ndarray]:
    level, guard_level = levels
    before, after, guard = spans
    charges, early = np.full((len(signal), _MOST_PER_TRACE), np.nan), np.zeros(len(signal))
    for event in range(len(signal)):
        trace = signal[event]
        for index in range(1, quiet[event]):
            early[event] += (trace[index] > level) and trace[max(index - after, 0) : index].max() <= level
        found = 0
        for peak in range(length[event] - after - guard - 1, quiet[event] + before + guard, -1):
            if trace[peak] <= level or trace[peak] < trace[peak - before : peak + after + 1].max():
                continue
            left, right = (
                trace[peak - before - guard : peak - before],
                trace[peak + after + 1 : peak + after + 1 + guard],
            )
            # The baseline is taken beside the pulse, since that of a bright event sags.
            floor = (left.sum() + right.sum()) / (2 * guard)
            edges = max(left.max(), right.max(), trace[peak - before], trace[peak + after])
            if edges - floor < guard_level:
                charges[event, found] = trace[peak - before : peak + after + 1].sum() - floor * (
                    before + after + 1
                )
                found += 1
                if found == _MOST_PER_TRACE:
                    break
    return charges, early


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
    charges, early = _find(
        signal,
        traces.length[:, index].astype(np.int64),
        quiet,
        (least_charge_pe(pmt) * pmt.height_adc, max(_GUARD_SIGMA * pmt.noise_adc, 0.15 * pmt.height_adc)),
        (peak + 1, len(pmt.shape) - peak, max(len(pmt.shape) // 2, _LEAST_GUARD_SAMPLES)),
    )
    found = np.isfinite(charges)
    return LonePulses(
        np.nonzero(found)[0], charges[found] / pmt.charge_adc, early, (quiet - 1).clip(0) * sample_ns
    )
