"""The charge of a pulse whose photoelectrons cannot be counted, from sums over slices of its trace."""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.response import MeanPulse, Readout


@kernel
def _slice_sums(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    baseline: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
    widths: np.ndarray,
) -> None:
    for hit in range(len(starts)):
        trace = samples[starts[hit] : starts[hit] + lengths[hit]]
        for number in range(len(edges) - 1):
            low = max(edges[number], 0.0)
            high = min(edges[number + 1], float(len(trace)))
            if high <= low:
                continue
            inside = trace[int(low) : int(np.ceil(high))]
            total = np.int32(0) * inside[0]  # whole samples sum as integers, which vectorises
            for index in range(len(inside)):
                total += np.int32(1) * inside[index]
            outside = (low - int(low)) * inside[0] + (np.ceil(high) - high) * inside[-1]
            widths[hit, number] = high - low
            sums[hit, number] = total - outside - (high - low) * baseline[hit]


def slice_sums(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    baseline: np.ndarray,
    edges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """By (trace, slice): the sum above the baseline, and the samples in it. Sample i spans i to i + 1."""
    samples = np.ascontiguousarray(samples).view()
    samples.flags.writeable = False  # one compiled version serves read-only and writeable input
    sums, widths = np.zeros((2, len(starts), len(edges) - 1))
    _slice_sums(
        samples,
        np.array(starts, np.int64),
        np.array(lengths, np.int64),
        np.array(baseline, float),
        np.array(edges, float),
        sums,
        widths,
    )
    return sums, widths


def fitted_charge(
    sums: np.ndarray, widths: np.ndarray, per_sample: np.ndarray, pulse: MeanPulse
) -> np.ndarray:
    """The charge that, with a free baseline, best explains the slices; `per_sample` is the mean pulse.

    Where shot noise dominates this is the plain sum. In a faint pulse it counts the empty stretches as
    baseline, whose error would otherwise swamp the charge.
    """
    shares = per_sample * widths
    noise = pulse.slow_noise_adc**2 * np.maximum(widths, 1e-9)
    charge = np.zeros(len(sums))
    for _ in range(2):
        weight = 1 / (noise + pulse.grain_adc * np.abs(charge[:, None] * shares))
        level = np.sum(weight * shares * widths, axis=1) / np.sum(weight * widths**2, axis=1).clip(1e-300)
        contrast = weight * (shares - level[:, None] * widths)
        charge = np.sum(contrast * sums, axis=1) / np.sum(contrast * shares, axis=1).clip(1e-300)
    return charge


def whole_charge_adc(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    baseline: np.ndarray,
    readout: Readout,
    pulse: MeanPulse,
    sample_ns: float,
) -> np.ndarray:
    edges = (np.array(pulse.edges_ns) + readout.pretrigger_ns) / sample_ns
    sums, widths = slice_sums(samples, starts, lengths, baseline, edges)
    return fitted_charge(readout.sign * sums, widths, np.array(pulse.shares) / np.diff(edges), pulse)
