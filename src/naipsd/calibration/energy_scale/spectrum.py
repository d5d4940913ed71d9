"""A source's spectrum, whether read from a file or filled from charges."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from naipsd.core.errors import InputError

# All constants here are choices.
_MIN_BINS = 200
_MAX_BINS = 4096
_BINS_TO_FIRST_QUARTILE = 50
_HARMLESS_SATURATED_FRACTION = 0.2  # losing this fraction of a peak's events moves it by well under a percent
_MIN_SATURATED_EVENTS = 10
_BACKGROUND_TOLERANCE = 1.1  # a room's rate can change by this factor with its radon
_PAUSE_FACTOR = 10  # at a steady rate, one gap in 10^10 is this many times the ninth decile


@dataclass(frozen=True)
class Spectrum:
    source: str  # as `canonical_source` names it, so `Ba-133+Cs-137` for two at once
    edges: np.ndarray  # rising, and one more than the counts; channel 7 runs from 6.5 to 7.5
    counts: np.ndarray
    origin: str  # the file or run, for messages
    saturated_above: float = np.inf  # from here up the pulses are clipped, and read low
    live_time_s: float | None = None
    background: np.ndarray | None = None  # what a run without sources predicts for each bin
    background_weight: float = 0.0  # what one count of that run adds to `background`

    @property
    def sources(self) -> list[str]:
        return self.source.split("+")

    @property
    def expected_background(self) -> np.ndarray:
        return np.zeros(len(self.counts)) if self.background is None else self.background

    def to_dict(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "origin": self.origin,
            "edges": self.edges.tolist(),
            "counts": self.counts.tolist(),
            "live_time_s": self.live_time_s,
            "background": None if self.background is None else self.background.tolist(),
        }


def counts_between(edges: np.ndarray, counts: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The counts between successive marks along their first axis, each bin's being spread evenly over it."""
    cumulative = np.concatenate([[0], np.cumsum(counts, dtype=float)])
    return np.diff(np.interp(marks, edges, cumulative), axis=0)


def running_time_s(timestamp_ns: np.ndarray) -> float | None:
    """From the first event to the last, without the pauses, such as those between files."""
    gaps_ns = np.diff(np.sort(timestamp_ns))
    if not len(gaps_ns):
        return None
    is_pause = gaps_ns > _PAUSE_FACTOR * np.quantile(gaps_ns, 0.9)
    return float(gaps_ns[~is_pause].sum()) / 1e9 or None


def merged_labels(spectra: list[Spectrum]) -> list[Spectrum]:
    """A spectrum that is listed once for each of its sources becomes one of them all."""
    merged: dict[tuple[bytes, bytes], Spectrum] = {}
    for spectrum in spectra:
        key = (spectrum.edges.tobytes(), spectrum.counts.tobytes())
        first = merged.get(key, spectrum)
        sources = sorted({*first.sources, *spectrum.sources})
        merged[key] = replace(first, source="+".join(sources))
    return list(merged.values())


def _live_time_s(spectrum: Spectrum) -> float:
    if not spectrum.live_time_s:
        raise InputError(
            f"{spectrum.origin}: has no live time, which subtracting a background needs. A run needs "
            "timestamps; `naipsd calibrate` takes --live-time FILE=SECONDS"
        )
    return spectrum.live_time_s


def with_background(spectrum: Spectrum, backgrounds: list[Spectrum]) -> Spectrum:
    """The spectrum, with the counts that runs without a source predict (docs/calibration.md, equation 1)."""
    weight = _live_time_s(spectrum) / sum(_live_time_s(run) for run in backgrounds)
    expected = weight * sum(counts_between(run.edges, run.counts, spectrum.edges) for run in backgrounds)
    total = float(spectrum.counts.sum())
    predicted = float(np.sum(expected))
    error = np.sqrt(total + weight * predicted)
    if predicted > _BACKGROUND_TOLERANCE * total + 5 * error:
        raise InputError(
            f"{spectrum.origin}: has {total:.0f} counts, but the background alone "
            f"({', '.join(run.origin for run in backgrounds)}) would give {predicted:.0f} in its live time. "
            "Check the live times, and that gain and threshold were the same"
        )
    return replace(spectrum, background=np.asarray(expected), background_weight=weight)


def saturation_onset(charges: np.ndarray, saturated: np.ndarray, events: np.ndarray | int = 1) -> float:
    """The charge above which the saturated events most exceed the harmless fraction; infinite if none do."""
    highest_first = np.argsort(-charges, kind="stable")
    excess = saturated - _HARMLESS_SATURATED_FRACTION * events
    excess_above = np.cumsum(excess[highest_first])
    if excess_above.max(initial=0) < _MIN_SATURATED_EVENTS:
        return np.inf
    return float(charges[highest_first[excess_above.argmax()]])


def spectrum_of_charges(
    source: str,
    charges_pe: np.ndarray,
    origin: str,
    saturated: np.ndarray | None = None,
    live_time_s: float | None = None,
) -> Spectrum:
    """Bins fine enough for the low peaks, over a range that a few cosmic rays cannot stretch."""
    charges_pe = np.asarray(charges_pe)
    usable = np.isfinite(charges_pe) & (charges_pe > 0)
    onset = np.inf
    if saturated is not None:
        onset = saturation_onset(charges_pe[usable], saturated[usable])
        # A clipped peak stays in view, or the next strongest would be taken for its line.
        if not np.isfinite(onset):
            usable &= ~saturated
    charges_pe = charges_pe[usable]
    if not len(charges_pe):
        raise InputError(f"{origin}: has no crystal event with light that is neither saturated nor piled up")
    quartile, highest = np.quantile(charges_pe, [0.25, 0.998])
    top = 1.3 * float(highest)
    bins = int(np.clip(_BINS_TO_FIRST_QUARTILE * top / quartile, _MIN_BINS, _MAX_BINS))
    counts, edges = np.histogram(charges_pe, bins, (0.0, top))
    return Spectrum(source, edges.astype(float), counts, origin, onset, live_time_s)
