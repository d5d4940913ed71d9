"""The crystal's light in neighbouring untagged runs, from a line that all of them have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.calibration.conditions import Followed, RunConditions
from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.calibration.following.line import EDGES, RunSpectrum, Sighting, first_sighting, log_positions
from naipsd.calibration.following.pooling import ByRun, factor_of_run, pooled
from naipsd.calibration.following.survey import LineSpectrum
from naipsd.core.warn import warn

# All constants here are choices. In a steady crystal a line reads its expected energy only to about this
# fraction, for the errors of the scale and of the non-proportionality, and the integration's efficiency.
_READING_ERROR = 0.02
_STEADY_SIGMA = 2.5
_LIGHT_FACTOR_TO_WARN = 1.1  # as for a model on another crystal
_LIGHT_ERROR_TO_WARN = 0.02


@dataclass(frozen=True)
class LineReference:
    """What the line reads where no light is lost."""

    line_kev: float
    relative_width: float
    sighting: Sighting
    first_kev: float  # what it reads in the first run that shows it
    steady_kev: float
    first_is_steady: bool


def corrected_spectrum(spectrum: LineSpectrum, counted: RunConditions, applied: RunConditions) -> RunSpectrum:
    """Moves a spectrum from the gains with which it was `counted` to those that will be `applied`."""
    factor = np.exp(np.mean(counted.mean_log_gains - applied.mean_log_gains))
    return RunSpectrum(factor * EDGES, np.array(spectrum.counts), spectrum.events)


def line_reference(
    runs: Sequence[RunSpectrum], line_kev: float, relative_width: float, anchor_kev: float
) -> LineReference | None:
    """From the first of these runs that shows the line (docs/gain.md, equation 13), if any does."""
    # As it was given, and as a gamma ray of that energy reads. No crystal gains so much light.
    expected = np.array([1.0, convert_anchor(1.0, line_kev, anchor_kev)])
    sighting = first_sighting(runs, relative_width, expected.tolist())
    if sighting is None:
        return None
    measured, _ = log_positions(runs, relative_width, sighting)
    positions = pooled(measured)
    first = positions.value[sighting.run]
    if np.isnan(first):
        return None

    variance = _READING_ERROR**2 + positions.error[sighting.run] ** 2
    misses = first - np.log(expected)
    miss = misses[np.abs(misses).argmin()]
    first_is_steady = bool(abs(miss) < _STEADY_SIGMA * np.sqrt(variance))
    if first_is_steady:
        steady = first - miss * (1 - _READING_ERROR**2 / variance)
    else:  # light is lost far more often than it is gained
        steady = np.log(min(expected[misses < 0], default=expected.max()))
    first_kev = float(line_kev * np.exp(first))
    steady_kev = float(line_kev * np.exp(steady))
    return LineReference(line_kev, relative_width, sighting, first_kev, steady_kev, first_is_steady)


def warn_of_doubtful_reference(reference: LineReference) -> None:
    sighting = reference.sighting
    stronger = [bump for bump in sighting.rivals if bump.significance > sighting.line.significance]
    if stronger:
        warn(
            f"search.line_kev: the line at {reference.first_kev:.1f} keV is followed, but there is a clearer "
            f"one at {reference.line_kev * stronger[0].position:.0f} keV, so they may have been mistaken for "
            "each other; check which is meant, and give the clearer"
        )
    if not reference.first_is_steady:
        warn(
            f"search.line_kev: the line reads {reference.first_kev:.1f} keV in the first run, and is moved "
            f"to {reference.steady_kev:.1f} keV, as the light is taken to have changed since the energy "
            f"scale was set; if it has not, set search.line_kev to {reference.first_kev:.1f}"
        )


def followed_light(
    name: str, runs: Sequence[RunSpectrum], index: int, reference: LineReference
) -> Followed | None:
    """The light of the run at `index`, over that of the energy scale. It is None if no run has the line."""
    measured, found = log_positions(runs, reference.relative_width, reference.sighting)
    if np.isnan(measured.value).all():
        return None
    log_steady = np.log(reference.steady_kev / reference.line_kev)
    log_light = ByRun(measured.value - log_steady, measured.error)
    light = factor_of_run(log_light, pooled(log_light), index)

    if not found[index]:
        warn(
            f"run {name}: the line of search.line_kev is not found in it, so its light is taken from its "
            "neighbours on the run sheet; check its spectrum, or leave it out"
        )
    elif light.pooled_error > _LIGHT_ERROR_TO_WARN:
        warn(
            f"run {name}: the line of search.line_kev gives its energy scale only to "
            f"{light.pooled_error:.1%}; give a stronger line, or none"
        )
    if max(light.pooled, 1 / light.pooled) > _LIGHT_FACTOR_TO_WARN:
        warn(
            f"run {name}: the crystal gives {light.pooled:.0%} of the light that set the energy scale. The "
            "energies are corrected, but the model's thresholds and efficiencies hold for the old light, so "
            "the selections' acceptances are off, and the nuclear fit's templates are only extrapolated; "
            "train a model on the crystal as it is now"
        )
    return light
