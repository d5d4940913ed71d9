"""Lone photoelectrons whose charge comes from a matched filter, each with the light around it counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulse_kernels import FAR, MatchedFilter, search_filtered
from naipsd.pulses.lone_pulses import (
    pmt_signal,
    quiet_samples_of,
    search_for,
)
from naipsd.pulses.response import PmtResponse

# All constants here are choices.
_MAX_PER_TRACE = 32  # bounds the memory; the last ones are taken, where the light is sparsest
# The near bands, and the far bands beyond them, in lengths of a pulse. NaI:Tl's light fades little over them.
_NEAR_LENGTHS = 3
_FAR_LENGTHS = 4
_MAX_FAR_PULSES = 10  # in denser light pulses touch, and their pile-up is no longer linear in it
# A charge must pass this fraction of a photoelectron, and this many widths of the filter's noise.
_THRESHOLD_PE = 0.25
_THRESHOLD_SIGMA = 4.5
_ONE_SIGMA = 0.683  # the fraction of a Gaussian within one standard deviation


@dataclass(frozen=True)
class FilteredPulses:
    """The lone pulses of one PMT. The arrays are by pulse."""

    events: int  # that were searched
    event: np.ndarray
    charge_pe: np.ndarray
    near: np.ndarray  # the number of other pulses in the near bands, corrected for dead time
    far: np.ndarray  # and in the far bands

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, rows: np.ndarray) -> "FilteredPulses":
        return FilteredPulses(
            self.events, self.event[rows], self.charge_pe[rows], self.near[rows], self.far[rows]
        )

    @classmethod
    def concatenate(cls, pieces: Sequence["FilteredPulses"]) -> "FilteredPulses":
        first_events = np.cumsum([0] + [piece.events for piece in pieces])
        return cls(
            events=int(first_events[-1]),
            event=np.concatenate([piece.event + first_events[index] for index, piece in enumerate(pieces)]),
            charge_pe=np.concatenate([piece.charge_pe for piece in pieces]),
            near=np.concatenate([piece.near for piece in pieces]),
            far=np.concatenate([piece.far for piece in pieces]),
        )


def _weights(pmt: PmtResponse) -> np.ndarray:
    """Those of the matched filter: a pulse of the mean shape gives its charge."""
    shape = np.array(pmt.shape)
    return shape / (shape @ shape)


def _filtered(signal: np.ndarray, pmt: PmtResponse) -> np.ndarray:
    """At each sample, the charge of a pulse that would have its top there."""
    from scipy.ndimage import correlate1d

    weights = _weights(pmt)
    return np.asarray(correlate1d(signal, weights, origin=int(weights.argmax()) - len(weights) // 2))


def filter_threshold_pe(traces: Traces, index: int, pmt: PmtResponse) -> float:
    """The least charge that is clear of the noise, which is measured since it may be correlated."""
    baselines = pmt_signal(traces, index, pmt)[traces.length[:, index] > 0, : pmt.readout.baseline_samples]
    observed_adc = np.quantile(np.abs(_filtered(baselines, pmt)), _ONE_SIGMA)
    white_adc = pmt.noise_adc * np.linalg.norm(_weights(pmt))
    return max(_THRESHOLD_PE, _THRESHOLD_SIGMA * float(max(observed_adc, white_adc)) / pmt.charge_adc)


def find_filtered_pulses(
    traces: Traces, index: int, pmts: tuple[PmtResponse, ...], sample_ns: float, threshold_pe: float
) -> FilteredPulses:
    """Searches the traces of the PMT at `index` (docs/gain.md, equation 1)."""
    pmt = pmts[index]
    signal = pmt_signal(traces, index, pmt)
    matched = MatchedFilter(
        threshold_adc=float(threshold_pe * pmt.charge_adc),
        response_to_level=float(_weights(pmt).sum()),
        near_samples=_NEAR_LENGTHS * len(pmt.shape),
        far_samples=_FAR_LENGTHS * len(pmt.shape),
    )
    length = traces.length[:, index].astype(np.int64)
    quiet_samples = quiet_samples_of(traces, index, pmts, sample_ns)
    pulses = np.full((len(signal), _MAX_PER_TRACE, 3), np.nan)
    search_filtered(signal, _filtered(signal, pmt), length, quiet_samples, search_for(pmt), matched, pulses)

    found = pulses[:, :, FAR] <= _MAX_FAR_PULSES  # which a row that was not filled fails too
    event, _ = np.nonzero(found)
    charge_adc, near, far = pulses[found].T
    return FilteredPulses(len(signal), event, charge_adc / pmt.charge_adc, near, far)
