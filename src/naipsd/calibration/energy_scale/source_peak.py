"""A source's peak as a point of the energy scale, and why some are not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import Identification
from naipsd.calibration.energy_scale.lines import main_kev
from naipsd.calibration.energy_scale.peak_fit import AREA, BACKGROUND_LEFT, Peak
from naipsd.calibration.energy_scale.spectrum import Spectrum


@dataclass(frozen=True)
class SourcePeak:
    """A peak, as a point for the straight line."""

    spectrum: Spectrum
    energy_kev: float
    peak: Peak
    corrected_energy_kev: float  # for unresolved neighbours and non-proportionality
    corrected_position: float  # for the integration's efficiency
    source: str  # one of the spectrum's

    @property
    def is_main(self) -> bool:
        return self.energy_kev == main_kev(self.source)

    def __str__(self) -> str:
        return f"the {self.energy_kev:.4g} keV peak of {self.source} at {self.peak.position:.5g}"

    def to_dict(self) -> dict[str, Any]:
        entry: dict[str, Any] = {
            "source": self.source,
            "origin": self.spectrum.origin,
            "energy_kev": self.energy_kev,
            "position": self.peak.position,
            "position_error": self.peak.position_error,
            "sigma": self.peak.sigma,
            "chi2_ndf": None,
            "corrected_energy_kev": self.corrected_energy_kev,
            "corrected_position": self.corrected_position,
            "healthy": not self.peak.problems,
            "problems": list(self.peak.problems),
        }
        if fit := self.peak.fit:
            entry |= {
                "chi2_ndf": fit.chi2_ndf,
                "fit_range": fit.edges[[0, -1]].tolist(),
                "area": float(fit.values[AREA]),
                "background_per_unit": fit.values[BACKGROUND_LEFT:].tolist(),  # at the two ends of the range
                "edges": fit.edges.tolist(),
                "counts": fit.counts.tolist(),
                "curve": fit.curve.tolist(),
            }
        return entry


def _missing_main_peaks(spectrum: Spectrum, points: list[SourcePeak]) -> list[str]:
    found = {point.source for point in points if point.is_main}
    missing = [source for source in spectrum.sources if source not in found]
    return [f"the {main_kev(source):.4g} keV peak of {source}" for source in missing]


def reasons_left_out(
    spectrum: Spectrum, identification: Identification, points: list[SourcePeak]
) -> list[str]:
    """Messages about the peaks of this spectrum that were not found or cannot be used."""
    points = [point for point in points if point.spectrum is spectrum]
    has_usable_peak = any(not point.peak.problems for point in points)
    reasons = []
    for point in points:
        # A lesser line that is weak or blended is nothing to act on.
        if point.peak.problems and (point.is_main or not has_usable_peak):
            reasons.append(f"{point} is not used, because {' and '.join(point.peak.problems)}")

    problem = identification.problem
    if np.isfinite(spectrum.saturated_above) and not points:
        saturation = f"its pulses saturate the ADC above {spectrum.saturated_above:.4g}"
        problem = f"{saturation}; {problem}" if problem else saturation
    missing = _missing_main_peaks(spectrum, points)
    if identification.is_ambiguous or (identification.doubt and not missing):
        reasons.append(str(problem))
    elif missing:
        not_found = f"{' and '.join(missing)} was not found among its {spectrum.counts.sum():.0f} counts"
        reasons.append(f"{not_found}: {problem}" if problem else not_found)
    return [f"{spectrum.origin}: {reason}" for reason in reasons]
