"""All the limits of one analysis, with the variants that show what the assumptions are worth."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.sensitivity.detector import Detector
from naipsd.sensitivity.inputs import Inputs
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.response import Signals
from naipsd.sensitivity.search import NO_METHOD, Search, default_window_kev
from naipsd.settings.sensitivity import INTERACTIONS, Sensitivity

Row = dict[str, Any]
COLUMNS = ["mass_gev", "interaction", "analysis", "method", "limit_cm2"]
ANALYSES = {"rate": False, "modulation": True}
# The method to quote is fixed beforehand, because the best of several would be flattered by its luck.
_QUOTED = ("photon", "lc", "llr", "lnmt")
QUOTED_MASS_GEV = 50.0
_LIGHT_YIELDS = 12


@dataclass(frozen=True)
class Forecast:
    """`brighter_pe_per_kev` is the light yield to project to."""

    detector: Detector
    inputs: Inputs
    settings: Sensitivity
    brighter_pe_per_kev: float

    @property
    def methods(self) -> list[str]:
        return [NO_METHOD, *self.detector.separations]

    @property
    def quoted_method(self) -> str:
        return next((name for name in _QUOTED if name in self.methods), self.methods[-1])

    @property
    def can_project(self) -> bool:
        return bool(self.detector.counting and self.detector.separations)

    def signals(self, masses_gev: list[float]) -> Signals:
        kinds = [(mass, interaction) for interaction in INTERACTIONS for mass in masses_gev]
        return Signals(kinds, self.settings.halo, self.inputs.quenching)

    def search(self, signals: Signals, pe_per_kev: float | None = None) -> Search:
        """Of the crystal as measured, or as projected to a light yield."""
        detector = self.detector.brighter(pe_per_kev) if pe_per_kev else self.detector
        low, high = default_window_kev(detector, self.detector)
        # A default window keeps to what the tables cover.
        for curve in filter(None, (self.inputs.background, self.inputs.efficiency)):
            start, stop = curve.energy_kev[0], np.inf if curve.holds_above else curve.energy_kev[-1]
            if start < high and stop > low:
                low, high = max(low, start), min(high, stop)
        return Search(detector, self.settings.window_kev or (low, high), signals, self.inputs, self.settings)

    def _warn(self, search: Search) -> None:
        lowest_kev, low_kev = self.detector.bins_kev[0, 0], search.edges_kev[0]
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

    def limits(self) -> list[Row]:
        """The rows of sensitivity.csv."""
        signals = self.signals(self.settings.masses_gev)
        measured = self.search(signals)
        self._warn(measured)
        variants: dict[str, tuple[Search, dict[str, bool]]] = {
            "": (measured, {}),
            "iodine_blind_": (measured, {"iodine_blind": True}),
            "free_background_": (measured, {"free_background": True}),
            "free_background_iodine_blind_": (measured, {"free_background": True, "iodine_blind": True}),
        }
        if self.can_project:
            bright = self.search(signals, self.brighter_pe_per_kev)
            variants |= {
                "brighter_": (bright, {}),
                "brighter_iodine_blind_": (bright, {"iodine_blind": True}),
            }
        sodium, iodine = (
            measured.per_kg_day[name][0] @ measured.nuclear_efficiency for name in (SODIUM, IODINE)
        )
        rows = []
        for analysis, modulation in ANALYSES.items():
            columns: dict[str, dict[str, np.ndarray]] = {method: {} for method in self.methods}
            for prefix, (search, variant) in variants.items():
                for method, found in self._columns(search, self.methods, modulation, variant).items():
                    columns[method] |= {prefix + name: values for name, values in found.items()}
            for method, found in columns.items():
                found["iodine_share"] = iodine / np.maximum(sodium + iodine, 1e-300)
                rows += [
                    {"mass_gev": mass, "interaction": interaction, "analysis": analysis, "method": method}
                    | {name: float(values[place]) for name, values in found.items()}
                    | {"e_low_kev": float(measured.edges_kev[0]), "e_high_kev": float(measured.edges_kev[-1])}
                    for place, (mass, interaction) in enumerate(signals.kinds)
                ]
        return rows

    @staticmethod
    def _columns(
        search: Search, methods: list[str], modulation: bool, variant: dict[str, bool]
    ) -> dict[str, dict[str, np.ndarray]]:
        found = {method: search.limits(method, modulation, **variant) for method in methods}
        columns = {}
        for method, own in found.items():
            with np.errstate(invalid="ignore"):
                gain = found[NO_METHOD].limit_cm2 / own.limit_cm2
            columns[method] = {
                "limit_cm2": own.limit_cm2,
                "error_cm2": own.error_cm2,
                "gain": gain,
                "gain_error": gain * own.pulse_shape_error,
                "faking_shift": own.faking_shift,
            }
        return columns

    def gains(self, mass_gev: float, pe_per_kev: float | None = None) -> list[Row]:
        """The quoted method's gain in a modulation search, which no exposure or flat background changes."""
        signals, method = self.signals([mass_gev]), self.quoted_method
        search = self.search(signals, pe_per_kev)
        alike, blind = (
            self._columns(search, [NO_METHOD, method], True, {"iodine_blind": each})[method]
            for each in (False, True)
        )
        return [
            {"mass_gev": mass_gev, "interaction": interaction, "method": method}
            | {name: float(alike[name][place]) for name in ("gain", "gain_error")}
            | {f"iodine_blind_{name}": float(blind[name][place]) for name in ("gain", "gain_error")}
            for place, interaction in enumerate(INTERACTIONS)
        ]

    def gains_by_light_yield(self, mass_gev: float) -> list[Row]:
        own = self.detector.light_yield
        if not (own and self.can_project):
            return []
        steps = np.geomspace(own, max(1.5 * self.brighter_pe_per_kev, 2 * own), _LIGHT_YIELDS)
        return [
            {"light_yield_pe_per_kev": pe_per_kev} | row
            for pe_per_kev in sorted({*steps.tolist(), self.brighter_pe_per_kev})
            for row in self.gains(mass_gev, pe_per_kev)
        ]
