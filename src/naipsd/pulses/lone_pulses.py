"""Single photoelectrons that monitor a PMT: lone ones for its gain, and early ones for its afterglow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.pulses.containers import Traces
from naipsd.pulses.lone_pulse_kernels import PulseSearch, search_lone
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


def threshold_pe(pmt: PmtResponse) -> float:
    """The charge at which half of the pulses are found (docs/conditions.md, equation 1)."""
    return max(_THRESHOLD_FRACTION, _THRESHOLD_SIGMA * pmt.noise_adc / pmt.height_adc)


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
    search_lone(signal, length, quiet_samples, search_for(pmt), charges_adc, early)

    found = np.isfinite(charges_adc)
    event, _ = np.nonzero(found)
    return LonePulses(
        event=event,
        charge_pe=charges_adc[found] / pmt.charge_adc,
        early=early,
        early_ns=(quiet_samples - 1).clip(0) * sample_ns,
    )
