"""A source's peak as a point of the energy scale, and why some are not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import Naming
from naipsd.calibration.energy_scale.lines import source_lines
from naipsd.calibration.energy_scale.peaks import Peak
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
        return self.energy_kev == source_lines(self.source).peaks_kev[0]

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
                "area": float(fit.values[0]),
                "background_per_unit": fit.values[3:].tolist(),  # at the two ends of the range
                "edges": fit.edges.tolist(),
                "counts": fit.counts.tolist(),
                "curve": fit.curve.tolist(),
            }
        return entry


def reasons_left_out(spectrum: Spectrum, naming: Naming, points: list[SourcePeak]) -> list[str]:
    points = [point for point in points if point.spectrum is spectrum]
    usable = any(not point.peak.problems for point in points)
    # A lesser line that is weak or blended is nothing to act on.
    reasons = [
        f"{point} is not used, because {' and '.join(point.peak.problems)}"
        for point in points
        if point.peak.problems and (point.is_main or not usable)
    ]
    found = {point.source for point in points if point.is_main}
    missing = [
        f"the {source_lines(source).peaks_kev[0]:.4g} keV peak of {source}"
        for source in spectrum.sources
        if source not in found
    ]
    problem = naming.problem
    if np.isfinite(spectrum.saturated_above) and not points:
        problem = "; ".join(
            filter(None, [f"its pulses saturate the ADC above {spectrum.saturated_above:.4g}", problem])
        )
    if naming.is_ambiguous or (naming.doubt and not missing):
        reasons.append(str(problem))
    elif missing:
        lost = f"{' and '.join(missing)} was not found among its {spectrum.counts.sum():.0f} counts"
        reasons.append(f"{lost}: {problem}" if problem else lost)
    return [f"{spectrum.origin}: {reason}" for reason in reasons]
