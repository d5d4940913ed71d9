"""The report's section on gain and stray light."""

from typing import Any

import numpy as np

from naipsd.calibration.conditions import Curve
from naipsd.storage.conditions import read_conditions
from naipsd.workflow.job import Job


def _summary(curve: Curve, unit: float) -> dict[str, float] | None:
    """The mean of the measured points with its error, and the range of the values that were applied."""
    if not curve.time_ns:
        return None
    return {
        "mean": float(np.mean(curve.measured) / unit),
        "error": float(np.linalg.norm(curve.error) / len(curve.error) / unit),
        "low": float(min(curve.applied) / unit),
        "high": float(max(curve.applied) / unit),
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
    return {"rows": rows}
