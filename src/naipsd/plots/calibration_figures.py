"""The source spectra, their peaks and the energy scale, from the record that the calibration stores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.fit_panels import DATA_POINTS, draw_fit, fit_legend
from naipsd.plots.marks import bin_centres, draw_steps, draw_y_errors
from naipsd.plots.numbers import number, with_error
from naipsd.plots.panels import Panels, explain_empty, set_strip_label, set_titles
from naipsd.plots.style import ALERT_RED, FIT_COLOUR, GREY, GUIDE_LINE, Style, legend_line
from naipsd.plots.ticks import set_log_y
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV

Record = dict[str, Any]

_MAX_SPECTRUM_BINS = 400  # about a panel's width in pixels at the default resolution
_USED_PEAK: Style = {"label": "Peak used", "color": FIT_COLOUR}
_REJECTED_PEAK: Style = {"label": "Peak left out", "color": ALERT_RED, "linestyle": ":"}


def _chi2_text(fit: Record) -> str:
    return f"χ²/ndf {number(fit['chi2_ndf'], '.2f')}"


def _draw_spectrum(axes: Axes, spectrum: Record, peaks: Sequence[Record]) -> None:
    """Draw a source's spectrum per unit of charge, with its background and the fits of its peaks."""
    bin_count = len(spectrum["counts"])
    merged_starts = np.arange(0, bin_count, math.ceil(bin_count / _MAX_SPECTRUM_BINS))
    edges = np.array(spectrum["edges"])[[*merged_starts, -1]]
    widths = np.diff(edges)
    bottom = 0.5 / widths[0]  # half an event in a bin
    off_scale = bottom / 2  # where empty bins are drawn, since the axis is logarithmic

    density = np.add.reduceat(spectrum["counts"], merged_starts) / widths
    draw_steps(axes, edges, np.maximum(density, off_scale), color="black", linewidth=0.6)
    if spectrum.get("background"):
        background = np.add.reduceat(spectrum["background"], merged_starts) / widths
        draw_steps(axes, edges, np.maximum(background, off_scale), color=GREY, linewidth=0.6)
    for peak in peaks:
        if peak["origin"] == spectrum["origin"] and "curve" in peak:
            fit_edges = np.array(peak["edges"])
            style = _USED_PEAK if peak["healthy"] else _REJECTED_PEAK
            axes.plot(bin_centres(fit_edges), peak["curve"] / np.diff(fit_edges), linewidth=1.6, **style)
    set_log_y(axes, bottom, 2 * max(density.max(), 2 * bottom))
    axes.set_xlim(edges[0], edges[-1])


def source_spectra(
    spectra: Sequence[Record], peaks: Sequence[Record], unit: str = "photoelectrons"
) -> Figure:
    """The whole spectrum of each source. `unit` is that of the charge."""
    legend = [legend_line(label="Data", color="black"), legend_line(**_USED_PEAK)]
    if not all(peak["healthy"] for peak in peaks):
        legend.append(legend_line(**_REJECTED_PEAK))
    if any(spectrum.get("background") for spectrum in spectra):
        legend.append(legend_line(label="Background run", color=GREY))
    panels = Panels(
        "Source spectra",
        len(spectra),
        xlabel=f"Charge ({unit})",
        ylabel=f"Events per {unit.removesuffix('s')}",
        legend=legend,
        max_columns=3,
    )
    for axes, spectrum in zip(panels.axes, spectra, strict=True):
        _draw_spectrum(axes, spectrum, peaks)
        set_titles(axes, spectrum["source"], spectrum["origin"])
    return panels.figure


def source_peaks(peaks: Sequence[Record], unit: str = "photoelectrons") -> Figure:
    """The fit of each peak, with its pulls. `unit` is that of the charge."""
    legend = fit_legend()
    if not all(peak["healthy"] for peak in peaks):
        legend.append(legend_line(label="Fit that is left out", color=ALERT_RED))
    panels = Panels(
        "Source peaks",
        len(peaks),
        xlabel=f"Charge ({unit})",
        ylabel="Events per bin",
        legend=legend,
        max_columns=3,
        height_in=1.7,
        strips=True,
    )
    for axes, strip, peak in zip(panels.axes, panels.strips, peaks, strict=True):
        name = f"{peak['source']}, {peak['energy_kev']:.4g} keV"
        if "curve" in peak:
            colour = FIT_COLOUR if peak["healthy"] else ALERT_RED
            draw_fit(axes, strip, peak["edges"], peak["counts"], peak["curve"], colour=colour)
            set_titles(axes, name, _chi2_text(peak) if peak["healthy"] else "left out")
        else:
            set_titles(axes, name, "left out")
            explain_empty(axes, f"No fit: {'; '.join(peak['problems'])}.")
            strip.set_axis_off()
    return panels.figure


def _column(peaks: Sequence[Record], name: str) -> np.ndarray:
    return np.array([peak[name] for peak in peaks])


def _draw_scale_residuals(strip: Axes, peaks: Sequence[Record]) -> None:
    """Draw each peak's distance from the line, and the error of its position, in percent."""
    position = _column(peaks, "corrected_position")
    residual_percent = 100 * _column(peaks, "residual_kev") / _column(peaks, "corrected_energy_kev")
    error_percent = 100 * _column(peaks, "position_error") / _column(peaks, "position")
    strip.axhline(0, **GUIDE_LINE)
    draw_y_errors(
        strip, position, residual_percent - error_percent, residual_percent + error_percent, "black"
    )
    strip.plot(position, residual_percent, markersize=3, **DATA_POINTS)
    largest_percent = (np.abs(residual_percent) + error_percent).max()
    tick = max(1.0, float(np.ceil(largest_percent / 1.4)))
    strip.set(ylim=(-1.6 * tick, 1.6 * tick), yticks=[-tick, tick])


def energy_scale(scale: Record) -> Figure:
    """The corrected energy of each peak against its corrected position, with the fitted line."""
    unit = scale.get("unit", "photoelectrons")
    panels = Panels(
        f"Energy scale, anchored at {scale.get('anchor_kev', DEFAULT_ANCHOR_KEV):g} keV",
        xlabel=f"Corrected peak position ({unit})",
        ylabel="Corrected energy (keV)",
        legend=fit_legend(),
        strips=True,
    )
    (axes,) = panels.axes
    (strip,) = panels.strips

    position = _column(scale["peaks"], "corrected_position")
    x_limits = np.array([0, 1.08 * position.max()])
    gradient = scale.get("gradient_kev_per_unit", scale["kev_per_unit"])
    axes.plot(x_limits, scale["intercept_kev"] + gradient * x_limits, color=FIT_COLOUR)
    axes.plot(position, _column(scale["peaks"], "corrected_energy_kev"), **DATA_POINTS)
    axes.set(xlim=x_limits, ylim=(0, None))
    kev_per_unit = with_error(scale["kev_per_unit"], scale["kev_per_unit_error"])
    one_unit = unit.removeprefix("summed ").removesuffix("s")
    set_titles(axes, f"{kev_per_unit} keV per {one_unit}", _chi2_text(scale))

    _draw_scale_residuals(strip, scale["peaks"])
    strip.set(xlim=x_limits)
    set_strip_label(axes, strip, "Resid. (%)")
    return panels.figure
