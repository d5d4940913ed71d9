"""The energy scale: a straight line through the source peaks."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import Identification, RoughScale, identify_lines
from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.calibration.energy_scale.peaks import fit_lines
from naipsd.calibration.energy_scale.source_peak import SourcePeak, reasons_left_out
from naipsd.calibration.energy_scale.spectrum import (
    Spectrum,
    merged_labels,
    spectrum_of_charges,
    with_background,
)
from naipsd.calibration.energy_scale.straight_line import Line, check_agreement, fit_line, line_warnings
from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.calibration import BACKGROUND, DEFAULT_ANCHOR_KEV, Calibration

if TYPE_CHECKING:  # it brings in numba, which spectra from files do not need
    from naipsd.calibration.energy_scale.efficiency import Efficiency

__all__ = ["EnergyScale", "SourcePeak", "Spectrum", "calibrate", "spectrum_of_charges"]

# All constants here are choices.
_MAX_EXTRAPOLATION = (
    3.0  # the integration's efficiency changes by a percent or two over this ratio of charges
)
_ANCHOR_TOLERANCE = 0.05  # light per keV is the same to a few parts in a thousand within this fraction
_PEAK_SHAPE_ERROR = 0.005  # what a Gaussian on a line can miss a lone peak's position by


@dataclass(frozen=True)
class EnergyScale:
    """Energy is `kev_per_unit` times the spectra's unit. The line's intercept is only a check."""

    kev_per_unit: float
    kev_per_unit_error: float
    line: Line
    peaks: list[SourcePeak]
    rejected_peaks: list[SourcePeak]
    spectra: list[Spectrum]
    efficiency: "Efficiency | None"
    collected_share: float  # the integration's efficiency at the reference energy, named as in the file
    problems: list[str]  # each was also given as a warning
    anchor_kev: float = DEFAULT_ANCHOR_KEV
    anchor_measured: bool = False  # the scale is that of the peak at the anchor, not the line's gradient

    def to_dict(self) -> dict[str, Any]:
        return {
            "kev_per_unit": self.kev_per_unit,
            "kev_per_unit_error": self.kev_per_unit_error,
            "anchor_kev": self.anchor_kev,
            "anchor_measured": self.anchor_measured,
            "gradient_kev_per_unit": self.line.gradient,
            "intercept_kev": self.line.intercept_kev,
            "intercept_error_kev": self.line.intercept_error_kev,
            "chi2_ndf": self.line.chi2_ndf,
            "healthy": not self.problems,
            "problems": self.problems,
            "collected_share": self.collected_share,
            "efficiency": asdict(self.efficiency) if self.efficiency else None,
            "peaks": [
                peak.to_dict() | {"residual_kev": float(residual)}
                for peak, residual in zip(self.peaks, self.line.residuals_kev, strict=True)
            ],
            "rejected_peaks": [peak.to_dict() for peak in self.rejected_peaks],
            "spectra": [spectrum.to_dict() for spectrum in self.spectra],
        }


def _rough_scale(settings: Calibration) -> RoughScale | None:
    if peak := settings.rough_peak:
        reading_kev = convert_anchor(peak.energy_kev, peak.energy_kev, DEFAULT_ANCHOR_KEV)
        return RoughScale(reading_kev / peak.position, peak.energy_kev)
    if kev_per_unit := settings.rough_kev_per_unit:
        return RoughScale(convert_anchor(kev_per_unit, settings.anchor_kev, DEFAULT_ANCHOR_KEV))
    return None


def _source_spectra(spectra: list[Spectrum]) -> list[Spectrum]:
    """Those of sources, each listed once and with its expected background."""
    backgrounds = [spectrum for spectrum in spectra if spectrum.source == BACKGROUND]
    sources = merged_labels([spectrum for spectrum in spectra if spectrum.source != BACKGROUND])
    if not sources:
        raise InputError("calibration: there is no source spectrum to take the energy scale from")
    if backgrounds:
        return [with_background(spectrum, backgrounds) for spectrum in sources]
    return sources


def _source_peaks(
    spectrum: Spectrum, identification: Identification, settings: Calibration
) -> list[SourcePeak]:
    """The fitted peaks, with their energies corrected (docs/calibration.md, equation 5)."""
    points = []
    for line, peak in sorted(fit_lines(spectrum, identification).items()):
        corrected_kev = peak.blended_kev
        if settings.non_proportionality:
            corrected_kev = convert_anchor(peak.blended_kev, line.energy_kev, settings.anchor_kev)
        points.append(SourcePeak(spectrum, line.energy_kev, peak, corrected_kev, peak.position, line.source))
    return points


def _reference_charge(points: list[SourcePeak], settings: Calibration) -> float:
    """Roughly the charge of the reference energy; the efficiency changes too slowly to need better."""
    healthy = [point for point in points if not point.peak.problems]
    lowest = min(healthy or points, key=lambda point: point.energy_kev)
    reading_kev = convert_anchor(lowest.energy_kev, lowest.energy_kev, settings.anchor_kev)
    return settings.reference_energy_kev * lowest.peak.position / reading_kev


def _at_efficiency(point: SourcePeak, efficiency: "Efficiency", reference_efficiency: float) -> SourcePeak:
    """Moves a peak to where it would be at the reference's efficiency (docs/calibration.md, equation 9)."""
    position = point.peak.position
    return replace(point, corrected_position=position * reference_efficiency / efficiency.at(position))


def _scale_at_anchor(points: list[SourcePeak], anchor_kev: float) -> tuple[float, float] | None:
    """The weighted mean scale of the peaks at the anchor, and its error (docs/calibration.md, equation 7).

    It owes nothing to another crystal's light curve.
    """
    # At 662 keV the gradient stays: that peak is the farthest from the energies analysed, and the first to
    # be bent by a PMT's or an ADC's saturation.
    if abs(anchor_kev / DEFAULT_ANCHOR_KEV - 1) < _ANCHOR_TOLERANCE:
        return None
    near = [point for point in points if abs(point.energy_kev / anchor_kev - 1) < _ANCHOR_TOLERANCE]
    if not near:
        return None
    scales = np.array([point.corrected_energy_kev / point.corrected_position for point in near])
    weights = np.array([(point.peak.position / point.peak.position_error) ** 2 for point in near])
    mean = float(np.average(scales, weights=weights))
    relative_variance = 1 / weights.sum() + np.var(scales / mean) + _PEAK_SHAPE_ERROR**2
    return mean, mean * float(np.sqrt(relative_variance))


def calibrate(
    spectra: list[Spectrum], settings: Calibration, efficiency: "Efficiency | None" = None
) -> EnergyScale:
    """The scale of spectra that share one unit. Those of `background` are subtracted from the rest.

    For charges from thresholded integration pass its `efficiency`. Each peak is then moved to where it would
    be if it were collected as fully as an event of `settings.reference_energy_kev`, where the scale is exact.
    """
    spectra = _source_spectra(spectra)
    identifications = identify_lines(spectra, _rough_scale(settings))
    points = []
    for spectrum, identification in zip(spectra, identifications, strict=True):
        points += _source_peaks(spectrum, identification, settings)

    problems = []
    reference_efficiency = 1.0
    efficiency_error = 0.0
    if efficiency and points:
        reference_pe = _reference_charge(points, settings)
        reference_efficiency = efficiency.at(reference_pe)
        efficiency_error = efficiency.error_at(reference_pe)
        points = [_at_efficiency(point, efficiency, reference_efficiency) for point in points]
        if efficiency.charge_pe[0] > _MAX_EXTRAPOLATION * reference_pe:
            problems.append(
                f"the source runs have too few events near {settings.reference_energy_kev:g} keV to measure "
                "how much light the integration loses there, so low energies may read some percent low"
            )

    left_out = []
    for spectrum, identification in zip(spectra, identifications, strict=True):
        left_out += reasons_left_out(spectrum, identification, points)
    used = [point for point in points if not point.peak.problems]
    if not used:
        raise InputError(f"no source peak is fit to give the energy scale: {'; '.join(left_out)}")

    line = fit_line(used, settings.peak_systematic)
    check_agreement(used, line)
    problems += left_out + line_warnings(used, line)
    for problem in problems:
        warnings.warn(problem, DataWarning, stacklevel=2)

    at_anchor = _scale_at_anchor(used, settings.anchor_kev)
    kev_per_unit, fit_error = at_anchor or (line.gradient, line.gradient_error)
    error = np.hypot(fit_error, kev_per_unit * efficiency_error / reference_efficiency)
    return EnergyScale(
        kev_per_unit=kev_per_unit,
        kev_per_unit_error=float(error),
        line=line,
        peaks=used,
        rejected_peaks=[point for point in points if point.peak.problems],
        spectra=spectra,
        efficiency=efficiency,
        collected_share=reference_efficiency,
        problems=problems,
        anchor_kev=settings.anchor_kev,
        anchor_measured=at_anchor is not None,
    )
