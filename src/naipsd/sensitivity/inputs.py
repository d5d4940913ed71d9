"""The curves that a search rests on, from the settings and the tables that they name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.core.curve import Curve, read_bins_kev, read_curve, read_efficiency
from naipsd.core.errors import InputError
from naipsd.core.number_table import NumberTable
from naipsd.quenching.curves import QuenchingCurve, published_quenching
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.settings.sensitivity import MEASURED, Sensitivity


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


def _quenching_table(path: Path, title: str, anchor_kev: float) -> QuenchingCurve:
    table = NumberTable(path)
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
        table_anchors_kev = table.numbers("anchor_kev", within=(1, 1e4))
        factor = factor * [convert_anchor(1.0, from_kev, anchor_kev) for from_kev in table_anchors_kev]
    return QuenchingCurve.through(title, recoil_kev[known], factor[known])


def _quenching(nucleus: str, choice: str, anchor_kev: float, measured: Path | None) -> QuenchingCurve:
    if choice == MEASURED:
        if measured is None:
            raise InputError(f"sensitivity.sodium_quenching: is '{MEASURED}', but there is no `beam` run")
        return _quenching_table(measured, "this analysis's taggers", anchor_kev)
    published = published_quenching(nucleus, anchor_kev)
    if choice in published:
        return published[choice]
    return _quenching_table(Path(choice), Path(choice).name, anchor_kev)


def _amplitudes(path: str) -> list[Amplitudes]:
    """Read our layout, or the single hits in keVee of COSINE-100's AmplitudeSpectrum.csv."""
    table = NumberTable(Path(path))
    bins_kev = read_bins_kev(table)
    titles = {
        "dama_amplitude": "DAMA/LIBRA",
        "cosine_erc_single_amplitude": "COSINE-100",
        "amplitude": Path(path).stem,
    }
    table.first_column(*titles)  # at least one has to be there
    found = []
    for column, title in titles.items():
        if not table.has(column):
            continue
        values = table.numbers(column, may_be_blank=True)
        known = np.isfinite(values)
        errors = []
        for side in ("lower", "upper"):
            names = f"{column}_{side}_error", f"{column}_error"
            errors.append(table.numbers(*names, within=(0, np.inf), may_be_blank=True)[known])
        found.append(Amplitudes(title, bins_kev[known], values[known], np.array(errors)))
    return found


def read_inputs(settings: Sensitivity, measured_quenching: Path | None = None) -> Inputs:
    """Read the tables that the settings name. `measured_quenching` is this analysis's quenching.csv."""
    if isinstance(settings.background_dru, str):
        background = read_curve(
            settings.background_dru, ("background_dru", "rate_dru", "dru"), within=(1e-9, 1e6)
        )
    else:
        background = Curve("flat", np.zeros(1), np.array([settings.background_dru]), holds_above=True)
    quenching = {
        SODIUM: _quenching(SODIUM, settings.sodium_quenching, settings.anchor_kev, measured_quenching),
        IODINE: _quenching(IODINE, settings.iodine_quenching, settings.anchor_kev, measured_quenching),
    }
    efficiency = read_efficiency(settings.efficiency)
    amplitudes = _amplitudes(settings.amplitudes) if settings.amplitudes else []
    return Inputs(quenching, background, efficiency, amplitudes)
