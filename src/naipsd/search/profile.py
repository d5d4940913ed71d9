"""How an event's charge is spread over time in each PMT (docs/search-method.md, "Start and slices").

Nothing here needs counted photoelectrons or assumes a time scale: the slices come from the tagged pulses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.pulses.containers import Rows, Traces
from naipsd.pulses.prepare import Measured
from naipsd.pulses.response import CrystalResponse
from naipsd.search.slice_charges import fill_profiles

_SLICES = 16  # a choice: after the start
# A choice: the steady rate of equation 1, as a fraction of the mean pulse's rate over its first half.
_START_RATE_FRACTION = 0.25
_FIT_ROUNDS = 3  # a choice: the start and the mean pulse each depend on the other
_MIN_SLICE_FRACTION = 1e-3  # a choice, so that no slice is expected to be empty
_MIN_CHARGE_PE = 1e-3  # keeps the weight of an empty trace finite


@dataclass(frozen=True)
class Profiles:
    """The charge of some events against time. Charges are gain-matched, in the unit of `charge_pe`."""

    slices: np.ndarray  # (events, PMTs, slices); the first slice lies before the start
    sums: np.ndarray  # (events, PMTs, 3): over the whole trace; `slice_charges` names the last axis
    start_ns: np.ndarray  # from the event's arrival

    def __getitem__(self, rows: Rows) -> "Profiles":
        return Profiles(self.slices[rows], self.sums[rows], self.start_ns[rows])

    @classmethod
    def concatenate(cls, pieces: Sequence["Profiles"]) -> "Profiles":
        return cls(
            slices=np.concatenate([piece.slices for piece in pieces]),
            sums=np.concatenate([piece.sums for piece in pieces]),
            start_ns=np.concatenate([piece.start_ns for piece in pieces]),
        )


def _cumulative_mean_pulse(light_pe: np.ndarray) -> np.ndarray:
    """The fraction of the light that has come before each sample, from (events, samples)."""
    # Bright events have the better shapes, but should not decide alone.
    weights = 1 / np.sqrt(np.abs(light_pe).sum(axis=1) + _MIN_CHARGE_PE)
    cumulative = np.append(0, np.cumsum(weights @ light_pe))
    cumulative = np.maximum.accumulate(cumulative)  # noise must not make it fall
    return cumulative / (cumulative[-1] or 1)


@dataclass(frozen=True)
class Slicing:
    """Slices of time that hold about equal fractions of the tagged pulses' light.

    The names of the fields are keys in stored files.
    """

    edges: np.ndarray  # in samples from the start; the first slice lies before it
    shares: np.ndarray  # the fraction of the light in each slice after the start

    @property
    def median_samples(self) -> float:
        """The time in which half of the light comes. The slice before the start is twice as long."""
        return -float(self.edges[0]) / 2

    @classmethod
    def fit(
        cls, traces: Traces, measured: Measured, response: CrystalResponse, window_ns: float
    ) -> "Slicing":
        """Puts the edges at quantiles of the mean pulse of these traces."""
        samples = max(2, round(window_ns / response.sample_ns))
        median_samples = samples
        for _ in range(_FIT_ROUNDS):
            by_sample = cls(np.append(-2 * median_samples, np.arange(samples + 1)), np.zeros(samples))
            after_start = by_sample.profiles(traces, measured, response).slices[:, :, 1:]
            cumulative = _cumulative_mean_pulse(after_start.sum(axis=1))
            median_samples = max(1, int(np.searchsorted(cumulative, 0.5)))

        inner_edges = np.searchsorted(cumulative, np.arange(1, _SLICES) / _SLICES)
        edges = np.unique([0, *inner_edges[inner_edges < samples], samples])
        fractions = np.maximum(np.diff(cumulative[edges]), _MIN_SLICE_FRACTION)
        return cls(np.append(-2 * median_samples, edges), fractions / fractions.sum())

    def profiles(self, traces: Traces, measured: Measured, response: CrystalResponse) -> Profiles:
        """Finds each event's start, and sums its charge in these slices."""
        events, pmts, _ = traces.raw.shape
        profiles = Profiles(
            slices=np.empty((events, pmts, len(self.edges) - 1), np.float32),
            sums=np.empty((events, pmts, 3)),
            start_ns=np.empty(events),
        )
        by_pmt = response.by_pmt
        start_fraction_per_sample = _START_RATE_FRACTION * 0.5 / self.median_samples
        fill_profiles(
            np.ascontiguousarray(traces.raw),
            np.ascontiguousarray(traces.length),
            np.ascontiguousarray(measured.baseline_adc, float),
            np.ascontiguousarray(measured.first_sample_ns, float),
            traces.gains,
            float(response.sample_ns),
            by_pmt.sign,
            by_pmt.noise_adc,
            by_pmt.height_adc,
            by_pmt.charge_adc,
            response.counted,
            np.asarray(self.edges, np.int64),
            self.shares,
            start_fraction_per_sample,
            profiles.slices,
            profiles.sums,
            profiles.start_ns,
        )
        return profiles
