"""The AUCs of a simulated crystal of a given light yield, to set beside the paper's projection."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.evaluation.auc import auc_of, with_training
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.methods import METHODS, use_cells
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

if TYPE_CHECKING:
    from naipsd.settings.config import Config


def simulated_aucs(
    bins_kev: list[tuple[float, float]], light_yield_pe_per_kev: float, config: "Config"
) -> list[dict[str, Any]]:
    """Held out, per bin and method. Both classes have one flat spectrum, and are binned by true energy."""
    crystal = config.simulation.crystal if config.simulation else SimulatedCrystal()
    crystal = crystal.model_copy(update={"light_yield_pe_per_kev": light_yield_pe_per_kev})
    rng = np.random.default_rng(config.brighter.seed)
    events = 2 * config.brighter.events_per_bin
    energy_kev = np.concatenate([rng.uniform(low, high, events) for low, high in bins_kev])
    labels, folds = np.arange(len(energy_kev)) % 2, rng.integers(config.folds.count, size=len(energy_kev))
    sample = simulate_crystal(energy_kev, labels, crystal, config.brighter.seed + 1)
    measured = measure(sample.traces, sample.response, config.integration)
    window = min(config.waveforms.window_ns or np.inf, sample.response.recorded_ns)
    waveforms = config.waveforms.model_copy(update={"window_ns": window})
    pulses = prepare(
        sample.traces,
        measured,
        sample.response,
        waveforms,
        sample.kev_per_pe,
        with_cells=use_cells(config.methods),
    )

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
