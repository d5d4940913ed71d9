"""A source's spectrum, whether read from a file or filled from charges."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from naipsd.core.errors import InputError

_FEWEST_BINS, _MOST_BINS = 200, 4096
_BINS_TO_FIRST_QUARTILE = 50
# Losing this share of a peak's events moves it by well under a percent.
_HARMLESS_SATURATED_SHARE = 0.2
_FEWEST_SATURATED = 10
# A room's rate changes by this much with its radon.
_MOST_BACKGROUND = 1.1
_PAUSE = 10  # of a steady rate, one gap in 10^10 is this many times the ninth decile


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
    return np.diff(np.interp(marks, edges, np.concatenate([[0], np.cumsum(counts, dtype=float)])), axis=0)


def running_time_s(timestamp_ns: np.ndarray) -> float | None:
    """From the first event to the last, without the pauses, such as those between files."""
    gaps_ns = np.diff(np.sort(timestamp_ns))
    if not len(gaps_ns):
        return None
    return float(gaps_ns[gaps_ns <= _PAUSE * np.quantile(gaps_ns, 0.9)].sum()) / 1e9 or None


def merged_labels(spectra: list[Spectrum]) -> list[Spectrum]:
    """A spectrum that is listed once for each of its sources becomes one of them all."""
    merged: dict[tuple[bytes, bytes], Spectrum] = {}
    for spectrum in spectra:
        key = spectrum.edges.tobytes(), spectrum.counts.tobytes()
        first = merged.get(key, spectrum)
        merged[key] = replace(first, source="+".join(sorted({*first.sources, *spectrum.sources})))
    return list(merged.values())


def with_background(spectrum: Spectrum, backgrounds: list[Spectrum]) -> Spectrum:
    """The spectrum with what these runs without a source predict for its live time."""
    for one in (spectrum, *backgrounds):
        if not one.live_time_s:
            raise InputError(
                f"{one.origin}: has no live time, which subtracting a background needs. A run needs "
                "timestamps; `naipsd calibrate` takes --live-time FILE=SECONDS"
            )
    weight = (spectrum.live_time_s or 0) / sum(one.live_time_s or 0 for one in backgrounds)
    expected = weight * sum(counts_between(one.edges, one.counts, spectrum.edges) for one in backgrounds)
    total, predicted = float(spectrum.counts.sum()), float(np.sum(expected))
    if predicted > _MOST_BACKGROUND * total + 5 * np.sqrt(total + weight * predicted):
        raise InputError(
            f"{spectrum.origin}: has {total:.0f} counts, but the background alone "
            f"({', '.join(one.origin for one in backgrounds)}) would give {predicted:.0f} in its live time. "
            "Check the live times, and that gain and threshold were the same"
        )
    return replace(spectrum, background=np.asarray(expected), background_weight=weight)


def saturation_onset(charges: np.ndarray, saturated: np.ndarray, events: np.ndarray | int = 1) -> float:
    """The charge at which the saturated share of the events stops being harmless."""
    falling = np.argsort(-charges, kind="stable")
    surplus = np.cumsum((saturated - _HARMLESS_SATURATED_SHARE * events)[falling])
    if surplus.max(initial=0) < _FEWEST_SATURATED:
        return np.inf
    return float(charges[falling[surplus.argmax()]])


def spectrum_of_charges(
    source: str,
    charges_pe: np.ndarray,
    origin: str,
    saturated: np.ndarray | None = None,
    live_time_s: float | None = None,
) -> Spectrum:
    """Bins fine enough for the low peaks, over a range that a few cosmic rays cannot stretch."""
    charges_pe = np.asarray(charges_pe)
    usable, onset = np.isfinite(charges_pe) & (charges_pe > 0), np.inf
    if saturated is not None:
        onset = saturation_onset(charges_pe[usable], saturated[usable])
        # A clipped peak stays in view, or the next strongest would be taken for its line.
        usable &= ~saturated | np.isfinite(onset)
    lit = charges_pe[usable]
    if not len(lit):
        raise InputError(f"{origin}: has no crystal event with light that is neither saturated nor piled up")
    quartile, highest = np.quantile(lit, [0.25, 0.998])
    top = 1.3 * float(highest)
    bins = int(np.clip(_BINS_TO_FIRST_QUARTILE * top / quartile, _FEWEST_BINS, _MOST_BINS))
    counts, edges = np.histogram(lit, bins, (0.0, top))
    return Spectrum(source, edges.astype(float), counts, origin, onset, live_time_s)
