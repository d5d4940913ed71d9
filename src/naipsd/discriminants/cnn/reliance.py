"""Which times in the pulse a trained network relies on, found by changing real events."""

from typing import Any

import numpy as np

from naipsd.discriminants.cnn import ConvolutionalNetwork
from naipsd.pulses.cells import CELLS, CLEAR, COUNT, PEAKS, PLAIN

_QUANTILES = (0.25, 0.6, 0.9)  # of the energies, around which events are taken
_EVENTS = 150


def _around(network: ConvolutionalNetwork, cells: np.ndarray, energy_kev: np.ndarray) -> dict[str, Any]:
    scores = network.score_cells(cells, energy_kev)
    totals = cells.sum(axis=(0, 1, 3))
    photoelectron = np.ones(len(totals), np.float32)
    photoelectron[[PLAIN, CLEAR]] = totals[CLEAR] / max(totals[COUNT], 1)
    photoelectron[PEAKS] = totals[PEAKS] / max(totals[COUNT], 1)
    events = np.arange(len(cells))
    weight, reliance = [], []
    for cell in range(CELLS):
        brighter, swapped = cells.copy(), cells.copy()
        brighter[events, events % cells.shape[1], :, cell] += photoelectron
        swapped[..., cell] = np.roll(cells[..., cell], 1, axis=0)
        weight.append(float(np.mean(network.score_cells(brighter, energy_kev) - scores)))
        reliance.append(float(np.mean((network.score_cells(swapped, energy_kev) - scores) ** 2)))
    shares = np.divide(reliance, sum(reliance) or 1).tolist()
    return {"energy_kev": float(np.median(energy_kev)), "weight": weight, "reliance": shares}


def reliance_on_times(
    network: ConvolutionalNetwork, cells: np.ndarray, energy_kev: np.ndarray
) -> list[dict[str, Any]]:
    """At a few energies, by cell. `weight` is what one more photoelectron there adds to the score. `reliance`
    is its share of the squared changes in the score when one cell at a time is taken from another event."""
    order = np.argsort(energy_kev, kind="stable")
    firsts = dict.fromkeys(max(0, int(quantile * len(order)) - _EVENTS // 2) for quantile in _QUANTILES)
    groups = [order[first : first + _EVENTS] for first in firsts]
    return [_around(network, cells[rows], energy_kev[rows]) for rows in groups]
