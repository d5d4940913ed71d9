"""The network's linear path: a weight for light in each cell, fitted exactly before the layers train.

Every free weight costs separation when events are few. So the weights are built from terms, each made
uncorrelated with those before it, and each kept as far as the events show that it is there.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from naipsd.pulses.cells import CELLS, CLEAR, COUNT, SUMS, cell_edges_ns
from naipsd.pulses.containers import Pulses

# Of a term's true size, in units of its error. All are equally likely, so most terms are taken to be absent.
_VARIANCES = np.geomspace(1e-3, 1e3, 40)[:, None]
_GROWTHS = np.linspace(-2, 2, 17)
_PLAINEST = 3  # terms, from which the growth is chosen
_RIDGE = 0.01  # keeps the fit finite where the classes do not overlap
_MAX_STEPS, _TOLERANCE = 30, 1e-3


def _groups_of_terms(decays: np.ndarray, lead: int) -> list[np.ndarray]:
    """Each (terms, 2, sums * cells), the likeliest first. `decays` is the time in units of the mean time."""
    after = decays.clip(0)
    bend, rise, crest, fall, onset = np.exp(-after / np.array([[3], [0.03], [0.15], [0.6], [0.01]]))
    level, drift = np.eye(2)
    own = np.eye(SUMS)[[lead]]
    plain, *others = np.delete(np.eye(SUMS), lead, axis=0) - own
    groups: list[tuple[Any, ...]] = [(level, own, [shape]) for shape in (after, bend, rise, crest, fall)]
    groups += [(level, own, [onset, after**3, decays < 0])]
    groups += [(level, [other], [after]) for other in reversed(others)]
    groups += [(level, others, [bend, rise, fall]), (level, [plain], [after, bend, rise, fall])]
    groups += [(drift, own, [after, bend, rise])]
    return [np.einsum("e,ks,tc->ktesc", *group).reshape(-1, 2, SUMS * CELLS) for group in groups]


def _logistic(
    terms: np.ndarray, nuclear: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The likeliest coefficients, their information, and the loss."""
    ridge = _RIDGE * np.mean(terms**2, axis=0) + 1e-9
    best, step, lowest = np.zeros(len(ridge)), np.zeros(len(ridge)), np.inf
    for _ in range(_MAX_STEPS):
        odds = terms @ (best + step)
        loss = weight @ np.logaddexp(0, np.where(nuclear, -odds, odds)) + ridge @ (best + step) ** 2 / 2
        if loss > lowest + _TOLERANCE:
            step /= 2
            continue
        best, gain, lowest, chance = best + step, lowest - loss, loss, expit(odds)
        information = (terms.T * (weight * chance * (1 - chance))) @ terms + np.diag(ridge)
        if gain < _TOLERANCE:
            break
        step = np.linalg.solve(information, (weight * (nuclear - chance)) @ terms - ridge * best)
    return best, information, lowest


def _shrunk(coefficients: np.ndarray, information: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The posterior mean, where the terms of a group share one of the variances."""
    root = np.linalg.cholesky(information).T
    in_errors, kept = root @ coefficients, _VARIANCES / (1 + _VARIANCES)
    evidence = (kept * np.bincount(group, in_errors**2) - np.log1p(_VARIANCES) * np.bincount(group)) / 2
    return np.linalg.solve(root, in_errors * (softmax(evidence, axis=0) * kept).sum(axis=0)[group])


@dataclass(frozen=True)
class LinearFilter:
    """Its output is the log-odds of a nuclear recoil. Energies are places from -1 to 1."""

    weights: np.ndarray  # (sums * cells, 2): the level, and its drift with energy
    growth: np.ndarray  # (1,): of the logarithm of its strength with energy
    lead: np.ndarray  # (1,): the sum that measures the light

    @classmethod
    def silent(cls) -> Self:
        return cls(np.zeros((SUMS * CELLS, 2), np.float32), np.zeros(1, np.float32), np.array([COUNT]))

    @classmethod
    def fit(
        cls,
        pulses: Pulses,
        departures: np.ndarray,
        energy: np.ndarray,
        nuclear: np.ndarray,
        weight: np.ndarray,
    ) -> Self:
        """`departures` are from the pulse midway between the classes, in shares of the light."""
        lead = COUNT if pulses.counted else CLEAR
        light = np.asarray(pulses.cells)[:, :, lead].sum(axis=1, dtype=float)
        edges_ns = cell_edges_ns(pulses.window_ns, pulses.sample_ns)
        times_ns, profile = (edges_ns[:-1] + edges_ns[1:]) / 2, light.sum(axis=0) + 1e-9
        groups = _groups_of_terms(times_ns / np.average(times_ns.clip(0), weights=profile), lead)
        basis = np.concatenate(groups)
        excess = light.sum(axis=1)[:, None] * departures.sum(axis=1).reshape(len(light), -1)
        terms = excess @ basis[:, 0].T + energy[:, None] * (excess @ basis[:, 1].T)
        weight = weight * weight.sum() / (weight @ weight)  # so that the information gives the errors

        def fitted(growth: float, most: int | None = None) -> tuple[np.ndarray, np.ndarray, float]:
            return _logistic(terms[:, :most] * np.exp(growth * energy)[:, None], nuclear, weight)

        growth = min(_GROWTHS, key=lambda own: fitted(own, _PLAINEST)[2])
        group = np.repeat(np.arange(len(groups)), [len(own) for own in groups])
        weights = basis.T @ _shrunk(*fitted(growth)[:2], group)
        return cls(
            np.ascontiguousarray(weights, np.float32), np.array([growth], np.float32), np.array([lead])
        )

    def __call__(self, cells: np.ndarray, departures: np.ndarray, energy: np.ndarray) -> np.ndarray:
        light = cells[:, :, self.lead.item()].sum(axis=2).sum(axis=1)
        level, drift = (departures.sum(axis=1).reshape(len(cells), 1, -1) @ self.weights)[:, 0].T
        return light * (level + drift * energy) * np.exp(self.growth * energy)
