"""The energy scale: a straight line through the source peaks."""

import warnings
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.calibration.energy_scale.identification.choice import RoughScale, name_lines
from naipsd.calibration.energy_scale.lines import convert_anchor, relative_light
from naipsd.calibration.energy_scale.peaks import Peak, fit_lines
from naipsd.calibration.energy_scale.source_peak import SourcePeak, reasons_left_out
from naipsd.calibration.energy_scale.spectrum import (
    Spectrum,
    merged_labels,
    spectrum_of_charges,
    with_background,
)
from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.calibration import BACKGROUND, DEFAULT_ANCHOR_KEV, Calibration

if TYPE_CHECKING:  # it brings in numba, which spectra from files do not need
    from naipsd.calibration.energy_scale.efficiency import Efficiency

__all__ = ["EnergyScale", "SourcePeak", "Spectrum", "calibrate", "spectrum_of_charges"]

# Peaks closer in energy than this ratio cannot fix an intercept.
_LEAST_LEVER = 2.0
# No offset or non-linearity makes two sources differ by this ratio, or a peak miss the line by this share.
_CONTRADICTING_GAINS, _CONTRADICTING_RESIDUAL = 1.35, 0.1
_WORST_LINE_CHI2_NDF = 4.0
_NOTABLE_INTERCEPT_KEV = 3.0
# The integration's efficiency changes by a percent or two over this ratio of charges.
_EFFICIENCY_REACH = 3.0
# Light per keV is the same to a few parts in a thousand within this share of an energy.
_AT_ANCHOR = 0.05
# What a Gaussian on a line can miss a lone peak's position by.
_PEAK_SHAPE_ERROR = 0.005


@dataclass(frozen=True)
class Line:
    """Corrected energy against corrected position."""

    gradient: float
    gradient_error: float
    intercept_kev: float
    intercept_error_kev: float | None  # None if the line was held to the origin
    chi2_ndf: float | None  # None if it has no freedom
    residuals_kev: np.ndarray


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
    collected_share: float  # of the light, by the integration, at the reference energy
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


def _on_scale(energy_kev: float, line_kev: float, settings: Calibration) -> float:
    """What a photon of this energy reads, with the light per keV of that line."""
    return (
        convert_anchor(energy_kev, line_kev, settings.anchor_kev)
        if settings.non_proportionality
        else energy_kev
    )


def _rough_scale(settings: Calibration) -> RoughScale | None:
    if peak := settings.rough_peak:
        return RoughScale(
            convert_anchor(peak.energy_kev, peak.energy_kev, DEFAULT_ANCHOR_KEV) / peak.position,
            peak.energy_kev,
        )
    if gain := settings.rough_kev_per_unit:
        return RoughScale(convert_anchor(gain, settings.anchor_kev, DEFAULT_ANCHOR_KEV))
    return None


def _reference_charge(found: list[tuple[Spectrum, str, float, Peak]], settings: Calibration) -> float:
    """Roughly the charge of the reference energy; the efficiency changes too slowly to need better."""
    _, _, energy_kev, peak = min(found, key=lambda entry: (bool(entry[3].problems), entry[2]))
    return (
        settings.reference_energy_kev
        * peak.position
        / convert_anchor(energy_kev, energy_kev, settings.anchor_kev)
    )


def _fit_line(points: list[SourcePeak], systematic: float) -> Line:
    energy = np.array([point.corrected_energy_kev for point in points])
    position = np.array([point.corrected_position for point in points])
    fit_error = np.array([point.peak.position_error / point.peak.position for point in points])
    lines = [point.energy_kev for point in points]
    # Measuring a line again does not shrink its systematic error.
    error = energy * np.hypot(fit_error, systematic * np.sqrt([lines.count(line) for line in lines]))
    has_intercept = energy.max() > _LEAST_LEVER * energy.min()
    unit = position.max()  # keeps the columns of one size, whatever the spectra's unit
    design = np.stack([position / unit, np.ones(len(points))][: 1 + has_intercept], axis=1)
    inverse = np.linalg.pinv(design / error[:, None])
    values = inverse @ (energy / error)
    residuals = energy - design @ values
    freedom = len(points) - len(values)
    chi2_ndf = float(np.sum((residuals / error) ** 2) / freedom) if freedom else None
    errors = np.linalg.norm(inverse, axis=1) * np.sqrt(max(chi2_ndf or 1, 1))
    offset, offset_error = (float(values[1]), float(errors[1])) if has_intercept else (0.0, None)
    return Line(float(values[0] / unit), float(errors[0] / unit), offset, offset_error, chi2_ndf, residuals)


def _scale_at_anchor(points: list[SourcePeak], anchor_kev: float) -> tuple[float, float] | None:
    """Scale and error from the peaks at the anchor, which owe nothing to another crystal's light curve."""
    # At 662 keV the gradient stays: that peak is the farthest from the energies analysed, and the first to
    # be bent by a PMT's or an ADC's saturation.
    if abs(anchor_kev / DEFAULT_ANCHOR_KEV - 1) < _AT_ANCHOR:
        return None
    near = [point for point in points if abs(point.energy_kev / anchor_kev - 1) < _AT_ANCHOR]
    if not near:
        return None
    gains = np.array([point.corrected_energy_kev / point.corrected_position for point in near])
    weights = np.array([(point.peak.position / point.peak.position_error) ** 2 for point in near])
    gain = float(np.average(gains, weights=weights))
    return gain, gain * float(np.sqrt(1 / weights.sum() + np.var(gains / gain) + _PEAK_SHAPE_ERROR**2))


def _check_agreement(points: list[SourcePeak], line: Line) -> None:
    # By energy, so that each spectrum keeps its highest peak, which an offset disturbs least.
    highest = {id(point.spectrum): point for point in sorted(points, key=lambda point: point.energy_kev)}
    gains = [
        point.energy_kev * float(relative_light(point.energy_kev)) / point.corrected_position
        for point in highest.values()
    ]
    missed = np.abs(line.residuals_kev) / [point.corrected_energy_kev for point in points]
    if max(gains) > _CONTRADICTING_GAINS * min(gains) or missed.max() > _CONTRADICTING_RESIDUAL:
        listed = "; ".join(
            f"{point.spectrum.origin}: {point} gives {gain:.4g} keV per unit"
            for point, gain in zip(highest.values(), gains, strict=True)
        )
        raise InputError(
            f"the source peaks contradict each other and lie on no one line ({listed}). Check that each is "
            "labelled with its source, that all were taken at one gain, and that no main peak is saturated "
            "or off scale"
        )


def _doubts(points: list[SourcePeak], line: Line) -> list[str]:
    doubts = []
    if len({point.energy_kev for point in points}) == 1:
        doubts.append(
            f"the energy scale rests on {points[0]} alone ({points[0].spectrum.origin}), so nothing checks "
            "that peak's identity or the scale's offset; add another source"
        )
    if line.chi2_ndf and line.chi2_ndf > _WORST_LINE_CHI2_NDF:
        doubts.append(
            f"the source peaks scatter about the calibration line (chi2/ndf {line.chi2_ndf:.1f}), so the "
            "scale's error was widened; the gain may have drifted between the sources"
        )
    error = line.intercept_error_kev
    if error and abs(line.intercept_kev) > max(_NOTABLE_INTERCEPT_KEV, 3 * error):
        doubts.append(
            f"the calibration line has an intercept of {line.intercept_kev:.1f} ± {error:.1f} keV, which the "
            "scale, being a single factor, leaves out; low energies may be off by that much"
        )
    return doubts


def calibrate(
    spectra: list[Spectrum], settings: Calibration, efficiency: "Efficiency | None" = None
) -> EnergyScale:
    """The scale of spectra that share one unit. Those of `background` are subtracted from the rest.

    For charges from thresholded integration pass its `efficiency`. Each peak is then moved to where it would
    be if it were collected as fully as an event of `settings.reference_energy_kev`, where the scale is exact.
    """
    backgrounds = [spectrum for spectrum in spectra if spectrum.source == BACKGROUND]
    spectra = merged_labels([spectrum for spectrum in spectra if spectrum.source != BACKGROUND])
    if not spectra:
        raise InputError("calibration: there is no source spectrum to take the energy scale from")
    if backgrounds:
        spectra = [with_background(spectrum, backgrounds) for spectrum in spectra]
    named = list(zip(spectra, name_lines(spectra, _rough_scale(settings)), strict=True))
    found = [
        (spectrum, *line, peak)
        for spectrum, naming in named
        for line, peak in sorted(fit_lines(spectrum, naming).items())
    ]
    share, share_error, problems = 1.0, 0.0, []
    if efficiency and found:
        reference = _reference_charge(found, settings)
        share, share_error = efficiency.at(reference), efficiency.error_at(reference)
        if efficiency.charge_pe[0] > _EFFICIENCY_REACH * reference:
            problems.append(
                f"the source runs have too few events near {settings.reference_energy_kev:g} keV to measure "
                "how much light the integration loses there, so low energies may read some percent low"
            )
    points = [
        SourcePeak(
            spectrum,
            energy_kev,
            peak,
            _on_scale(peak.blended_kev, energy_kev, settings),
            peak.position * share / (efficiency.at(peak.position) if efficiency else 1),
            source,
        )
        for spectrum, source, energy_kev, peak in found
    ]
    used = [point for point in points if not point.peak.problems]
    left_out = [reason for spectrum, naming in named for reason in reasons_left_out(spectrum, naming, points)]
    if not used:
        raise InputError(f"no source peak is fit to give the energy scale: {'; '.join(left_out)}")
    line = _fit_line(used, settings.peak_systematic)
    _check_agreement(used, line)
    problems += left_out + _doubts(used, line)
    for problem in problems:
        warnings.warn(problem, DataWarning, stacklevel=2)
    at_anchor = _scale_at_anchor(used, settings.anchor_kev)
    gain, error = at_anchor or (line.gradient, line.gradient_error)
    error = float(np.hypot(error, gain * share_error / share))
    rejected = [point for point in points if point.peak.problems]
    return EnergyScale(
        gain,
        error,
        line,
        used,
        rejected,
        spectra,
        efficiency,
        share,
        problems,
        settings.anchor_kev,
        bool(at_anchor),
    )
