"""All the limits of one analysis, with the variants that show what the assumptions are worth."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.sensitivity.detector import Detector
from naipsd.sensitivity.inputs import Inputs
from naipsd.sensitivity.response import Signals
from naipsd.sensitivity.search import DEFAULT_VARIANT, NO_METHOD, Limits, Search, Variant, default_window_kev
from naipsd.settings.sensitivity import INTERACTIONS, Sensitivity

Row = dict[str, Any]
COLUMNS = ["mass_gev", "interaction", "analysis", "method", "limit_cm2"]
ANALYSES = ("rate", "modulation")
# The method to quote is fixed beforehand, because the best of several would be flattered by its luck.
_PREFERRED_METHODS = ("photon", "lc", "llr", "lnmt")
QUOTED_MASS_GEV = 50.0  # a choice
_LIGHT_YIELD_STEPS = 12  # a choice, for a smooth curve
# By the prefix of their columns.
_VARIANTS = {
    "": DEFAULT_VARIANT,
    "iodine_blind_": Variant(iodine_blind=True),
    "free_background_": Variant(free_background=True),
    "free_background_iodine_blind_": Variant(free_background=True, iodine_blind=True),
}
_BRIGHTER_VARIANTS = {"brighter_": DEFAULT_VARIANT, "brighter_iodine_blind_": Variant(iodine_blind=True)}

Columns = dict[str, np.ndarray]  # each has a value for every kind of WIMP


def _columns(limits: Limits, without_pulse_shape: Limits, prefix: str) -> Columns:
    with np.errstate(invalid="ignore"):  # both limits are infinite for a WIMP that gives no counts
        gain = without_pulse_shape.limit_cm2 / limits.limit_cm2
    return {
        f"{prefix}limit_cm2": limits.limit_cm2,
        f"{prefix}error_cm2": limits.error_cm2,
        f"{prefix}gain": gain,
        f"{prefix}gain_error": gain * limits.pulse_shape_error,
        f"{prefix}faking_shift": limits.faking_shift,
    }


@dataclass(frozen=True)
class Forecast:
    """What a search with this crystal can expect. `brighter_pe_per_kev` is the light yield to project to."""

    detector: Detector
    inputs: Inputs
    settings: Sensitivity
    brighter_pe_per_kev: float

    @property
    def methods(self) -> list[str]:
        return [NO_METHOD, *self.detector.separations]

    @property
    def quoted_method(self) -> str:
        for method in _PREFERRED_METHODS:
            if method in self.methods:
                return method
        return self.methods[-1]

    @property
    def can_project(self) -> bool:
        return bool(self.detector.counting and self.detector.separations)

    def signals(self, masses_gev: list[float]) -> Signals:
        kinds = [(mass, interaction) for interaction in INTERACTIONS for mass in masses_gev]
        return Signals(kinds, self.settings.halo, self.inputs.quenching)

    def _default_window_kev(self, detector: Detector) -> tuple[float, float]:
        """Return the range of the detector's bins, narrowed to what the user's tables cover."""
        low_kev, high_kev = default_window_kev(detector, self.detector)
        for curve in (self.inputs.background, self.inputs.efficiency):
            if curve is None:
                continue
            start_kev = curve.energy_kev[0]
            stop_kev = np.inf if curve.holds_above else curve.energy_kev[-1]
            if start_kev < high_kev and stop_kev > low_kev:
                low_kev = max(low_kev, start_kev)
                high_kev = min(high_kev, stop_kev)
        return low_kev, high_kev

    def search(self, signals: Signals, pe_per_kev: float | None = None) -> Search:
        """Return the search with the crystal as measured, or as projected to this light yield."""
        detector = self.detector.brighter(pe_per_kev) if pe_per_kev else self.detector
        window_kev = self.settings.window_kev or self._default_window_kev(detector)
        return Search(detector, window_kev, signals, self.inputs, self.settings)

    def _warn_of_assumptions(self, search: Search) -> None:
        lowest_kev = self.detector.bins_kev.min()
        low_kev = search.edges_kev[0]
        if low_kev < 0.99 * lowest_kev and not self.inputs.efficiency:
            warnings.warn(
                f"sensitivity.window_kev starts at {low_kev:.3g} keV, and efficiencies are measured only "
                f"from {lowest_kev:.3g}. The lowest bin's stand in, which is too hopeful; give "
                "sensitivity.efficiency",
                DataWarning,
                stacklevel=3,
            )
        if self.settings.years < 1:
            warnings.warn(
                f"sensitivity.years is {self.settings.years:g}: the modulation limits hold only if that "
                "live time is spread over all the seasons",
                DataWarning,
                stacklevel=3,
            )

    def _columns_by_method(
        self, searches: list[tuple[Search, dict[str, Variant]]], modulation: bool
    ) -> dict[str, Columns]:
        columns: dict[str, Columns] = {method: {} for method in self.methods}
        for search, variants in searches:
            for prefix, variant in variants.items():
                limits = {method: search.limits(method, modulation, variant) for method in self.methods}
                for method in self.methods:
                    columns[method] |= _columns(limits[method], limits[NO_METHOD], prefix)
        return columns

    def limits(self) -> list[Row]:
        """Return the rows of sensitivity.csv."""
        signals = self.signals(self.settings.masses_gev)
        measured = self.search(signals)
        self._warn_of_assumptions(measured)
        searches = [(measured, _VARIANTS)]
        if self.can_project:
            searches.append((self.search(signals, self.brighter_pe_per_kev), _BRIGHTER_VARIANTS))
        iodine_fraction = measured.iodine_fraction()

        rows = []
        for analysis in ANALYSES:
            columns_by_method = self._columns_by_method(searches, modulation=analysis == "modulation")
            for method, columns in columns_by_method.items():
                for kind, (mass_gev, interaction) in enumerate(signals.kinds):
                    row: Row = {
                        "mass_gev": mass_gev,
                        "interaction": interaction,
                        "analysis": analysis,
                        "method": method,
                    }
                    row |= {name: float(values[kind]) for name, values in columns.items()}
                    row["iodine_share"] = float(iodine_fraction[kind])
                    row["e_low_kev"] = float(measured.edges_kev[0])
                    row["e_high_kev"] = float(measured.edges_kev[-1])
                    rows.append(row)
        return rows

    def gains(self, mass_gev: float, pe_per_kev: float | None = None) -> list[Row]:
        """Return the quoted method's gain in a modulation search, for each interaction.

        Neither the exposure nor the size of a flat background changes it.
        """
        method = self.quoted_method
        search = self.search(self.signals([mass_gev]), pe_per_kev)
        rows: list[Row] = [
            {"mass_gev": mass_gev, "interaction": interaction, "method": method}
            for interaction in INTERACTIONS
        ]
        for prefix in ("", "iodine_blind_"):
            limits = search.limits(method, modulation=True, variant=_VARIANTS[prefix])
            without_pulse_shape = search.limits(NO_METHOD, modulation=True, variant=_VARIANTS[prefix])
            columns = _columns(limits, without_pulse_shape, prefix)
            for kind, row in enumerate(rows):
                for name in (f"{prefix}gain", f"{prefix}gain_error"):
                    row[name] = float(columns[name][kind])
        return rows

    def gains_by_light_yield(self, mass_gev: float) -> list[Row]:
        """Return `gains` for light yields from the measured one to well beyond the projected one."""
        measured_pe_per_kev = self.detector.light_yield
        if not (measured_pe_per_kev and self.can_project):
            return []
        highest_pe_per_kev = max(1.5 * self.brighter_pe_per_kev, 2 * measured_pe_per_kev)
        steps = np.geomspace(measured_pe_per_kev, highest_pe_per_kev, _LIGHT_YIELD_STEPS)
        rows = []
        for pe_per_kev in sorted({*steps.tolist(), self.brighter_pe_per_kev}):
            rows += [{"light_yield_pe_per_kev": pe_per_kev} | row for row in self.gains(mass_gev, pe_per_kev)]
        return rows
