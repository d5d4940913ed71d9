"""A spectrum as one scale explains it, and what that explanation costs.

A cost is like a chi-squared: -2 ln of the odds. It is the misfit, plus a price for each thing that is
unusual in a laboratory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.templates import Templates
from naipsd.calibration.energy_scale.lines import relative_light, source_lines

SourceLine = tuple[str, float]  # a source, and an energy in keV

# A pattern's values: the logarithm of units per keV; the offset; the power of the light table; the share of
# the light that saturation takes per MeV; the logarithm of sigma over energy at `WIDTH_AT_KEV`; the power of
# energy by which that falls; and from there on, the logarithm of each feature's strength.
GAIN, OFFSET, LIGHT, SATURATION, WIDTH, POWER, FEATURES = range(7)
WIDTH_AT_KEV, USUAL_WIDTH, USUAL_POWER = 200.0, 0.055, 0.4
SHAPE_TOLERANCE = 0.08  # of each bin's counts

_LEAST_SIGNIFICANCE, _LEAST_PROMINENCE = 4.0, 0.15
_MAIN_LINE_UNSEEN, _LESSER_LINE_UNSEEN, _SOURCE_ABSENT = 6.0, 2.0, 6.0
# For a threshold that is right under a main line above this energy, and hides its Compton continuum.
_HIGH_THRESHOLD, _HAS_CONTINUUM_KEV = 8.0, 100.0
_CLIPPED_WITHOUT_LINE = 20.0


def place(
    values: np.ndarray, energy_kev: np.ndarray | float, log_light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions before the offset, and sigmas as shares of them."""
    log_gain = values[GAIN] + values[LIGHT] * log_light - values[SATURATION] * energy_kev / 1000
    return energy_kev * np.exp(log_gain), np.exp(values[WIDTH]) * (energy_kev / WIDTH_AT_KEV) ** -values[
        POWER
    ]


def main_kev(source: str) -> float:
    return source_lines(source).peaks_kev[0]


@dataclass(frozen=True)
class Pattern:
    outline: Outline
    templates: Templates
    values: np.ndarray
    areas: np.ndarray  # of each deposit
    shares: np.ndarray  # (bins, deposits)
    curve: np.ndarray
    misfit: float
    oddity: float  # the price of unusual values

    @property
    def kev_per_unit(self) -> float:
        return float(np.exp(-self.values[GAIN]))

    @property
    def fit_cost(self) -> float:
        return self.misfit + self.oddity

    @property
    def sources(self) -> tuple[str, ...]:
        return self.templates.sources

    def position(self, energy_kev: float) -> float:
        height, _ = place(self.values, energy_kev, np.log(relative_light(energy_kev)))
        return float(height + self.values[OFFSET])

    def sigma(self, energy_kev: float) -> float:
        return float(np.prod(place(self.values, energy_kev, np.log(relative_light(energy_kev)))))

    def rough_energy_kev(self, position: float) -> float:
        light_kev = max(position - self.values[OFFSET], 0.1 * position) * self.kev_per_unit
        return float(light_kev / relative_light(light_kev) ** self.values[LIGHT])

    def row(self, source: str, energy_kev: float) -> int:
        known = self.templates
        return int(
            np.argmax((known.source == source) & (known.energy_kev == energy_kev) & known.is_photopeak)
        )

    def _counts(self, line: SourceLine) -> np.ndarray:
        row = self.row(*line)
        return np.asarray(self.areas[row] * self.shares[:, row])

    def prominence(self, line: SourceLine) -> float:
        """A line's peak over all else that lies under it."""
        own = self._counts(line)
        return float(own @ own / (own @ np.maximum(self.curve - own, 0.02 * own)))

    def lost_share(self, line: SourceLine) -> float:
        """Of a line's counts, to the threshold."""
        own = self._counts(line)
        lost = np.maximum(own - self.curve, 0)[: self.outline.rising].sum()
        below = self.areas[self.row(*line)] - own.sum() if own.argmax() < len(own) / 2 else 0
        return float((lost + below) / self.areas[self.row(*line)])

    def _is_seen(self, line: SourceLine) -> bool:
        outline, at = self.outline, self.position(line[1])
        if not outline.edges[0] < at < outline.edges[-1] or at + self.sigma(line[1]) < outline.threshold:
            return False
        own = self._counts(line)
        rest = np.maximum(self.curve - own, 0)
        variance = self.curve + outline.background_variance + (SHAPE_TOLERANCE * rest) ** 2 + 0.3
        return (
            np.sum(own**2 / variance) > _LEAST_SIGNIFICANCE**2 and self.prominence(line) > _LEAST_PROMINENCE
        )

    @cached_property
    def seen(self) -> list[SourceLine]:
        """The lines that can be fitted."""
        lines = [(source, kev) for source in self.sources for kev in source_lines(source).peaks_kev]
        return [line for line in lines if self._is_seen(line)]

    def _hiding_cost(self, source: str) -> float:
        main, *lesser = (((source, kev) in self.seen) for kev in source_lines(source).peaks_kev)
        outline, at = self.outline, self.position(main_kev(source))
        cost = _LESSER_LINE_UNSEEN * lesser.count(False)
        if not main:
            absent = not any(lesser) and outline.threshold < at < outline.edges[-1]
            return cost + _MAIN_LINE_UNSEEN + absent * _SOURCE_ABSENT
        if main_kev(source) > _HAS_CONTINUUM_KEV and outline.edges[0] > 0.12 * at:
            return cost + _HIGH_THRESHOLD * min(outline.threshold / at, 1)
        return cost

    @cached_property
    def cost(self) -> float:
        """Sources are put there to be seen, so a scale that hides them is the less likely."""
        top_is_seen = any((source, max(map(main_kev, self.sources))) in self.seen for source in self.sources)
        unclipped = _CLIPPED_WITHOUT_LINE * (self.outline.is_clipped and top_is_seen)
        return self.fit_cost + unclipped + sum(map(self._hiding_cost, self.sources))

    def __str__(self) -> str:
        if self.seen:
            source, kev = self.seen[0]
            naming = f"the {kev:.4g} keV line of {source} at {self.position(kev):.4g}"
        else:
            kev, bump = main_kev(self.sources[0]), self.outline.bumps[0].position
            side = np.searchsorted([self.outline.threshold, self.outline.edges[-1]], self.position(kev))
            fate = ("under the threshold", "too weak to see", "off scale")[side]
            near_kev = self.rough_energy_kev(bump)
            naming = f"the peak at {bump:.4g} is near {near_kev:.0f} keV, and {kev:.4g} keV is {fate}"
        return f"{self.kev_per_unit:.3g} keV per unit ({naming})"
