"""The straight line through the source peaks, and the checks on it."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.energy_scale.lines import relative_light
from naipsd.calibration.energy_scale.source_peak import SourcePeak
from naipsd.core.errors import InputError

# All constants here are choices.
_MIN_ENERGY_RATIO = 2.0  # peaks that are closer in energy cannot fix an intercept
# No offset or non-linearity makes two sources differ by this ratio, or a peak miss the line by this fraction.
_MAX_GAIN_RATIO = 1.35
_MAX_RELATIVE_RESIDUAL = 0.1
_CHI2_NDF_TO_WARN = 4.0
_INTERCEPT_TO_WARN_KEV = 3.0


@dataclass(frozen=True)
class Line:
    """Corrected energy against corrected position."""

    gradient: float
    gradient_error: float
    intercept_kev: float
    intercept_error_kev: float | None  # None if the line was held to the origin
    chi2_ndf: float | None  # None if it has no degree of freedom
    residuals_kev: np.ndarray


def _errors_kev(points: list[SourcePeak], systematic: float) -> np.ndarray:
    energies_kev = [point.energy_kev for point in points]
    errors_kev = []
    for point in points:
        statistical = point.peak.position_error / point.peak.position
        repeats = energies_kev.count(point.energy_kev)  # they do not shrink the line's systematic error
        errors_kev.append(point.corrected_energy_kev * np.hypot(statistical, systematic * np.sqrt(repeats)))
    return np.array(errors_kev)


def fit_line(points: list[SourcePeak], systematic: float) -> Line:
    """Weighted least squares (docs/calibration.md, equation 6). `systematic` is relative."""
    energy_kev = np.array([point.corrected_energy_kev for point in points])
    position = np.array([point.corrected_position for point in points])
    error_kev = _errors_kev(points, systematic)
    has_intercept = energy_kev.max() > _MIN_ENERGY_RATIO * energy_kev.min()

    unit = position.max()  # keeps the columns of one size, whatever the spectra's unit
    columns = [position / unit]
    if has_intercept:
        columns.append(np.ones(len(points)))
    design = np.stack(columns, axis=1)
    pseudoinverse = np.linalg.pinv(design / error_kev[:, None])
    values = pseudoinverse @ (energy_kev / error_kev)

    residuals_kev = energy_kev - design @ values
    degrees_of_freedom = len(points) - len(values)
    chi2_ndf = None
    if degrees_of_freedom:
        chi2_ndf = float(np.sum((residuals_kev / error_kev) ** 2) / degrees_of_freedom)
    errors = np.linalg.norm(pseudoinverse, axis=1) * np.sqrt(max(chi2_ndf or 1, 1))
    return Line(
        gradient=float(values[0] / unit),
        gradient_error=float(errors[0] / unit),
        intercept_kev=float(values[1]) if has_intercept else 0.0,
        intercept_error_kev=float(errors[1]) if has_intercept else None,
        chi2_ndf=chi2_ndf,
        residuals_kev=residuals_kev,
    )


def _kev_per_unit(point: SourcePeak) -> float:
    return point.energy_kev * float(relative_light(point.energy_kev)) / point.corrected_position


def _highest_of_each_spectrum(points: list[SourcePeak]) -> list[SourcePeak]:
    """An offset disturbs these least."""
    highest = {}
    for point in sorted(points, key=lambda point: point.energy_kev):
        highest[id(point.spectrum)] = point
    return list(highest.values())


def check_agreement(points: list[SourcePeak], line: Line) -> None:
    """Refuses peaks that cannot have been taken at one gain."""
    highest = _highest_of_each_spectrum(points)
    gains = [_kev_per_unit(point) for point in highest]
    relative_residuals = np.abs(line.residuals_kev) / [point.corrected_energy_kev for point in points]
    if max(gains) > _MAX_GAIN_RATIO * min(gains) or relative_residuals.max() > _MAX_RELATIVE_RESIDUAL:
        listed = "; ".join(
            f"{point.spectrum.origin}: {point} gives {_kev_per_unit(point):.4g} keV per unit"
            for point in highest
        )
        raise InputError(
            f"the source peaks contradict each other and lie on no one line ({listed}). Check that each is "
            "labelled with its source, that all were taken at one gain, and that no main peak is saturated "
            "or off scale"
        )


def line_warnings(points: list[SourcePeak], line: Line) -> list[str]:
    messages = []
    if len({point.energy_kev for point in points}) == 1:
        messages.append(
            f"the energy scale rests on {points[0]} alone ({points[0].spectrum.origin}), so nothing checks "
            "that peak's identity or the scale's offset; add another source"
        )
    if line.chi2_ndf and line.chi2_ndf > _CHI2_NDF_TO_WARN:
        messages.append(
            f"the source peaks scatter about the calibration line (chi2/ndf {line.chi2_ndf:.1f}), so the "
            "scale's error was widened; the gain may have drifted between the sources"
        )
    error_kev = line.intercept_error_kev
    if error_kev and abs(line.intercept_kev) > max(_INTERCEPT_TO_WARN_KEV, 3 * error_kev):
        messages.append(
            f"the calibration line has an intercept of {line.intercept_kev:.1f} ± {error_kev:.1f} keV, which "
            "the scale, being a single factor, leaves out; low energies may be off by that much"
        )
    return messages
