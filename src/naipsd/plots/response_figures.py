"""The fit of each PMT's single photoelectron, from the record that its job stores."""

from typing import Any

from matplotlib.figure import Figure

from naipsd.plots.fit_panels import draw_fit, fit_legend
from naipsd.plots.numbers import number, with_error
from naipsd.plots.panels import Panels, explain_empty, set_titles

Record = dict[str, Any]


def photoelectrons(fits: dict[str, Record]) -> Figure:
    """The charge spectrum of single photoelectrons with its fit, in a panel for each PMT."""
    panels = Panels(
        "Single photoelectron",
        len(fits),
        xlabel="Charge (ADC counts × samples)",
        ylabel="Pulses per bin",
        legend=fit_legend(),
        strips=True,
    )
    for axes, strip, (pmt, fit) in zip(panels.axes, panels.strips, fits.items(), strict=True):
        if "curve" in fit:
            draw_fit(axes, strip, fit["edges"], fit["counts"], fit["curve"])
            mean = with_error(fit["mean_adc"], fit["mean_error_adc"])
            quality = f"mean {mean}, χ²/ndf {number(fit['chi2_ndf'], '.2f')}"
            set_titles(axes, pmt if fit["healthy"] else f"{pmt}, doubtful", quality)
        else:
            set_titles(axes, pmt)
            problems = fit.get("problems", ["the photoelectron is taken from the configuration"])
            explain_empty(axes, f"Not fitted: {problems[0]}.")
            strip.set_axis_off()
    return panels.figure
