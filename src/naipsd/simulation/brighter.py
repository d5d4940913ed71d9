"""The paper's projection to a brighter crystal, and the AUCs of a simulated one to set beside it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.core.warn import warn
from naipsd.evaluation.auc import auc_of, with_training
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.preparation import Preparation
from naipsd.settings.methods import METHODS, use_cells
from naipsd.settings.simulation import Electronics, SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

if TYPE_CHECKING:
    from naipsd.settings.config import Config

Row = dict[str, Any]
_EDGES = ("e_low_kev", "e_high_kev")
COLUMNS = ["origin", "light_yield_pe_per_kev", *_EDGES, "pe_low", "pe_high", "method", "auc"]


def simulated_aucs(
    bins_kev: list[tuple[float, float]], light_yield_pe_per_kev: float, config: "Config"
) -> list[Row]:
    """Return the held-out AUC of each bin and method, for a simulated crystal of this light yield.

    Both classes have one flat spectrum, and are binned by their true energy.
    """
    crystal = config.simulation.crystal if config.simulation else SimulatedCrystal()
    # Nothing is calibrated here, so flaws of the electronics could not be undone as they are in an analysis.
    changes = {"light_yield_pe_per_kev": light_yield_pe_per_kev, "electronics": Electronics()}
    crystal = crystal.model_copy(update=changes)
    rng = np.random.default_rng(config.brighter.seed)
    events_of_both_classes = 2 * config.brighter.events_per_bin
    energy_kev = np.concatenate([rng.uniform(low, high, events_of_both_classes) for low, high in bins_kev])
    labels = np.arange(len(energy_kev)) % 2
    folds = rng.integers(config.folds.count, size=len(energy_kev))
    sample = simulate_crystal(energy_kev, labels, crystal, config.brighter.seed + 1)
    window_ns = min(config.waveforms.window_ns or np.inf, sample.response.recorded_ns)
    preparation = Preparation(sample.response, sample.kev_per_pe, config.integration, config.waveforms)
    pulses = preparation.with_window(window_ns).pulses(sample.traces, with_cells=use_cells(config.methods))

    triggered = np.flatnonzero(pulses.charge_pe > 0)
    pulses = pulses[triggered]
    labels = labels[triggered]
    folds = folds[triggered]
    energy_bin = triggered // events_of_both_classes
    bins = [np.flatnonzero(energy_bin == index) for index in range(len(bins_kev))]
    settings = {name: getattr(config, name, None) for name in config.methods}
    scores_of_bins = scores_by_bin(pulses, labels, folds, bins, settings)

    rows = []
    for (low_kev, high_kev), in_bin, scores_by_method in zip(bins_kev, bins, scores_of_bins, strict=True):
        for method, scores in scores_by_method.items():
            sign = METHODS[method].sign
            auc = with_training(
                partial(auc_of, labels=labels[in_bin]), sign * scores.held_out, sign * scores.jitter
            )
            rows.append(
                {
                    "e_low_kev": low_kev,
                    "e_high_kev": high_kev,
                    "method": method,
                    "auc": auc.value,
                    "total_error": auc.total_error,
                }
            )
    return rows


def aucs_to_project(rows: list[Row]) -> list[Row]:
    """Return the energy-matched rows of auc.csv, because the simulation gives both classes one spectrum."""
    matched = []
    for row in rows:
        if row["evaluation"] == "energy_matched" and row["status"] == "ok":
            numbers = {name: float(row[name]) for name in (*_EDGES, "auc", "total_error")}
            matched.append(numbers | {"method": row["method"]})
    return matched


def _at_light_yield(origin: str, pe_per_kev: float, rows: list[Row]) -> list[Row]:
    """Return the rows with their origin, and with their bins' edges in photoelectrons."""
    labelled = []
    for row in rows:
        added = {
            "origin": origin,
            "light_yield_pe_per_kev": pe_per_kev,
            "pe_low": row["e_low_kev"] * pe_per_kev,
            "pe_high": row["e_high_kev"] * pe_per_kev,
        }
        labelled.append(row | added)
    return labelled


def _simulated_like(rows: list[Row], origin: str, pe_per_kev: float, config: "Config") -> list[Row]:
    """Simulate a crystal of this light yield in the energy bins that `rows` have."""
    edges_kev = [(row["e_low_kev"], row["e_high_kev"]) for row in rows]
    distinct_bins_kev = list(dict.fromkeys(edges_kev))
    return _at_light_yield(origin, pe_per_kev, simulated_aucs(distinct_bins_kev, pe_per_kev, config))


def projection(analysed: list[Row], measured_pe_per_kev: float, config: "Config") -> list[Row]:
    """Return the rows of brighter.csv: the `analysed` AUCs, their projection, and a simulation of both.

    The projection moves each AUC to the energies at which the brighter crystal gives as much light.
    """
    brighter_pe_per_kev = config.brighter.light_yield_pe_per_kev
    projected = []
    for row in analysed:
        moved_edges = {edge: row[edge] * measured_pe_per_kev / brighter_pe_per_kev for edge in _EDGES}
        projected.append(row | moved_edges)

    rows = _at_light_yield("analysed", measured_pe_per_kev, analysed)
    rows += _at_light_yield("projected", brighter_pe_per_kev, projected)
    rows += _simulated_like(analysed, "simulated_alike", measured_pe_per_kev, config)
    rows += _simulated_like(projected, "simulated_brighter", brighter_pe_per_kev, config)
    warn(
        f"the projection to {brighter_pe_per_kev:g} photoelectrons per keV assumes that separation depends "
        "on the number of photoelectrons alone. If the two pulse shapes converge at low energy, it is too "
        "hopeful"
    )
    return rows
