"""The report's section on gain and stray light."""

from typing import Any

import numpy as np

from naipsd.calibration.conditions import Curve
from naipsd.storage.conditions import read_conditions
from naipsd.workflow.job import Job


def _summary(curve: Curve, unit: float) -> dict[str, float] | None:
    if not curve.time_ns:
        return None
    error = np.linalg.norm(curve.error) / len(curve.error)
    figures = float(np.mean(curve.measured)), float(error), min(curve.applied), max(curve.applied)
    return {
        name: float(value / unit)
        for name, value in zip(("mean", "error", "low", "high"), figures, strict=True)
    }


def content(job: Job) -> dict[str, Any]:
    runs = {path.stem: read_conditions(path) for path in job.paths("runs")}
    rows = [
        {"run": run, "pmt": name, "gain_from": own.gain_from, "afterpulses": own.afterpulses}
        | {"gain": _summary(gain, 1), "afterglow_khz": _summary(afterglow_hz, 1e3)}
        for run, own in runs.items()
        for name, gain, afterglow_hz in zip(own.names, own.gain, own.afterglow_hz, strict=True)
    ]
    return {"rows": rows}
