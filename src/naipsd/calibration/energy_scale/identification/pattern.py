"""A spectrum as one energy scale explains it, and the cost of that explanation.

A cost is a penalised chi-squared: the misfit, plus a penalty for each thing that is unusual in a laboratory.
See docs/calibration.md, equations 12 to 14.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.templates import Templates
from naipsd.calibration.energy_scale.lines import main_kev, relative_light, source_lines

# The indices of a pattern's parameters.
GAIN = 0  # the logarithm of the units per keV
OFFSET = 1  # the position of zero energy
LIGHT = 2  # the power to which the table of non-proportionality is raised
SATURATION = 3  # the fraction of the light that saturation takes, per MeV
WIDTH = 4  # the logarithm of sigma over energy, at `WIDTH_AT_KEV`
POWER = 5  # the power of the energy by which that falls
FEATURES = 6  # from here on, the logarithm of each feature's strength

# The rest are choices, made with the simulated spectra of tests/calibration/test_identification.py in view.
WIDTH_AT_KEV = 200.0
USUAL_WIDTH = 0.055
USUAL_POWER = 0.4
SHAPE_TOLERANCE = 0.08  # of each bin's counts
MIN_VARIANCE = 0.3  # of an empty bin

# A line is visible, and can be fitted, if it has both of these.
_MIN_SIGNIFICANCE = 4.0
_MIN_PROMINENCE = 0.15

_HIDDEN_MAIN_LINE_PENALTY = 6.0
_HIDDEN_LESSER_LINE_PENALTY = 2.0
_ABSENT_SOURCE_PENALTY = 6.0  # its main line lies in range, and yet no line is visible
_CLIPPING_PENALTY = 20.0  # many pulses saturate, and yet the highest main line is not among them
# A main line above this energy has a Compton continuum, which a threshold above this fraction of it hides.
_HAS_CONTINUUM_KEV = 100.0
_HIGH_THRESHOLD_FRACTION = 0.12
_HIGH_THRESHOLD_PENALTY = 8.0


class SourceLine(NamedTuple):
    source: str
    energy_kev: float

    @property
    def is_main(self) -> bool:
        return self.energy_kev == main_kev(self.source)


def fitted_lines(sources: Iterable[str]) -> list[SourceLine]:
    """The lines that may set the scale. Each source's main line comes before its others."""
    lines = []
    for source in sources:
        lines += [SourceLine(source, energy_kev) for energy_kev in source_lines(source).peaks_kev]
    return lines


def detector_response(
    parameters: np.ndarray, energy_kev: np.ndarray | float, log_light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pulse heights, without the offset, and their relative widths (docs/calibration.md, equation 12)."""
    log_gain = parameters[GAIN] + parameters[LIGHT] * log_light - parameters[SATURATION] * energy_kev / 1000
    height = energy_kev * np.exp(log_gain)
    resolution = np.exp(parameters[WIDTH]) * (energy_kev / WIDTH_AT_KEV) ** -parameters[POWER]
    return height, resolution


@dataclass(frozen=True)
class Pattern:
    """The fitted model of a whole spectrum."""

    outline: Outline
    templates: Templates
    parameters: np.ndarray
    areas: np.ndarray  # of each deposit
    bin_probabilities: np.ndarray  # (bins, deposits)
    curve: np.ndarray
    misfit: float
    penalty: float  # for unusual parameters

    @property
    def kev_per_unit(self) -> float:
        return float(np.exp(-self.parameters[GAIN]))

    @property
    def fit_cost(self) -> float:
        return self.misfit + self.penalty

    @property
    def sources(self) -> tuple[str, ...]:
        return self.templates.sources

    def position(self, energy_kev: float) -> float:
        height, _ = detector_response(self.parameters, energy_kev, np.log(relative_light(energy_kev)))
        return float(height + self.parameters[OFFSET])

    def sigma(self, energy_kev: float) -> float:
        height, resolution = detector_response(
            self.parameters, energy_kev, np.log(relative_light(energy_kev))
        )
        return float(height * resolution)

    def rough_energy_kev(self, position: float) -> float:
        light_kev = max(position - self.parameters[OFFSET], 0.1 * position) * self.kev_per_unit
        return float(light_kev / relative_light(light_kev) ** self.parameters[LIGHT])

    def row(self, line: SourceLine) -> int:
        """The index of a line's photopeak among the deposits."""
        deposits = self.templates
        matches = (deposits.source == line.source) & (deposits.energy_kev == line.energy_kev)
        return int(np.argmax(matches & deposits.is_photopeak))

    def _counts(self, line: SourceLine) -> np.ndarray:
        row = self.row(line)
        return np.asarray(self.areas[row] * self.bin_probabilities[:, row])

    def prominence(self, line: SourceLine) -> float:
        """A line's signal-to-background ratio, weighted by its counts in each bin."""
        signal = self._counts(line)
        background = np.maximum(self.curve - signal, 0.02 * signal)
        return float(signal @ signal / (signal @ background))

    def lost_fraction(self, line: SourceLine) -> float:
        """The fraction of a line's counts that the threshold takes."""
        signal = self._counts(line)
        area = self.areas[self.row(line)]
        lost_in_range = np.maximum(signal - self.curve, 0)[: self.outline.threshold_bins].sum()
        is_near_low_end = signal.argmax() < len(signal) / 2
        lost_below_range = area - signal.sum() if is_near_low_end else 0
        return float((lost_in_range + lost_below_range) / area)

    def _is_visible(self, line: SourceLine) -> bool:
        outline = self.outline
        position = self.position(line.energy_kev)
        if not outline.edges[0] < position < outline.edges[-1]:
            return False
        if position + self.sigma(line.energy_kev) < outline.threshold:
            return False
        signal = self._counts(line)
        background = np.maximum(self.curve - signal, 0)
        shape_variance = (SHAPE_TOLERANCE * background) ** 2
        variance = self.curve + outline.background_variance + shape_variance + MIN_VARIANCE
        is_significant = np.sum(signal**2 / variance) > _MIN_SIGNIFICANCE**2
        return is_significant and self.prominence(line) > _MIN_PROMINENCE

    @cached_property
    def visible_lines(self) -> list[SourceLine]:
        return [line for line in fitted_lines(self.sources) if self._is_visible(line)]

    def _hiding_penalty(self, source: str) -> float:
        main_line, *lesser_lines = fitted_lines([source])
        lesser_visible = [line in self.visible_lines for line in lesser_lines]
        penalty = _HIDDEN_LESSER_LINE_PENALTY * lesser_visible.count(False)

        outline = self.outline
        position = self.position(main_line.energy_kev)
        has_continuum = main_line.energy_kev > _HAS_CONTINUUM_KEV
        if main_line not in self.visible_lines:
            penalty += _HIDDEN_MAIN_LINE_PENALTY
            if not any(lesser_visible) and outline.threshold < position < outline.edges[-1]:
                penalty += _ABSENT_SOURCE_PENALTY
        elif has_continuum and outline.edges[0] > _HIGH_THRESHOLD_FRACTION * position:
            penalty += _HIGH_THRESHOLD_PENALTY * min(outline.threshold / position, 1)
        return penalty

    @cached_property
    def cost(self) -> float:
        """Sources are put there to be seen, so a scale that hides them is the less likely."""
        cost = self.fit_cost
        highest_main_kev = max(main_kev(source) for source in self.sources)
        visible_kev = [line.energy_kev for line in self.visible_lines]
        if self.outline.is_clipped and highest_main_kev in visible_kev:
            cost += _CLIPPING_PENALTY
        return cost + sum(self._hiding_penalty(source) for source in self.sources)

    def _why_hidden(self, energy_kev: float) -> str:
        position = self.position(energy_kev)
        if position <= self.outline.threshold:
            return "under the threshold"
        if position <= self.outline.edges[-1]:
            return "too weak to see"
        return "off scale"

    def __str__(self) -> str:
        if self.visible_lines:
            source, energy_kev = self.visible_lines[0]
            evidence = f"the {energy_kev:.4g} keV line of {source} at {self.position(energy_kev):.4g}"
        else:
            energy_kev = main_kev(self.sources[0])
            bump = self.outline.bumps[0].position
            evidence = (
                f"the peak at {bump:.4g} is near {self.rough_energy_kev(bump):.0f} keV, "
                f"and {energy_kev:.4g} keV is {self._why_hidden(energy_kev)}"
            )
        return f"{self.kev_per_unit:.3g} keV per unit ({evidence})"
