"""The figures and the numbers of sensitivity.html."""

import math
from typing import Any

import numpy as np

from naipsd.plots import limit_figures
from naipsd.plots.gallery import Gallery
from naipsd.plots.numbers import bin_title
from naipsd.sensitivity.forecast import QUOTED_MASS_GEV, Forecast, Row
from naipsd.sensitivity.search import NO_METHOD
from naipsd.settings.methods import METHODS

_SHOWN_MASSES_GEV = [10.0, QUOTED_MASS_GEV, 1000.0]
_INTERACTIONS = {
    "si": "Spin-independent",
    "sd_proton": "Spin-dependent, proton",
    "sd_neutron": "Spin-dependent, neutron",
}


def draw(gallery: Gallery, forecast: Forecast, rows: list[Row]) -> None:
    method = forecast.quoted_method
    heading = "Expected 90% limits" + ("" if method == NO_METHOD else f", with {METHODS[method].title}")
    gallery.add("limits", limit_figures.limits(rows, method, heading))
    if method != NO_METHOD:
        gallery.add("gains", limit_figures.gains(rows, forecast.methods[1:], method))
        gallery.add("faking_shifts", limit_figures.faking_shifts(rows, method))
    if forecast.can_project:
        heading += f", projected to {forecast.brighter_pe_per_kev:g} photoelectrons per keV"
        gallery.add("brighter_limits", limit_figures.limits(rows, method, heading, brighter=True))
        by_light = forecast.gains_by_light_yield(QUOTED_MASS_GEV)
        gallery.add("gains_by_light_yield", limit_figures.gains_by_light_yield(by_light))
    signals = forecast.signals(_SHOWN_MASSES_GEV)
    search = forecast.search(signals)
    gallery.add("signal_spectra", limit_figures.signal_spectra(search, signals.kinds))
    gallery.add("amplitudes", limit_figures.amplitudes(forecast.inputs.amplitudes, search, method))


def _limits_shown(rows: list[Row], method: str) -> list[Row]:
    """At the masses nearest to a few, each with the limit without pulse shape beside it."""
    masses = {row["mass_gev"] for row in rows}
    shown = {min(masses, key=lambda mass: abs(math.log(mass / wanted))) for wanted in _SHOWN_MASSES_GEV}
    plain, own = ([row for row in rows if row["method"] == name] for name in (NO_METHOD, method))
    return [
        row | {"plain": without, "title": _INTERACTIONS[row["interaction"]]}
        for without, row in zip(plain, own, strict=True)
        if row["mass_gev"] in shown
    ]


def page_content(forecast: Forecast, rows: list[Row]) -> dict[str, Any]:
    detector, method = forecast.detector, forecast.quoted_method
    separates = method != NO_METHOD
    bins = [
        {
            "title": bin_title(*np.round(edges, 2)),
            "efficiency": detector.efficiencies[place],
            "gains": [math.sqrt(1 + own[place].chi2) for own in detector.separations.values()],
        }
        for place, edges in enumerate(detector.bins_kev)
    ]
    return {
        "settings": forecast.settings,
        "quenching": forecast.inputs.quenching,
        "detector": detector,
        "bins": bins,
        "limits": _limits_shown(rows, method),
        "gains": separates and forecast.gains(QUOTED_MASS_GEV),
        "brighter_pe_per_kev": forecast.brighter_pe_per_kev,
        "brighter_gains": forecast.can_project
        and forecast.gains(QUOTED_MASS_GEV, forecast.brighter_pe_per_kev),
    }
