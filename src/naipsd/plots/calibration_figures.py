"""The sources and the energy scale, from the record that their job stores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from naipsd.plots.fit_panels import draw_fit, fit_keys
from naipsd.plots.numbers import number, with_error
from naipsd.plots.panels import Panels, centres, error_bars, explain, log_y, steps, title
from naipsd.plots.style import ALERT, FIT, GREY, key
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV

Record = dict[str, Any]
_MOST_SPECTRUM_BINS = 400


def _quality(fit: Record) -> str:
    return f"χ²/ndf {number(fit['chi2_ndf'], '.2f')}"


def source_spectra(
    spectra: Sequence[Record], peaks: Sequence[Record], unit: str = "photoelectrons"
) -> Figure:
    legend = [key(label="Data", color="black"), key(label="Peak used", color=FIT)]
    if not all(peak["healthy"] for peak in peaks):
        legend.append(key(label="Peak left out", color=ALERT, linestyle=":"))
    if any(spectrum.get("background") for spectrum in spectra):
        legend.append(key(label="Background run", color=GREY))
    labels = f"Charge ({unit})", f"Events per {unit.removesuffix('s')}"
    panels = Panels("Source spectra", len(spectra), labels=labels, legend=legend, most_columns=3)
    for axes, spectrum in zip(panels.axes, spectra, strict=True):
        merge = -(-len(spectrum["counts"]) // _MOST_SPECTRUM_BINS)
        starts = np.arange(0, len(spectrum["counts"]), merge)
        edges = np.array(spectrum["edges"])[[*starts, -1]]
        density = np.add.reduceat(spectrum["counts"], starts) / np.diff(edges)
        floor = 0.5 / (edges[1] - edges[0])
        steps(axes, edges, np.maximum(density, floor / 2), color="black", linewidth=0.6)
        if spectrum.get("background"):
            expected = np.add.reduceat(spectrum["background"], starts) / np.diff(edges)
            steps(axes, edges, np.maximum(expected, floor / 2), color=GREY, linewidth=0.6)
        for peak in peaks:
            if peak["origin"] == spectrum["origin"] and "curve" in peak:
                fitted = np.array(peak["edges"])
                look: Record = {"color": FIT} if peak["healthy"] else {"color": ALERT, "linestyle": ":"}
                axes.plot(centres(fitted), peak["curve"] / np.diff(fitted), linewidth=1.6, **look)
        log_y(axes, floor, 2 * max(density.max(), 2 * floor))
        axes.set_xlim(edges[0], edges[-1])
        title(axes, spectrum["source"], spectrum["origin"])
    return panels.figure


def source_peaks(peaks: Sequence[Record], unit: str = "photoelectrons") -> Figure:
    legend = fit_keys()
    if not all(peak["healthy"] for peak in peaks):
        legend.append(key(label="Fit that is left out", color=ALERT))
    labels = f"Charge ({unit})", "Events per bin"
    panels = Panels(
        "Source peaks", len(peaks), labels=labels, legend=legend, most_columns=3, residuals=True, height=1.7
    )
    for axes, strip, peak in zip(panels.axes, panels.strips, peaks, strict=True):
        name = f"{peak['source']}, {peak['energy_kev']:.4g} keV"
        if "curve" in peak:
            colour = FIT if peak["healthy"] else ALERT
            draw_fit(axes, strip, peak["edges"], peak["counts"], peak["curve"], colour=colour)
            title(axes, name, _quality(peak) if peak["healthy"] else "left out")
        else:
            title(axes, name, "left out")
            explain(axes, f"No fit: {'; '.join(peak['problems'])}.")
            strip.set_axis_off()
    return panels.figure


def energy_scale(scale: Record) -> Figure:
    peaks, gradient = scale["peaks"], scale.get("gradient_kev_per_unit", scale["kev_per_unit"])
    position, energy_kev, residual_kev = (
        np.array([peak[name] for peak in peaks])
        for name in ("corrected_position", "corrected_energy_kev", "residual_kev")
    )
    error_kev = energy_kev * [peak["position_error"] / peak["position"] for peak in peaks]
    unit = scale.get("unit", "photoelectrons")
    one_unit = unit.removeprefix("summed ").removesuffix("s")
    labels = f"Corrected peak position ({unit})", "Corrected energy (keV)"
    panels = Panels(
        f"Energy scale, anchored at {scale.get('anchor_kev', DEFAULT_ANCHOR_KEV):g} keV",
        labels=labels,
        legend=fit_keys(),
        residuals=True,
    )
    (axes,), (strip,) = panels.axes, panels.strips
    ends = np.array([0, 1.08 * position.max()])
    axes.plot(ends, scale["intercept_kev"] + gradient * ends, color=FIT)
    axes.plot(position, energy_kev, "o", color="black")
    axes.set(xlim=ends, ylim=(0, None))
    title(
        axes,
        f"{with_error(scale['kev_per_unit'], scale['kev_per_unit_error'])} keV per {one_unit}",
        _quality(scale),
    )
    percent, error = 100 * residual_kev / energy_kev, 100 * error_kev / energy_kev
    strip.axhline(0, color=GREY, linewidth=0.6)
    error_bars(strip, position, percent - error, percent + error, "black")
    strip.plot(position, percent, "o", color="black", markersize=3)
    tick = float(np.ceil((np.abs(percent) + error).max() / 1.4)) or 1.0
    strip.set(xlim=ends, ylim=(-1.6 * tick, 1.6 * tick), yticks=[-tick, tick])
    strip.set_ylabel("Resid. (%)", size=11)
    return panels.figure
