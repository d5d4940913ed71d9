"""The curves that a search rests on, from the settings and the tables that they name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.core.errors import InputError
from naipsd.quenching.curves import QuenchingCurve, published_quenching
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.tables import Table
from naipsd.settings.sensitivity import MEASURED, Sensitivity

_LOW, _HIGH = ("e_low_kev", "energy_min"), ("e_high_kev", "energy_max")
_STEPS = 64


@dataclass(frozen=True)
class Curve:
    """Straight lines through points of rising energy. A step is two points at one energy."""

    origin: str
    energy_kev: np.ndarray
    values: np.ndarray
    holds_above: bool = False

    def means(self, edges_kev: np.ndarray) -> np.ndarray:
        low, high = self.energy_kev[[0, -1]]
        if edges_kev[0] < low * (1 - 1e-3) or (edges_kev[-1] > high * (1 + 1e-3) and not self.holds_above):
            raise InputError(
                f"{self.origin}: covers {low:.3g} to {high:.3g} keV, but the search runs from "
                f"{edges_kev[0]:.3g} to {edges_kev[-1]:.3g}; extend the table, or set sensitivity.window_kev"
            )
        within = edges_kev[:-1, None] + np.diff(edges_kev)[:, None] * (np.arange(_STEPS) + 0.5) / _STEPS
        return np.asarray(np.interp(within, self.energy_kev, self.values).mean(axis=1))


@dataclass(frozen=True)
class Amplitudes:
    """One experiment's modulation amplitudes, in dru."""

    title: str
    bins_kev: np.ndarray
    values: np.ndarray
    errors: np.ndarray  # (2, bins): below and above


@dataclass(frozen=True)
class Inputs:
    quenching: dict[str, QuenchingCurve]
    background: Curve
    efficiency: Curve | None
    amplitudes: list[Amplitudes]


def _curve(path: str, names: tuple[str, ...], low: float, high: float, holds_above: bool = False) -> Curve:
    """From values at points, or in adjoining bins."""
    table = Table(Path(path))
    values = table.numbers(*names, within=(low, high))
    if not table.has(*_LOW):
        energy_kev = table.numbers("energy_kev", "energy", within=(0, np.inf))
        table.refuse(np.diff(energy_kev, prepend=-1) <= 0, "its energy is not above that of the row before")
        return Curve(path, energy_kev, values, holds_above)
    lows, highs = (table.numbers(*edge, within=(0, np.inf)) for edge in (_LOW, _HIGH))
    table.refuse(highs <= lows, "its bin ends before it starts")
    table.refuse(
        ~np.isclose(lows, [lows[0], *highs[:-1]]), "its bin does not start where the one before ends"
    )
    return Curve(path, np.stack([lows, highs], axis=1).ravel(), np.repeat(values, 2), holds_above)


def _quenching_table(path: Path, title: str, anchor_kev: float) -> QuenchingCurve:
    table = Table(path)
    factor = table.numbers("quenching", "qf", within=(1e-3, 100), may_be_blank=True)
    known = np.isfinite(factor)
    if not known.any():
        raise InputError(f"{path}: has no quenching factor; name a published set in its place")
    if (factor[known] > 1).all():  # no factor is above 1, so these are percent
        factor = factor / 100
    table.refuse(factor > 1, "its factor is in percent, and others are fractions")
    recoil_kev = table.numbers(
        "recoil_kev", "nuclear_recoil_energy", within=(1e-6, np.inf), may_be_blank=True
    )
    table.refuse(known & np.isnan(recoil_kev), "has a factor but no recoil energy")
    if table.has("anchor_kev"):
        anchors = table.numbers("anchor_kev", within=(1, 1e4))
        factor = factor * [convert_anchor(1.0, own, anchor_kev) for own in anchors]
    return QuenchingCurve.through(title, recoil_kev[known], factor[known])


def _quenching(nucleus: str, choice: str, anchor_kev: float, measured: Path | None) -> QuenchingCurve:
    if choice == MEASURED:
        if measured is None:
            raise InputError(f"sensitivity.sodium_quenching: is '{MEASURED}', but there is no `beam` run")
        return _quenching_table(measured, "this analysis's taggers", anchor_kev)
    published = published_quenching(nucleus, anchor_kev)
    return published.get(choice) or _quenching_table(Path(choice), Path(choice).name, anchor_kev)


def _amplitudes(path: str) -> list[Amplitudes]:
    """Laid out as COSINE-100's AmplitudeSpectrum.csv, of which the single hits in keVee are taken."""
    table = Table(Path(path))
    bins_kev = np.stack([table.numbers(*edge, within=(0, np.inf)) for edge in (_LOW, _HIGH)], axis=1)
    table.refuse(bins_kev[:, 1] <= bins_kev[:, 0], "its bin ends before it starts")
    columns = {"dama_amplitude": "DAMA/LIBRA", "cosine_erc_single_amplitude": "COSINE-100"}
    columns["amplitude"] = Path(path).stem
    table.numbers(*columns, may_be_blank=True)
    found = []
    for column in filter(table.has, columns):
        values = table.numbers(column, may_be_blank=True)
        errors = [
            table.numbers(f"{column}_{side}_error", f"{column}_error", within=(0, np.inf), may_be_blank=True)
            for side in ("lower", "upper")
        ]
        known = np.isfinite(values)
        found.append(Amplitudes(columns[column], bins_kev[known], values[known], np.array(errors)[:, known]))
    return found


def read_inputs(settings: Sensitivity, measured_quenching: Path | None = None) -> Inputs:
    choices = {SODIUM: settings.sodium_quenching, IODINE: settings.iodine_quenching}
    if isinstance(settings.background_dru, str):
        background = _curve(settings.background_dru, ("background_dru", "rate_dru", "dru"), 1e-9, 1e6)
    else:
        background = Curve("flat", np.zeros(1), np.array([settings.background_dru]), holds_above=True)
    return Inputs(
        {
            nucleus: _quenching(nucleus, choice, settings.anchor_kev, measured_quenching)
            for nucleus, choice in choices.items()
        },
        background,
        _curve(settings.efficiency, ("efficiency",), 0, 1, holds_above=True) if settings.efficiency else None,
        _amplitudes(settings.amplitudes) if settings.amplitudes else [],
    )
