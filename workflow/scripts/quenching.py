"""Rule quenching."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.calibration.quenching import Crystal, fit_quenching, trigger_threshold_kev
from naipsd.selection.cuts import ELECTRON, NUCLEAR
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV
from naipsd.storage.crystal import read_response
from naipsd.storage.plainfiles import read_json, write_csv, write_json
from naipsd.storage.rootfiles import iterate_tree
from naipsd.workflow.job import Job


def _energies_kev(path: Path, label: int) -> np.ndarray:
    pieces = iterate_tree(path, "events", ["label_at_any_energy", "energy_kev"])
    return np.concatenate([piece["energy_kev"][piece["label_at_any_energy"] == label] for piece in pieces])


def _for_json(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def run(job: Job) -> None:
    config, response = job.config, read_response(job.path("response"))
    scale = read_json(job.path("calibration"), "calibration")
    scale_error = (scale["kev_per_unit_error"] or 0) / scale["kev_per_unit"]
    kev_per_pe = scale["kev_per_unit"] if response.knows_photoelectron else None
    gammas_kev = np.concatenate([_energies_kev(path, ELECTRON) for path in job.paths("cuts")])
    crystal = Crystal(
        kev_per_pe,
        float(np.mean([pmt.charge_spread for pmt in response.pmts])),
        config.cuts.max_asymmetry if len(response.pmts) > 1 else 1.0,
        scale.get("anchor_kev", DEFAULT_ANCHOR_KEV),
        trigger_threshold_kev(gammas_kev, kev_per_pe),
    )
    rows, fits = [], []
    for path in job.paths("cuts"):
        tagger = config.channels.taggers[path.stem]
        fit = fit_quenching(_energies_kev(path, NUCLEAR), tagger, config.beam, config.quenching, crystal)
        row = {
            "tagger": path.stem,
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
        curves = {name: getattr(fit, name).tolist() for name in ("edges_kev", "counts", "curve", "beneath")}
        fits.append({name: _for_json(value) for name, value in row.items()} | curves)
    write_csv(job.output("table"), [], rows, job.provenance)
    write_json(job.output("fits"), job.provenance.record("quenching", fits=fits))
