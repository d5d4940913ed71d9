"""The paper's projection to a brighter crystal, and the AUCs of a simulated one to set beside it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.core.warn import warn
from naipsd.evaluation.auc import auc_of, with_training
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.preparation import Preparation
from naipsd.settings.methods import METHODS, use_cells
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

if TYPE_CHECKING:
    from naipsd.settings.config import Config

Row = dict[str, Any]
_EDGES = ("e_low_kev", "e_high_kev")
COLUMNS = ["origin", "light_yield_pe_per_kev", *_EDGES, "pe_low", "pe_high", "method", "auc"]


def simulated_aucs(
    bins_kev: list[tuple[float, float]], light_yield_pe_per_kev: float, config: "Config"
) -> list[Row]:
    """Held out, per bin and method. Both classes have one flat spectrum, and are binned by true energy."""
    crystal = config.simulation.crystal if config.simulation else SimulatedCrystal()
    crystal = crystal.model_copy(update={"light_yield_pe_per_kev": light_yield_pe_per_kev})
    rng = np.random.default_rng(config.brighter.seed)
    events = 2 * config.brighter.events_per_bin
    energy_kev = np.concatenate([rng.uniform(low, high, events) for low, high in bins_kev])
    labels, folds = np.arange(len(energy_kev)) % 2, rng.integers(config.folds.count, size=len(energy_kev))
    sample = simulate_crystal(energy_kev, labels, crystal, config.brighter.seed + 1)
    window_ns = min(config.waveforms.window_ns or np.inf, sample.response.recorded_ns)
    preparation = Preparation(sample.response, sample.kev_per_pe, config.integration, config.waveforms)
    pulses = preparation.with_window(window_ns).pulses(sample.traces, with_cells=use_cells(config.methods))

    triggered = np.flatnonzero(pulses.charge_pe > 0)
    pulses, labels, folds = pulses[triggered], labels[triggered], folds[triggered]
    bins = [np.flatnonzero(triggered // events == place) for place in range(len(bins_kev))]
    settings = {name: getattr(config, name, None) for name in config.methods}
    rows = []
    for (low, high), own, scores in zip(
        bins_kev, bins, scores_by_bin(pulses, labels, folds, bins, settings), strict=True
    ):
        for name, of_method in scores.items():
            sign = METHODS[name].sign
            auc = with_training(
                partial(auc_of, labels=labels[own]), sign * of_method.held_out, sign * of_method.jitter
            )
            rows.append(
                {
                    "e_low_kev": low,
                    "e_high_kev": high,
                    "method": name,
                    "auc": auc.value,
                    "total_error": auc.total_error,
                }
            )
    return rows


def aucs_to_project(rows: list[Row]) -> list[Row]:
    """Among the rows of auc.csv. Energy-matched, because the simulation gives both classes one spectrum."""
    return [
        {name: float(row[name]) for name in (*_EDGES, "auc", "total_error")} | {"method": row["method"]}
        for row in rows
        if row["evaluation"] == "energy_matched" and row["status"] == "ok"
    ]


def _at_light_yield(origin: str, pe_per_kev: float, rows: list[Row]) -> list[Row]:
    return [
        row
        | {"origin": origin, "light_yield_pe_per_kev": pe_per_kev}
        | {"pe_low": row["e_low_kev"] * pe_per_kev, "pe_high": row["e_high_kev"] * pe_per_kev}
        for row in rows
    ]


def projection(analysed: list[Row], own_pe_per_kev: float, config: "Config") -> list[Row]:
    """The AUCs as `analysed`, at the brighter crystal's energies of equal light, and simulated for both."""
    own, bright = own_pe_per_kev, config.brighter.light_yield_pe_per_kev
    projected = [row | {edge: row[edge] * own / bright for edge in _EDGES} for row in analysed]
    rows = _at_light_yield("analysed", own, analysed) + _at_light_yield("projected", bright, projected)
    for origin, pe_per_kev, like in (
        ("simulated_alike", own, analysed),
        ("simulated_brighter", bright, projected),
    ):
        bins_kev = list(dict.fromkeys((row["e_low_kev"], row["e_high_kev"]) for row in like))
        rows += _at_light_yield(origin, pe_per_kev, simulated_aucs(bins_kev, pe_per_kev, config))
    warn(
        f"the projection to {bright:g} photoelectrons per keV assumes that separation depends on the number "
        "of photoelectrons alone. If the two pulse shapes converge at low energy, it is too hopeful"
    )
    return rows
