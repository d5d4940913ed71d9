"""The report's sentence on what pulse shape is worth in a WIMP search."""

from typing import Any

from naipsd.sensitivity.forecast import QUOTED_MASS_GEV, Forecast
from naipsd.sensitivity.inputs import read_inputs
from naipsd.sensitivity.measured import detector_of
from naipsd.settings.outputs import Brighter
from naipsd.settings.sensitivity import Sensitivity
from naipsd.storage.modelfile import load_model
from naipsd.workflow.job import Job

_SIGNAL_BELOW_KEV = 10.0  # WIMP recoils give little light above this, so a model must reach below it


def content(job: Job) -> dict[str, Any]:
    model = load_model(job.path("model"))
    settings = Sensitivity()
    gains = []
    if model.bins and model.bins[0].low_kev < _SIGNAL_BELOW_KEV:
        detector = detector_of(model, settings.anchor_kev)
        forecast = Forecast(detector, read_inputs(settings), settings, Brighter().light_yield_pe_per_kev)
        gains = forecast.gains(QUOTED_MASS_GEV)
    return {"gains": gains, "signal_below_kev": _SIGNAL_BELOW_KEV}
