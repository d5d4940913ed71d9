"""Sodium's quenching factor at every tagger."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.pulses.response import CrystalResponse
from naipsd.quenching.fit import Crystal, fit_quenching, trigger_threshold_kev
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV

if TYPE_CHECKING:
    from naipsd.settings.config import Config

Row = dict[str, Any]


def _for_json(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def quenching_table(
    spectra_kev: Mapping[str, tuple[np.ndarray, np.ndarray]],
    response: CrystalResponse,
    scale: Mapping[str, Any],
    config: "Config",
) -> tuple[list[Row], list[Row]]:
    """The rows of quenching.csv; and the same for JSON, with each fit's histogram and curves.

    `spectra_kev` has each tagger's electron and nuclear recoils. `scale` is what calibration.json holds.
    """
    scale_error = (scale["kev_per_unit_error"] or 0) / scale["kev_per_unit"]
    kev_per_pe = scale["kev_per_unit"] if response.knows_photoelectron else None
    crystal = Crystal(
        kev_per_pe,
        float(np.mean([pmt.charge_spread for pmt in response.pmts])),
        config.cuts.max_asymmetry if len(response.pmts) > 1 else 1.0,
        scale.get("anchor_kev", DEFAULT_ANCHOR_KEV),
        trigger_threshold_kev(np.concatenate([gammas for gammas, _ in spectra_kev.values()]), kev_per_pe),
    )
    rows, fits = [], []
    for name, (_, neutrons_kev) in spectra_kev.items():
        tagger = config.channels.taggers[name]
        fit = fit_quenching(neutrons_kev, tagger, config.beam, config.quenching, crystal)
        row = {
            "tagger": name,
            "recoil_kev": fit.recoil_kev,
            "light_kev": fit.factor * fit.recoil_kev,
            "quenching": fit.factor,
            "error": math.hypot(fit.error, scale_error * fit.factor),
            "fit_error": fit.error,
            "angle_deg": tagger.angle_deg,
            "recoil_spread_kev": fit.recoil_spread_kev,
            "peak_events": fit.peak_events,
            "chi2_ndf": fit.chi2_ndf,
            "healthy": not fit.problem,
            "problem": fit.problem,
            "anchor_kev": crystal.anchor_kev,
        }
        rows.append(row)
        curves = {key: getattr(fit, key).tolist() for key in ("edges_kev", "counts", "curve", "beneath")}
        fits.append({key: _for_json(value) for key, value in row.items()} | curves)
    return rows, fits
