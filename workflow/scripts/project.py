"""Rule project: the paper's projection to a brighter crystal, and a simulation of that crystal."""

import warnings

from naipsd.core.errors import DataWarning, InputError
from naipsd.simulation.brighter import simulated_aucs
from naipsd.storage.plainfiles import Row, read_csv, read_json, write_csv
from naipsd.workflow.job import Job

_COLUMNS = [
    "origin",
    "light_yield_pe_per_kev",
    "e_low_kev",
    "e_high_kev",
    "pe_low",
    "pe_high",
    "method",
    "auc",
]


def _at_light_yield(origin: str, pe_per_kev: float, rows: list[Row]) -> list[Row]:
    return [
        row
        | {"origin": origin, "light_yield_pe_per_kev": pe_per_kev}
        | {"pe_low": row["e_low_kev"] * pe_per_kev, "pe_high": row["e_high_kev"] * pe_per_kev}
        for row in rows
    ]


def _bins_kev(rows: list[Row]) -> list[tuple[float, float]]:
    return list(dict.fromkeys((row["e_low_kev"], row["e_high_kev"]) for row in rows))


def run(job: Job) -> None:
    own = read_json(job.path("calibration"), "calibration")["light_yield_pe_per_kev"]
    if own is None:
        raise InputError(
            f"{job.path('calibration')}: has no light yield to project from, because no single "
            "photoelectron could be resolved"
        )
    bright = job.config.brighter.light_yield_pe_per_kev
    # Energy-matched, because the simulation gives both classes one spectrum.
    analysed: list[Row] = [
        {name: float(row[name]) for name in ("e_low_kev", "e_high_kev", "auc", "total_error")}
        | {"method": row["method"]}
        for row in read_csv(job.path("auc"))
        if row["evaluation"] == "energy_matched" and row["status"] == "ok"
    ]
    if not analysed:
        raise InputError(
            f"{job.path('auc')}: no energy bin has enough events, so there is nothing to project"
        )
    projected = [
        row | {edge: row[edge] * own / bright for edge in ("e_low_kev", "e_high_kev")} for row in analysed
    ]
    rows = _at_light_yield("analysed", own, analysed) + _at_light_yield("projected", bright, projected)
    for origin, pe_per_kev, like in (
        ("simulated_alike", own, analysed),
        ("simulated_brighter", bright, projected),
    ):
        rows += _at_light_yield(origin, pe_per_kev, simulated_aucs(_bins_kev(like), pe_per_kev, job.config))
    write_csv(job.output("table"), _COLUMNS, rows, job.provenance)
    warnings.warn(
        f"the projection to {bright:g} photoelectrons per keV assumes that separation depends on the number "
        "of photoelectrons alone. If the two pulse shapes converge at low energy, it is too hopeful",
        DataWarning,
        stacklevel=1,
    )
