"""A source's spectrum, whether read from a file or filled from charges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.core.errors import InputError

_FEWEST_BINS, _MOST_BINS = 200, 4096
_BINS_TO_FIRST_QUARTILE = 50
# Losing this share of a peak's events moves it by well under a percent.
_HARMLESS_SATURATED_SHARE = 0.2
_FEWEST_SATURATED = 10


@dataclass(frozen=True)
class Spectrum:
    source: str  # as `canonical_source` names it
    edges: np.ndarray  # rising, and one more than the counts; channel 7 runs from 6.5 to 7.5
    counts: np.ndarray
    origin: str  # the file or run, for messages
    saturated_above: float = np.inf  # from here up the pulses are clipped, and read low

    def to_dict(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "origin": self.origin,
            "edges": self.edges.tolist(),
            "counts": self.counts.tolist(),
        }


def _saturation_onset(charges_pe: np.ndarray, saturated: np.ndarray) -> float:
    """The charge at which the saturated share of the events stops being harmless."""
    falling = np.argsort(-charges_pe, kind="stable")
    surplus = np.cumsum(saturated[falling] - _HARMLESS_SATURATED_SHARE)
    if surplus.max(initial=0) < _FEWEST_SATURATED:
        return np.inf
    return float(charges_pe[falling[surplus.argmax()]])


def spectrum_of_charges(
    source: str, charges_pe: np.ndarray, origin: str, saturated: np.ndarray | None = None
) -> Spectrum:
    """Bins fine enough for the low peaks, over a range that a few cosmic rays cannot stretch."""
    charges_pe = np.asarray(charges_pe)
    usable, onset = np.isfinite(charges_pe) & (charges_pe > 0), np.inf
    if saturated is not None:
        onset = _saturation_onset(charges_pe[usable], saturated[usable])
        # A clipped peak stays in view, or the next strongest would be taken for its line.
        usable &= ~saturated | np.isfinite(onset)
    lit = charges_pe[usable]
    if not len(lit):
        raise InputError(f"{origin}: has no crystal event with light that is neither saturated nor piled up")
    quartile, highest = np.quantile(lit, [0.25, 0.998])
    top = 1.3 * float(highest)
    bins = int(np.clip(_BINS_TO_FIRST_QUARTILE * top / quartile, _FEWEST_BINS, _MOST_BINS))
    counts, edges = np.histogram(lit, bins, (0.0, top))
    return Spectrum(source, edges.astype(float), counts, origin, onset)
