"""Sodium's quenching factor at every tagger."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.pulses.response import CrystalResponse
from naipsd.quenching.fit import fit_quenching, trigger_threshold_kev
from naipsd.quenching.spectrum import Crystal
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV

if TYPE_CHECKING:
    from naipsd.settings.config import Config

Row = dict[str, Any]


def _for_json(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and math.isnan(value) else value


def quenching_table(
    spectra_kev: Mapping[str, tuple[np.ndarray, np.ndarray]],
    response: CrystalResponse,
    scale: Mapping[str, Any],
    config: "Config",
) -> tuple[list[Row], list[Row]]:
    """Return the rows of quenching.csv, and the same for JSON with each fit's histogram and curves.

    `spectra_kev` has each tagger's electron and nuclear recoils. `scale` is what calibration.json holds.
    """
    relative_scale_error = (scale["kev_per_unit_error"] or 0) / scale["kev_per_unit"]
    kev_per_pe = scale["kev_per_unit"] if response.knows_photoelectron else None
    all_gammas_kev = np.concatenate([gammas_kev for gammas_kev, _ in spectra_kev.values()])
    crystal = Crystal(
        kev_per_pe=kev_per_pe,
        charge_spread=float(np.mean([pmt.charge_spread for pmt in response.pmts])),
        max_asymmetry=config.cuts.max_asymmetry if len(response.pmts) > 1 else 1.0,
        anchor_kev=scale.get("anchor_kev", DEFAULT_ANCHOR_KEV),
        threshold_kev=trigger_threshold_kev(all_gammas_kev, kev_per_pe),
    )
    rows = []
    fits = []
    for name, (_, neutrons_kev) in spectra_kev.items():
        tagger = config.channels.taggers[name]
        fit = fit_quenching(neutrons_kev, tagger, config.beam, config.quenching, crystal)
        row = {
            "tagger": name,
            "recoil_kev": fit.recoil_kev,
            "light_kev": fit.factor * fit.recoil_kev,
            "quenching": fit.factor,
            "error": math.hypot(fit.error, relative_scale_error * fit.factor),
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
        curves = {
            "edges_kev": fit.edges_kev.tolist(),
            "counts": fit.counts.tolist(),
            "curve": fit.curve.tolist(),
            "beneath": fit.background.tolist(),
        }
        fits.append({key: _for_json(value) for key, value in row.items()} | curves)
    return rows, fits
