"""The PMTs' gains in neighbouring untagged runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.following.pooling import ByRun, factor_of_run, pooled
from naipsd.calibration.following.survey import Survey
from naipsd.calibration.time_curve import Curve
from naipsd.core.warn import warn

# Choices. Under a model of format version 1 or 2, an uncorrected gain is warned of if it exceeds one of
# these by so many errors. The second is the larger, because those models' references may be off by 1%.
_DRIFT_TO_WARN = 0.01
_OFFSET_TO_WARN = 0.02
_WARNING_SIGMA = 3.0


def _measured_log_gains(runs: Sequence[RunConditions]) -> list[ByRun]:
    """For each PMT. A gain from a line is relative to its run's mean, and so tells nothing here."""
    by_pmt = [ByRun(np.full(len(runs), np.nan), np.full(len(runs), np.nan)) for _ in runs[0].names]
    for index, run in enumerate(runs):
        if run.gain_from != "photoelectrons":
            continue
        for measured, curve in zip(by_pmt, run.gain, strict=True):
            relative_errors = np.divide(curve.error, curve.measured)
            measured.value[index] = np.mean(np.log(curve.measured))
            measured.error[index] = np.linalg.norm(relative_errors) / len(relative_errors)
    return by_pmt


def _common_part(by_pmt: list[ByRun]) -> ByRun:
    """The mean over the PMTs, which is what moves the energy."""
    value = np.mean([pmt.value for pmt in by_pmt], axis=0)
    error = np.linalg.norm([pmt.error for pmt in by_pmt], axis=0) / len(by_pmt)
    return ByRun(value, error)


def _with_mean_gains(conditions: RunConditions, log_gains: np.ndarray) -> RunConditions:
    """Keeps each curve's changes within the run."""
    factors = np.exp(log_gains - conditions.mean_log_gains)
    curves: list[Curve] = []
    for curve, factor in zip(conditions.gain, factors, strict=True):
        applied = factor * np.array(curve.applied or [1.0])
        curves.append(replace(curve, applied=applied.tolist()))
    return replace(conditions, gain=curves, gain_from=conditions.gain_from or "neighbours")


def with_pooled_gains(surveys: Sequence[Survey]) -> list[RunConditions]:
    """The runs' conditions, with mean gains that are pooled and have no dead band.

    Without gain references, as under a model of format version 1 or 2, the applied gains stay as they are.
    """
    runs = [survey.conditions for survey in surveys]
    by_pmt = _measured_log_gains(runs)
    common = _common_part(by_pmt)
    if np.isnan(common.value).all():
        return runs
    pooled_common = pooled(common)
    if surveys[0].response.has_gain_references:
        # PMTs mostly drift together, so their difference is pooled apart, and over more runs.
        differences = [pooled(ByRun(pmt.value - common.value, common.error)).value for pmt in by_pmt]
        log_gains = pooled_common.value[:, None] + np.transpose(differences)
        runs = list(map(_with_mean_gains, runs, log_gains))
    return [
        replace(run, mean_gain=factor_of_run(common, pooled_common, index)) for index, run in enumerate(runs)
    ]


def warn_of_uncorrected_gain(survey: Survey, corrected: Sequence[RunConditions], index: int) -> None:
    """For a model of format version 1 or 2: warns of a change of gain that stays in run `index`."""
    left = np.full(len(corrected), np.nan)
    errors = np.full(len(corrected), np.nan)
    for place, run in enumerate(corrected):
        if run.mean_gain:
            left[place] = np.log(run.mean_gain.pooled) - run.mean_log_gains.mean()
            errors[place] = run.mean_gain.pooled_error / run.mean_gain.pooled
    drifts = np.abs(left - left[index])
    drifted = drifts > _DRIFT_TO_WARN + _WARNING_SIGMA * np.hypot(errors, errors[index])
    has_reference = all(pmt.lone_size for pmt in survey.response.pmts)
    if drifted.any():
        change = f"{drifts[drifted].max():.1%} between it and its neighbours"
    elif has_reference and abs(left[index]) > _OFFSET_TO_WARN + _WARNING_SIGMA * errors[index]:
        change = f"{abs(left[index]):.1%} since the energy scale was set"
    else:
        return
    warn(
        f"run {survey.run}: a change of gain of {change} stays in the energies, and so in the rates, because "
        "the model has no precise reference for the gain; train it anew, or set search.line_kev"
    )
