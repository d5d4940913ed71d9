"""The figures and the numbers of sensitivity.html. `rows` are those of sensitivity.csv."""

import math
from typing import Any

import numpy as np

from naipsd.plots import limit_figures
from naipsd.plots.gallery import Gallery
from naipsd.plots.numbers import bin_title
from naipsd.sensitivity.forecast import QUOTED_MASS_GEV, Forecast, Row
from naipsd.sensitivity.search import NO_METHOD
from naipsd.settings.methods import METHODS

_SHOWN_MASSES_GEV = [10.0, QUOTED_MASS_GEV, 1000.0]  # a choice: a light, a middling and a heavy WIMP
_INTERACTION_TITLES = {
    "si": "Spin-independent",
    "sd_proton": "Spin-dependent, proton",
    "sd_neutron": "Spin-dependent, neutron",
}


def draw(gallery: Gallery, forecast: Forecast, rows: list[Row]) -> None:
    """Add every figure of the page that the forecast allows to a gallery."""
    method = forecast.quoted_method
    heading = "Expected 90% limits"
    if method != NO_METHOD:
        heading += f", with {METHODS[method].title}"
    gallery.add("limits", limit_figures.limits(rows, method, heading))
    if method != NO_METHOD:
        pulse_shape_methods = [name for name in forecast.methods if name != NO_METHOD]
        gallery.add("gains", limit_figures.gains(rows, pulse_shape_methods, method))
        gallery.add("faking_shifts", limit_figures.faking_shifts(rows, method))
    if forecast.can_project:
        heading += f", projected to {forecast.brighter_pe_per_kev:g} photoelectrons per keV"
        gallery.add("brighter_limits", limit_figures.limits(rows, method, heading, brighter=True))
        by_light_yield = forecast.gains_by_light_yield(QUOTED_MASS_GEV)
        gallery.add("gains_by_light_yield", limit_figures.gains_by_light_yield(by_light_yield))
    signals = forecast.signals(_SHOWN_MASSES_GEV)
    search = forecast.search(signals)
    gallery.add("signal_spectra", limit_figures.signal_spectra(search, signals.kinds))
    gallery.add("amplitudes", limit_figures.amplitudes(forecast.inputs.amplitudes, search, method))


def _nearest_mass_gev(masses_gev: set[float], wanted_gev: float) -> float:
    """The nearest mass on a logarithmic scale."""
    return min(masses_gev, key=lambda mass_gev: abs(math.log(mass_gev / wanted_gev)))


def _limits_table(rows: list[Row], method: str) -> list[Row]:
    """The method's limits at a few masses, each with the row that has no pulse shape beside it."""
    masses_gev = {row["mass_gev"] for row in rows}
    shown_gev = {_nearest_mass_gev(masses_gev, wanted_gev) for wanted_gev in _SHOWN_MASSES_GEV}
    rows_without = [row for row in rows if row["method"] == NO_METHOD]
    rows_with = [row for row in rows if row["method"] == method]
    table = []
    for row, row_without in zip(rows_with, rows_without, strict=True):
        if row["mass_gev"] in shown_gev:
            title = _INTERACTION_TITLES[row["interaction"]]
            table.append(row | {"without_pulse_shape": row_without, "title": title})
    return table


def _bins_table(forecast: Forecast) -> list[Row]:
    """Each energy bin's efficiencies, and each method's gain for a signal in that bin alone.

    That gain is √(1 + χ²), where χ² is the chi-squared divergence of the nuclear recoils' scores from the
    electron recoils' (docs/report.md, equation 3).
    """
    detector = forecast.detector
    table = []
    for index, edges_kev in enumerate(detector.bins_kev):
        gains = [math.sqrt(1 + by_bin[index].chi2) for by_bin in detector.separations.values()]
        title = bin_title(*np.round(edges_kev, 2))
        table.append({"title": title, "efficiency": detector.efficiencies[index], "gains": gains})
    return table


def page_content(forecast: Forecast, rows: list[Row]) -> dict[str, Any]:
    """The variables of the template that come from the forecast."""
    gains = []
    if forecast.quoted_method != NO_METHOD:
        gains = forecast.gains(QUOTED_MASS_GEV)
    brighter_gains = []
    if forecast.can_project:
        brighter_gains = forecast.gains(QUOTED_MASS_GEV, forecast.brighter_pe_per_kev)
    return {
        "settings": forecast.settings,
        "quenching": forecast.inputs.quenching,
        "detector": forecast.detector,
        "bins": _bins_table(forecast),
        "limits": _limits_table(rows, forecast.quoted_method),
        "gains": gains,
        "brighter_pe_per_kev": forecast.brighter_pe_per_kev,
        "brighter_gains": brighter_gains,
    }
