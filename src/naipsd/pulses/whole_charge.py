"""The charge of a pulse whose photoelectrons cannot be counted, from sums over slices of its trace."""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.response import MeanPulse, Readout

_REWEIGHTINGS = 2  # the first fit knows only the electronic noise; its charge gives the shot noise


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
            total = np.int32(0) * inside[0]  # an integer if the samples are, since only such a sum vectorises
            for index in range(len(inside)):
                total += np.int32(1) * inside[index]
            before_low = (low - int(low)) * inside[0]
            after_high = (np.ceil(high) - high) * inside[-1]
            widths[hit, number] = high - low
            sums[hit, number] = total - (before_low + after_high) - (high - low) * baseline[hit]


def slice_sums(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    baseline: np.ndarray,
    edges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The sum above the baseline and the number of recorded samples, each by (trace, slice).

    `edges` are in samples, and sample `i` spans `i` to `i + 1`.
    """
    samples = np.ascontiguousarray(samples).view()
    samples.flags.writeable = False  # one compiled version serves read-only and writeable input
    sums = np.zeros((len(starts), len(edges) - 1))
    widths = np.zeros_like(sums)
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
    sums: np.ndarray, widths: np.ndarray, fraction_per_sample: np.ndarray, pulse: MeanPulse
) -> np.ndarray:
    """Weighted least squares of the mean pulse and a free baseline (docs/photoelectron.md, equation 10).

    Where shot noise dominates, this is the plain sum. In a faint pulse the empty slices fix the baseline,
    whose error would otherwise swamp the charge. `fraction_per_sample` is the mean pulse in each slice.
    """
    fractions = fraction_per_sample * widths
    electronic_variance = pulse.slow_noise_adc**2 * np.maximum(widths, 1e-9)
    charge = np.zeros(len(sums))
    for _ in range(_REWEIGHTINGS):
        shot_variance = pulse.grain_adc * np.abs(charge[:, None] * fractions)
        weight = 1 / (electronic_variance + shot_variance)
        # The part of the mean pulse that a shift of the baseline could imitate is projected out.
        overlap = np.sum(weight * fractions * widths, axis=1)
        flat_level = overlap / np.sum(weight * widths**2, axis=1).clip(1e-300)
        contrast = weight * (fractions - flat_level[:, None] * widths)
        charge = np.sum(contrast * sums, axis=1) / np.sum(contrast * fractions, axis=1).clip(1e-300)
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
    """The fitted charge of each of the traces `samples[start:start + length]`."""
    edges = (np.array(pulse.edges_ns) + readout.pretrigger_ns) / sample_ns
    sums, widths = slice_sums(samples, starts, lengths, baseline, edges)
    fraction_per_sample = np.array(pulse.shares) / np.diff(edges)
    return fitted_charge(readout.sign * sums, widths, fraction_per_sample, pulse)
