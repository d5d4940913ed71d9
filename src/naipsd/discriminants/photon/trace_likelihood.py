"""The photon method where photoelectrons cannot be counted: the likelihood of the trace's slices.

Given an event's charge, the shares of it in the slices are taken to be nearly Gaussian, about a mean for
each class. Their covariance starts as shot noise plus the measured electronic noise, and the training events
add what that leaves out, such as the jitter of the edge. The score is then linear in the trace, as the
likelihood ratio of counted photoelectrons is.
"""

from dataclasses import dataclass, fields
from itertools import product
from typing import Self

import numpy as np

from naipsd.discriminants.products import product_by_row
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import has_both_classes
from naipsd.pulses.containers import Pulses, Slicing

_MOST_NODES, _EVENTS_PER_NODE = 7, 300
_MODEL_EVENTS_PER_SLICE = 2  # the modelled covariance counts as so many training events
_CLEAR_EXCESS, _CLEAR_NOISE_SHARE = 1.2, 0.02  # what a threshold adds to shot noise, and leaves of the other
_TAIL_FREEDOM = 10.0  # Student's t, so that an afterpulse decides neither a template nor a score
# The evidence picks among these: how many slices the templates' ratio takes to change, how alike the ratios
# at the lowest and highest energy are, and the ratio's variance.
_LENGTHS, _ALIKE, _VARIANCES = (2.0, 6.0, np.inf), (0.5, 0.97), np.geomspace(1e-5, 30, 40)
_KINDS_ALIKE = 0.9  # the ratios of the plain and the clear slices


def _shares(pulses: Pulses, least_charge: float) -> np.ndarray:
    assert pulses.slicing
    light = pulses.photons.count.reshape(len(pulses), 2 * (len(pulses.slicing.edges_ns) - 1))
    return light / np.maximum(pulses.charge_pe, least_charge)[:, None]


def _hats(energy_kev: np.ndarray, nodes_kev: np.ndarray) -> np.ndarray:
    """(events, nodes): linear interpolation in the logarithm of energy, level outside the nodes."""
    place = np.log(np.maximum(energy_kev, nodes_kev[0]))
    return np.stack([np.interp(place, np.log(nodes_kev), hat) for hat in np.eye(len(nodes_kev))], axis=1)


def _modelled_covariance(slicing: Slicing, mean: np.ndarray, charge: float) -> np.ndarray:
    """Of the plain slices and then the clear ones, which share the shot noise of the light that both hold."""
    widths_ns = np.diff(slicing.edges_ns)
    plain, clear = slicing.grain * charge * np.abs(mean).reshape(2, -1)
    shared, noise = np.diag(np.minimum(plain, clear)), slicing.variance_per_ns * widths_ns
    of_plain = np.diag(plain + noise) + slicing.baseline_variance_per_ns2 * np.outer(widths_ns, widths_ns)
    of_clear = np.diag(_CLEAR_EXCESS * clear + _CLEAR_NOISE_SHARE * noise)
    return np.block([[of_plain, shared], [shared, of_clear]]) / charge**2


def _smoothed(
    differences: np.ndarray, covariances: np.ndarray, means: np.ndarray, times_ns: np.ndarray
) -> np.ndarray:
    """The posterior mean of the classes' difference, for a ratio of templates that is a Gaussian process."""
    nodes, slices = differences.shape
    light, times_ns = np.abs(means).mean(axis=0), np.tile(times_ns, 2)
    decays = times_ns.clip(0) / np.average(np.abs(times_ns), weights=light)
    decays = np.log1p(decays / 4) * 4  # a change of decay time is a straight line, until the light is gone
    kind, place = np.divmod(np.arange(slices), slices // 2)
    apart, nodes_apart = (np.subtract.outer(each, each) for each in (place, np.arange(nodes)))
    whiten = np.linalg.inv(np.linalg.cholesky(covariances))
    seen, scaled = np.einsum("nij,nj->ni", whiten, differences).ravel(), whiten * np.abs(means)[:, None]
    best, ratio = -np.inf, np.zeros(differences.shape)
    for length, alike in product(_LENGTHS, _ALIKE):
        in_time = np.exp(-0.5 * (apart / length) ** 2) + np.outer(decays, decays)
        in_time *= np.where(np.equal.outer(kind, kind), 1, _KINDS_ALIKE)
        in_energy = alike ** (np.abs(nodes_apart) / max(nodes - 1, 1))
        rows = scaled.reshape(-1, slices)
        strengths, directions = np.linalg.eigh(
            rows @ in_time @ rows.T * np.kron(in_energy, np.ones((slices, slices)))
        )
        along, widening = seen @ directions, 1 + _VARIANCES[:, None] * strengths.clip(0)
        log_evidence = -np.sum(along**2 / widening + np.log(widening), axis=1)
        if log_evidence.max() > best:
            best, chosen = log_evidence.max(), log_evidence.argmax()
            pull = (directions @ (along / widening[chosen])).reshape(nodes, slices)
            ratio = _VARIANCES[chosen] * in_energy @ np.einsum("nij,ni->nj", scaled, pull) @ in_time
    return ratio * np.abs(means)


@dataclass(frozen=True)
class TraceLikelihood:
    """Arrays are by energy node, and then by slice."""

    nodes_kev: np.ndarray
    edges_ns: np.ndarray
    least_charge: np.ndarray  # (1,): shares of less than this would be mostly noise
    means: np.ndarray  # midway between the classes
    differences: np.ndarray  # nuclear minus electron
    whitening: np.ndarray  # (nodes, slices, slices): a residual times this has unit covariance
    usual_distance: np.ndarray  # (1,): the typical square of such a residual, in training

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray) -> Self:
        assert pulses.slicing
        slicing, edges_ns = pulses.slicing, np.array(pulses.slicing.edges_ns)
        lit = (pulses.energy_kev > 0) & (pulses.charge_pe > 0)
        pulses, labels, slices = pulses[lit], labels[lit], 2 * (len(edges_ns) - 1)
        if not has_both_classes(labels):
            one, level = np.ones(1), np.zeros((1, slices))
            return cls(one, edges_ns, one, level, level, np.eye(slices)[None], one)
        count = np.clip(2 * np.bincount(labels == 1).min() // _EVENTS_PER_NODE, 1, _MOST_NODES)
        low_kev, high_kev = np.quantile(pulses.energy_kev, [0.02, 0.98] if count > 1 else [0.5, 0.5])
        nodes_kev = np.geomspace(low_kev, high_kev, count if high_kev > 1.01 * low_kev else 1)
        charges = nodes_kev * np.median(pulses.charge_pe / pulses.energy_kev)
        least_charge = float(np.quantile(pulses.charge_pe, 0.02)) / 2
        shares, hats = _shares(pulses, least_charge), _hats(pulses.energy_kev, nodes_kev)
        side = np.where(labels == 1, 0.5, -0.5)[:, None]
        design, nodes = np.hstack([hats, side * hats]), len(nodes_kev)
        # A node with few events leans on its neighbours, and one with a single class shows no difference.
        steps = np.diff(np.eye(nodes), axis=0)
        penalty = np.kron(np.diag([1.0, 0.0]), steps.T @ steps) + np.diag(np.repeat([1e-9, 1e-2], nodes))
        weights, model_events = np.ones(len(labels)), _MODEL_EVENTS_PER_SLICE * slices
        for _ in range(3):
            spread = np.linalg.inv((design.T * weights) @ design + penalty)
            fitted = spread @ (design.T * weights) @ shares
            residuals, means = shares - design @ fitted, fitted[:nodes]
            covariances = np.array(
                [
                    (
                        (residuals.T * (weights * hat)) @ residuals
                        + model_events * _modelled_covariance(slicing, mean, charge)
                    )
                    / (hat.sum() + model_events)
                    + np.outer(mean, mean)  # so that an error of the charge, which spectra bias, has no say
                    for hat, mean, charge in zip(hats.T, means, charges, strict=True)
                ]
            )
            whitening = np.linalg.inv(np.linalg.cholesky(covariances)).transpose(0, 2, 1)
            distance = sum(
                hat * np.sum((residuals @ own) ** 2, axis=1)
                for hat, own in zip(hats.T, whitening, strict=True)
            )
            weights = np.reciprocal(_TAIL_FREEDOM + distance)
            usual = 1 / weights.mean(keepdims=True) - _TAIL_FREEDOM
            weights /= weights.mean()
        errors = covariances * np.diag(spread)[nodes:, None, None]
        differences = _smoothed(fitted[nodes:], errors, means, (edges_ns[:-1] + edges_ns[1:]) / 2)
        return cls(nodes_kev, edges_ns, np.array([least_charge]), means, differences, whitening, usual)

    def score(self, pulses: Pulses) -> np.ndarray:
        """The logarithm of the nuclear likelihood over the electron one."""
        hats = _hats(pulses.energy_kev, self.nodes_kev)
        residuals = _shares(pulses, self.least_charge.item()) - product_by_row(hats, self.means)
        scores = np.zeros(len(pulses))
        for hat, difference, whitening in zip(hats.T, self.differences, self.whitening, strict=True):
            rows, direction = np.flatnonzero(hat), difference @ whitening
            white = product_by_row(residuals[rows], whitening)
            along = product_by_row(white, direction)
            across = product_by_row(white**2, np.ones(len(direction))) - along**2 / max(
                direction @ direction, 1e-300
            )
            scores[rows] += (
                hat[rows] * along * (_TAIL_FREEDOM + self.usual_distance) / (_TAIL_FREEDOM + across)
            )
        return scores

    @property
    def window_ns(self) -> float:
        return float(self.edges_ns[-1])

    def template(self, label: int, energy_kev: float, times_ns: np.ndarray) -> np.ndarray:
        """The share of the charge per ns, at these times after the arrival."""
        shares = _hats(np.array([energy_kev]), self.nodes_kev)[0] @ (
            self.means + (label - 0.5) * self.differences
        )
        return np.interp(
            times_ns,
            (self.edges_ns[:-1] + self.edges_ns[1:]) / 2,
            shares[: len(shares) // 2] / np.diff(self.edges_ns),
        )

    def save(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def load(cls, state: State) -> Self:
        return cls(*(np.asarray(state[field.name]) for field in fields(cls)))
