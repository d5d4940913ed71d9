"""Which times in the pulse a trained network relies on, found by changing real events."""

from typing import Any

import numpy as np

from naipsd.discriminants.cnn import ConvolutionalNetwork
from naipsd.pulses.cells import CELLS, CLEAR, COUNT, PEAKS, PLAIN

# Both are choices. Each event is scored twice for every cell, so they are few.
_ENERGY_QUANTILES = (0.25, 0.6, 0.9)
_EVENTS = 150  # around each of those


def _one_photoelectron(cells: np.ndarray) -> np.ndarray:
    """What an average photoelectron adds to each of the sums."""
    totals = cells.sum(axis=(0, 1, 3))
    photoelectrons = max(totals[COUNT], 1)
    added = np.ones(len(totals), np.float32)
    added[[PLAIN, CLEAR]] = totals[CLEAR] / photoelectrons
    added[PEAKS] = totals[PEAKS] / photoelectrons
    return added


def _at_one_energy(
    network: ConvolutionalNetwork, cells: np.ndarray, energy_kev: np.ndarray
) -> dict[str, Any]:
    scores = network.score_cells(cells, energy_kev)
    photoelectron = _one_photoelectron(cells)
    events = np.arange(len(cells))
    pmt = events % cells.shape[1]  # the PMTs take turns to get the photoelectron

    weight = []
    squared_change = []
    for cell in range(CELLS):
        brighter = cells.copy()
        brighter[events, pmt, :, cell] += photoelectron
        change = network.score_cells(brighter, energy_kev) - scores
        weight.append(float(np.mean(change)))

        swapped = cells.copy()
        swapped[..., cell] = np.roll(cells[..., cell], 1, axis=0)
        change = network.score_cells(swapped, energy_kev) - scores
        squared_change.append(float(np.mean(change**2)))
    reliance = np.divide(squared_change, sum(squared_change) or 1).tolist()
    return {"energy_kev": float(np.median(energy_kev)), "weight": weight, "reliance": reliance}


def reliance_on_times(
    network: ConvolutionalNetwork, cells: np.ndarray, energy_kev: np.ndarray
) -> list[dict[str, Any]]:
    """At a few energies, two figures for each cell (docs/cnn.md, "What it reports").

    `weight` is what one more photoelectron there adds to the score. `reliance` is the permutation importance:
    the mean squared change of the score when that cell is taken from another event, as a fraction of all.
    """
    order = np.argsort(energy_kev, kind="stable")
    firsts = {max(0, int(quantile * len(order)) - _EVENTS // 2) for quantile in _ENERGY_QUANTILES}
    groups = [order[first : first + _EVENTS] for first in sorted(firsts)]
    return [_at_one_energy(network, cells[rows], energy_kev[rows]) for rows in groups]
