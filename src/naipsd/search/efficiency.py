"""The share of tagged recoils that a selection keeps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from naipsd.core.table import Table, take
from naipsd.evaluation.unmixing import nuclear_weights
from naipsd.evaluation.working_points import binomial_interval
from naipsd.selection.cuts import ELECTRON, NOT_SELECTED, NUCLEAR

RECOILS = {"nuclear": NUCLEAR, "electron": ELECTRON}
FILTER, SCINTILLATION = "filter", "scintillation"
_TOLERANCE, _SIGMA = 0.04, 3.0
Row = dict[str, Any]


def lost_to_crystal_cuts(cut: Table, usable: bool, nuclear_runs: list[str]) -> Table:
    """The tagged events among these rows of a cut file that were saturated, piled up or asymmetric."""
    if "pass_one_tagger" in cut:
        sound = usable & cut["pass_one_tagger"] & cut["pass_beam_sync"] & cut["pass_tagger_charge"]
        sound &= ~cut["tagger_saturated"] & ~cut["tagger_pileup"]
        sound &= ~cut["tagger_hardware_pileup"] | cut["pass_hardware_pileup"]
        nuclear, electron = (
            sound & cut[f"pass_{by}_band"] & cut[f"pass_{by}_timing"] for by in ("neutron", "gamma")
        )
    else:
        nuclear = np.isin(cut["run"], nuclear_runs)
        electron = ~nuclear
    lost = (nuclear ^ electron) & (cut["label_at_any_energy"] == NOT_SELECTED)
    return {"label": np.where(nuclear, NUCLEAR, ELECTRON)[lost], "energy_kev": cut["energy_kev"][lost]}


def _of_classes(passed: np.ndarray, labels: np.ndarray, energy_kev: np.ndarray, share: float) -> list[Row]:
    """A row for each class. Only `share` of the events labelled nuclear truly are."""
    rows = []
    for recoil, label in RECOILS.items():
        count, events = int(passed[labels == label].sum()), int((labels == label).sum())
        value, (low, high) = count / events, binomial_interval(count, events)
        if label == NUCLEAR and share < 1:
            weights = nuclear_weights(labels, energy_kev, share)
            value = float(np.clip(weights[passed].sum(), 0, 1))
            error = max(float(np.linalg.norm(weights * (passed - value))), (high - low) / 2)
            low, high = max(value - error, 0), min(value + error, 1)
        figures = {"efficiency": value, "error": (high - low) / 2, "low": low, "high": high}
        rows.append({"recoil": recoil, **figures, "passed": count, "events": events})
    return rows


def bin_efficiencies(
    edges_kev: tuple[float, float], held_out: Table, points: Table, lost: Table, share: float
) -> list[Row]:
    """`points` says which of the `held_out` events pass each working point. `lost` are those before them."""
    lost = take(lost, (lost["energy_kev"] >= edges_kev[0]) & (lost["energy_kev"] < edges_kev[1]))
    labels, energy_kev = (np.append(held_out[name], lost[name]) for name in ("label", "energy_kev"))
    kept, never = held_out["scintillation"], np.zeros(len(lost["label"]), bool)
    rows = {FILTER: _of_classes(kept, held_out["label"], held_out["energy_kev"], share)}
    for name, passed in ({SCINTILLATION: kept} | points).items():
        rows[name] = _of_classes(np.append(kept & passed, never), labels, energy_kev, share)
    where = {"e_low_kev": edges_kev[0], "e_high_kev": edges_kev[1]}
    return [where | {"selection": name} | row for name, own in rows.items() for row in own]


def pooled_filter(rows: list[Row]) -> dict[str, tuple[float, float]]:
    """The filter's efficiency for each class and their difference, as means over the bins, with errors."""
    value, error, events = (
        np.reshape([row[name] for row in rows if row["selection"] == FILTER], (-1, len(RECOILS)))
        for name in ("efficiency", "error", "events")
    )
    # One weight for both classes, so that unlike spectra make no difference.
    weight = 1 / (1 / events).sum(axis=1)
    means, errors = weight @ value / weight.sum(), np.sqrt(weight**2 @ error**2) / weight.sum()
    pooled = dict(zip(RECOILS, zip(means.tolist(), errors.tolist(), strict=True), strict=True))
    return pooled | {"difference": (float(means[0] - means[1]), float(np.hypot(*errors)))}


def doubts(rows: list[Row], acceptance: float) -> Iterator[str]:
    """What the filter's held-out efficiencies say against it."""
    poor = [
        row
        for row in rows
        if row["selection"] == FILTER and row["efficiency"] + _SIGMA * row["error"] < acceptance - _TOLERANCE
    ]
    if poor:
        worst = min(poor, key=lambda row: row["efficiency"])
        yield (
            f"the noise filter keeps {worst['efficiency']:.0%} of the tagged {worst['recoil']} recoils at "
            f"{worst['e_low_kev']:g}-{worst['e_high_kev']:g} keV; search.acceptance is {acceptance:g}. "
            "If the rest are PMT noise, then the efficiency is too low there and the rates too high; tag the "
            "events by a coincidence, or start the bins higher"
        )
    elif rows:
        gap, error = pooled_filter(rows)["difference"]
        if abs(gap) > max(_TOLERANCE, _SIGMA * error):
            yield (
                f"the noise filter's efficiencies for nuclear and electron recoils differ by {gap:+.1%}; "
                "correct each class by its own, from efficiency.csv, or raise search.acceptance"
            )
