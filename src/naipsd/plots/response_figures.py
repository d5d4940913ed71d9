"""Each PMT's single photoelectron and noise, from the record that its job stores."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.fit_panels import draw_fit, fit_legend
from naipsd.plots.numbers import number, with_error
from naipsd.plots.panels import Panels, explain_empty, set_titles
from naipsd.plots.style import BLUE, GUIDE_LINE, VERMILION, Style, legend_line

Record = dict[str, Any]

_PMT_STYLES: list[Style] = [{"color": BLUE, "linestyle": "-"}, {"color": VERMILION, "linestyle": (0, (4, 1))}]
_LEAST_RESPONSE_PERCENT = 10.0  # the axis reaches at least this far each way, so that a clean tail looks flat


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


def _draw_responses(axes: Axes, records: list[Record]) -> None:
    """The axis is scaled to what follows the pulse, whose top therefore lies beyond it."""
    reach_percent = _LEAST_RESPONSE_PERCENT
    for record, style in zip(records, _PMT_STYLES, strict=False):
        if "response_adc" in record:
            percent = 100 * np.array(record["response_adc"]) / max(record["response_adc"])
            axes.plot(record["time_ns"], percent, **style)
            from_top = percent[percent.argmax() :]
            fallen = np.argmax(np.diff(from_top) > 0)
            reach_percent = max(reach_percent, 1.3 * np.abs(from_top[fallen:]).max())
    if not axes.lines:
        explain_empty(axes, "Not measured: too few photoelectrons stand alone.")
        return
    axes.axhline(0, **GUIDE_LINE)
    axes.set_ylim(-reach_percent, reach_percent)
    axes.set(xlabel="Time after the top (ns)", ylabel="Signal (% of the height)")


def _draw_noise_spectra(axes: Axes, records: list[Record]) -> None:
    for record, style in zip(records, _PMT_STYLES, strict=False):
        if "noise_power_adc2" in record:
            axes.plot(record["frequency_mhz"], np.sqrt(record["noise_power_adc2"]), **style)
    if not axes.lines:
        explain_empty(axes, "Not measured: there are too few samples before the pulses.")
        return
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.margins(x=0)
    axes.set_xlim(left=0)
    axes.set(xlabel="Frequency (MHz)", ylabel="Equivalent white noise (ADC counts)")


def _electronics_label(pmt: str, record: Record) -> str:
    if not record.get("flaws"):
        return pmt
    treatment = "filtered" if record["restored"] else "not filtered"
    return f"{pmt}: {', '.join(record['flaws'])} ({treatment})"


def electronics(fits: dict[str, Record]) -> Figure:
    """What follows each PMT's mean photoelectron, and the spectrum of its noise."""
    records = [fit.get("electronics", {}) for fit in fits.values()]  # an earlier release stored none
    legend = [
        legend_line(label=_electronics_label(pmt, record), **style)
        for pmt, record, style in zip(fits, records, _PMT_STYLES, strict=False)
    ]
    panels = Panels("Response and noise", 2, legend=legend)
    response_axes, noise_axes = panels.axes
    set_titles(response_axes, "Mean photoelectron")
    _draw_responses(response_axes, records)
    set_titles(noise_axes, "Noise spectrum")
    _draw_noise_spectra(noise_axes, records)
    return panels.figure
