"""An untagged run's conditions, with the gain and the light that it and its neighbours show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.following.gains import warn_of_uncorrected_gain, with_pooled_gains
from naipsd.calibration.following.light import (
    LineReference,
    corrected_spectrum,
    followed_light,
    line_reference,
    warn_of_doubtful_reference,
)
from naipsd.calibration.following.line import RunSpectrum
from naipsd.calibration.following.survey import Survey
from naipsd.calibration.transfer import check_conditions, corrections
from naipsd.core.warn import warn


@dataclass(frozen=True)
class _Neighbours:
    """Lists over neighbouring runs."""

    pooled: list[RunConditions]
    corrected: list[RunConditions]  # without what is not to be corrected for
    spectra: list[RunSpectrum]  # with those corrections; empty without `search.line_kev`

    @classmethod
    def of(cls, surveys: Sequence[Survey], follow_gain: bool) -> "_Neighbours":
        neighbours = cls(with_pooled_gains(surveys), [], [])
        for survey, pooled in zip(surveys, neighbours.pooled, strict=True):
            applied = corrections(pooled, survey.response, follow_gain, survey.model_version)
            neighbours.corrected.append(applied)
            if survey.spectrum:
                counted = corrections(survey.conditions, survey.response, follow_gain, survey.model_version)
                neighbours.spectra.append(corrected_spectrum(survey.spectrum, counted, applied))
        return neighbours


def _reference(surveys: Sequence[Survey], follow_gain: bool, anchor_kev: float) -> LineReference | None:
    spectrum = surveys[0].spectrum
    assert spectrum is not None
    spectra = _Neighbours.of(surveys, follow_gain).spectra
    return line_reference(spectra, spectrum.line_kev, spectrum.relative_width, anchor_kev)


def followed_conditions(
    run: str, surveys: Sequence[Survey], follow_gain: bool, *, is_only_run: bool = False
) -> RunConditions:
    """The gains and afterglow that `run` is to be corrected for. What cannot be corrected is warned of.

    `surveys` are of the run and its neighbours, in the order of the sheet.
    """
    index = [survey.run for survey in surveys].index(run)
    survey = surveys[index]
    neighbours = _Neighbours.of(surveys, follow_gain)
    conditions = neighbours.pooled[index]
    if is_only_run and survey.spectrum is None:
        # No other run is compared with it, so it keeps its dead band, as the training runs do.
        conditions = replace(survey.conditions, mean_gain=conditions.mean_gain)
    conditions = check_conditions(
        run, "untagged", conditions, survey.response, follow_gain, survey.model_version
    )
    if follow_gain and not survey.response.has_gain_references and survey.spectrum is None:
        warn_of_uncorrected_gain(survey, neighbours.corrected, index)
    return conditions


def with_light(
    run: str,
    conditions: RunConditions,
    surveys: Sequence[Survey],
    first_surveys: Sequence[Survey],
    follow_gain: bool,
    anchor_kev: float,
) -> RunConditions:
    """Adds the light, from surveys with spectra. `first_surveys` are those around the sheet's first run."""
    of_first_runs = _reference(first_surveys, follow_gain, anchor_kev)
    reference = of_first_runs or _reference(surveys, follow_gain, anchor_kev)
    light = None
    if reference:
        index = [survey.run for survey in surveys].index(run)
        light = followed_light(run, _Neighbours.of(surveys, follow_gain).spectra, index, reference)
    if reference is None or light is None:
        warn(
            f"run {run}: no line is found near search.line_kev, in it or in its neighbours on the run sheet, "
            "so the crystal's light is not followed; check that setting against the run's spectrum"
        )
        return conditions
    if of_first_runs is None or run == first_surveys[0].run:  # it is the same for all runs, so said once
        warn_of_doubtful_reference(reference)
    return replace(conditions, light=light, steady_line_kev=reference.steady_kev)
