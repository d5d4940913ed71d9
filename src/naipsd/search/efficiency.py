"""The fraction of tagged recoils that a selection keeps (docs/search-method.md, "Efficiencies")."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from naipsd.core.table import Table, take
from naipsd.evaluation.unmixing import nuclear_weights
from naipsd.evaluation.working_points import binomial_interval
from naipsd.selection.cuts import ELECTRON, NOT_SELECTED, NUCLEAR

RECOILS = {"nuclear": NUCLEAR, "electron": ELECTRON}
FILTER = "filter"  # the noise filter alone
SCINTILLATION = "scintillation"  # the noise filter and the crystal cuts

# Choices: an efficiency is warned of only if it is off by both this much and so many errors.
_WARNING_TOLERANCE = 0.04
_WARNING_SIGMA = 3.0

Row = dict[str, Any]


class Estimate(NamedTuple):
    value: float
    error: float


def _has_good_tag(cut: Table) -> np.ndarray:
    """Whether each event passes those cuts on the tagger and the beam that both classes have in common."""
    good = cut["pass_one_tagger"] & cut["pass_beam_sync"] & cut["pass_tagger_charge"]
    good &= ~cut["tagger_saturated"] & ~cut["tagger_pileup"]
    good &= ~cut["tagger_hardware_pileup"] | cut["pass_hardware_pileup"]
    return np.asarray(good)


def lost_to_crystal_cuts(cut: Table, usable: bool, nuclear_runs: list[str]) -> Table:
    """The tagged events among these rows of a cut file that were saturated, piled up or asymmetric.

    A beam run that is not `usable` has no tagged events.
    """
    is_beam_run = "pass_one_tagger" in cut
    if is_beam_run:
        tagged = usable & _has_good_tag(cut)
        nuclear = tagged & cut["pass_neutron_band"] & cut["pass_neutron_timing"]
        electron = tagged & cut["pass_gamma_band"] & cut["pass_gamma_timing"]
    else:
        nuclear = np.isin(cut["run"], nuclear_runs)
        electron = ~nuclear
    lost = (nuclear ^ electron) & (cut["label_at_any_energy"] == NOT_SELECTED)
    return {"label": np.where(nuclear, NUCLEAR, ELECTRON)[lost], "energy_kev": cut["energy_kev"][lost]}


def _class_efficiency(passed: np.ndarray, events: Table, label: int, purity: float) -> Row:
    """The binomial estimate with its Clopper-Pearson interval, or equation 10 for an impure class."""
    in_class = events["label"] == label
    n_events = int(in_class.sum())
    n_passed = int(passed[in_class].sum())
    efficiency = n_passed / n_events
    low, high = binomial_interval(n_passed, n_events)
    if label == NUCLEAR and purity < 1:
        weights = nuclear_weights(events["label"], events["energy_kev"], purity)
        efficiency = float(np.clip(weights[passed].sum(), 0, 1))
        weighted_error = float(np.linalg.norm(weights * (passed - efficiency)))
        error = max(weighted_error, (high - low) / 2)
        low = max(efficiency - error, 0)
        high = min(efficiency + error, 1)
    return {
        "efficiency": efficiency,
        "error": (high - low) / 2,
        "low": low,
        "high": high,
        "passed": n_passed,
        "events": n_events,
    }


def bin_efficiencies(
    edges_kev: tuple[float, float], held_out: Table, points: Table, lost: Table, purity: float
) -> list[Row]:
    """The rows of efficiency.csv for one energy bin.

    `held_out` are the tagged events that passed the crystal cuts, and `lost` are those of any energy that did
    not. `points` says which of `held_out` pass each working point. `purity` is the fraction of true nuclear
    recoils among the events that are labelled so.
    """
    low_kev, high_kev = edges_kev
    lost = take(lost, (lost["energy_kev"] >= low_kev) & (lost["energy_kev"] < high_kev))
    all_tagged = {name: np.append(held_out[name], lost[name]) for name in ("label", "energy_kev")}
    none_of_the_lost = np.zeros(len(lost["label"]), bool)

    def rows_of(selection: str, passed: np.ndarray, events: Table) -> Iterator[Row]:
        for recoil, label in RECOILS.items():
            row = {"e_low_kev": low_kev, "e_high_kev": high_kev, "selection": selection, "recoil": recoil}
            yield row | _class_efficiency(passed, events, label, purity)

    kept = held_out["scintillation"]
    rows = list(rows_of(FILTER, kept, held_out))
    rows += rows_of(SCINTILLATION, np.append(kept, none_of_the_lost), all_tagged)
    for point, passes_point in points.items():
        rows += rows_of(point, np.append(kept & passes_point, none_of_the_lost), all_tagged)
    return rows


def pooled_filter(rows: list[Row]) -> dict[str, Estimate]:
    """The filter's weighted mean efficiency over the bins (equation 11): by class, and the difference."""

    def by_bin(column: str, recoil: str) -> np.ndarray:
        return np.array(
            [row[column] for row in rows if (row["selection"], row["recoil"]) == (FILTER, recoil)]
        )

    # Both classes get the same weights, so that unlike spectra make no difference.
    weights = 1 / (1 / by_bin("events", "nuclear") + 1 / by_bin("events", "electron"))
    weights /= weights.sum()

    def mean(recoil: str) -> Estimate:
        value = weights @ by_bin("efficiency", recoil)
        error = np.linalg.norm(weights * by_bin("error", recoil))
        return Estimate(float(value), float(error))

    nuclear = mean("nuclear")
    electron = mean("electron")
    difference = Estimate(nuclear.value - electron.value, float(np.hypot(nuclear.error, electron.error)))
    return {"nuclear": nuclear, "electron": electron, "difference": difference}


def filter_warnings(rows: list[Row], acceptance: float) -> Iterator[str]:
    """A warning if the filter keeps too few tagged events in a bin, or else if it favours one class."""
    filter_rows = [row for row in rows if row["selection"] == FILTER]
    floor = acceptance - _WARNING_TOLERANCE
    too_low = [row for row in filter_rows if row["efficiency"] + _WARNING_SIGMA * row["error"] < floor]
    if too_low:
        worst = min(too_low, key=lambda row: row["efficiency"])
        yield (
            f"the noise filter keeps {worst['efficiency']:.0%} of the tagged {worst['recoil']} recoils at "
            f"{worst['e_low_kev']:g}-{worst['e_high_kev']:g} keV; search.acceptance is {acceptance:g}. "
            "If the rest are PMT noise, then the efficiency is too low there and the rates too high; tag the "
            "events by a coincidence, or start the bins higher"
        )
    elif filter_rows:
        gap, error = pooled_filter(rows)["difference"]
        if abs(gap) > max(_WARNING_TOLERANCE, _WARNING_SIGMA * error):
            yield (
                f"the noise filter's efficiencies for nuclear and electron recoils differ by {gap:+.1%}; "
                "correct each class by its own, from efficiency.csv, or raise search.acceptance"
            )
