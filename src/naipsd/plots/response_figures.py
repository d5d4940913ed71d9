"""The PMTs, from the records that their jobs store."""

from typing import Any

from matplotlib.figure import Figure

from naipsd.plots.fit_panels import draw_fit, fit_keys
from naipsd.plots.numbers import number, with_error
from naipsd.plots.panels import Panels, explain, title

Record = dict[str, Any]


def photoelectrons(fits: dict[str, Record]) -> Figure:
    labels = "Charge (ADC counts × samples)", "Pulses per bin"
    panels = Panels("Single photoelectron", len(fits), labels=labels, legend=fit_keys(), residuals=True)
    for axes, strip, (name, fit) in zip(panels.axes, panels.strips, fits.items(), strict=True):
        if "curve" in fit:
            draw_fit(axes, strip, fit["edges"], fit["counts"], fit["curve"])
            mean = with_error(fit["mean_adc"], fit["mean_error_adc"])
            quality = f"mean {mean}, χ²/ndf {number(fit['chi2_ndf'], '.2f')}"
            title(axes, name if fit["healthy"] else f"{name}, doubtful", quality)
        else:
            title(axes, name)
            reason = fit.get("problems", ["the photoelectron is taken from the configuration"])[0]
            explain(axes, f"Not fitted: {reason}.")
            strip.set_axis_off()
    return panels.figure
