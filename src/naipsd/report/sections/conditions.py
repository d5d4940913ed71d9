"""The report's section on gain and stray light."""

from typing import Any

import numpy as np

from naipsd.calibration.conditions import Curve, RunConditions
from naipsd.storage.conditions import read_conditions
from naipsd.workflow.job import Job


def _summary(curve: Curve, unit: float) -> dict[str, float] | None:
    """The range of the values that were applied, and the mean of any measured points with its error."""
    if not curve.applied:
        return None
    summary = {"low": float(min(curve.applied) / unit), "high": float(max(curve.applied) / unit)}
    if curve.measured:
        summary["mean"] = float(np.mean(curve.measured) / unit)
        summary["error"] = float(np.linalg.norm(curve.error) / len(curve.error) / unit)
    return summary


def _scale(runs: list[RunConditions]) -> dict[str, Any] | None:
    """What is followed from each untagged run to the next."""
    if not runs:
        return None
    lights = [run.light.pooled for run in runs if run.light]
    return {
        "runs": len(runs),
        "runs_with_gain": sum(run.mean_gain is not None for run in runs),
        "runs_with_light": len(lights),
        "least_light": min(lights, default=None),
        "most_light": max(lights, default=None),
        "steady_line_kev": next((run.steady_line_kev for run in runs if run.light), None),
    }


def content(job: Job) -> dict[str, Any]:
    rows = []
    for path in job.paths("runs"):
        conditions = read_conditions(path)
        for index, pmt in enumerate(conditions.names):
            row = {
                "run": path.stem,
                "pmt": pmt,
                "gain_from": conditions.gain_from,
                "afterpulses": conditions.afterpulses,
                "gain": _summary(conditions.gain[index], unit=1),
                "afterglow_khz": _summary(conditions.afterglow_hz[index], unit=1e3),
            }
            rows.append(row)
    return {"rows": rows, "scale": _scale([read_conditions(path) for path in job.paths("untagged")])}
