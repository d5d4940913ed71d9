"""A few small convolutional networks on each PMT's trace, averaged. Scoring needs only NumPy."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from naipsd.core.errors import InputError
from naipsd.discriminants.cnn.batches import Events
from naipsd.discriminants.cnn.linear_filter import LinearFilter
from naipsd.discriminants.cnn.network import Scaling, Weights, first_weights, log_odds
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.settings.cnn import Cnn
from naipsd.settings.methods import missing_extra

_LAYOUT = 2  # of the cells and layers that stored weights belong to
_PARTS = 6  # a network is validated on one part of its events, and trained on the others
_MOST_VALIDATING = 3000
_CHUNK_EVENTS = 128  # few enough for the layers to stay in the cache


def _cells_of(pulses: Pulses) -> np.ndarray:
    assert pulses.cells is not None, "the pulses must be prepared with_cells"
    return pulses.cells


def _weights_of(pulses: Pulses, nuclear: np.ndarray) -> np.ndarray:
    """Both classes get one spectrum and one total. The mean is one."""
    weights = EnergyMatching.fit(pulses.energy_kev, nuclear, pulses.log_gain).weights
    return weights / np.where(nuclear, 2 * nuclear.mean(), 2 * (~nuclear).mean())


def _at_most(events: int, nuclear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows, half of that number from each class at the most."""
    rows = [rng.permutation(np.flatnonzero(own))[: events // 2] for own in (nuclear, ~nuclear)]
    return np.sort(np.concatenate(rows))


def network_inputs(
    scaling: Scaling, linear: LinearFilter, cells: np.ndarray, energy_kev: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pulses, their energies from -1 to 1, and what the linear path makes of them."""
    departures, energy = scaling.departures(cells, energy_kev)
    return scaling.in_spreads(departures, energy), energy, linear(cells, departures, energy)


@dataclass(frozen=True)
class ConvolutionalNetwork:
    """One model for all energies; outside the range of its training it uses the nearest."""

    scaling: Scaling
    linear: LinearFilter
    networks: list[Weights]
    curves: list[np.ndarray]  # of each one's training, as `cnn_training.trained` gives them; not stored

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Cnn) -> Self:
        rng = np.random.default_rng(settings.seed)
        rows = _at_most(settings.max_events, np.asarray(labels) == 1, rng)
        pulses, nuclear = pulses[rows], np.asarray(labels)[rows] == 1
        if min(nuclear.sum(), (~nuclear).sum()) < _PARTS:  # it learns nothing, and scores zero
            scaling = Scaling.fit(_cells_of(pulses), pulses.energy_kev, np.ones(len(rows)))
            return cls(scaling, LinearFilter.silent(), [first_weights(settings.filters, rng)], [])
        if missing := missing_extra("cnn"):
            raise InputError(missing)
        from naipsd.discriminants.cnn.training import trained

        cells, weights = _cells_of(pulses), _weights_of(pulses, nuclear)
        scaling = Scaling.fit(cells, pulses.energy_kev, weights)
        linear = LinearFilter.fit(pulses, *scaling.departures(cells, pulses.energy_kev), nuclear, weights)
        events = Events(*network_inputs(scaling, linear, cells, pulses.energy_kev), nuclear, weights)
        # Dealt in order of class and energy, so that every part has both, and the same spectra.
        parts = max(_PARTS, len(rows) // _MOST_VALIDATING)
        part = np.argsort(np.lexsort([events.energy, nuclear])) % parts
        networks, curves = [], []
        for number in range(settings.networks):
            aside = part == number % parts
            start = first_weights(settings.filters, rng)
            network, curve = trained(start, events[~aside], events[aside], settings.max_steps, rng)
            networks.append(network)
            curves.append(curve)
        return cls(scaling, linear, networks, curves)

    def score(self, pulses: Pulses) -> np.ndarray:
        """The log-odds of a nuclear recoil, were both classes equally common at the event's energy."""
        return self.score_cells(_cells_of(pulses), pulses.energy_kev)

    def score_cells(self, cells: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
        pmts = self.scaling.mean.shape[1]
        if cells.shape[1] != pmts:
            raise InputError(
                f"the model's cnn was trained on {pmts} PMT{'s' * (pmts != 1)}, and this crystal has "
                f"{cells.shape[1]}; train a model on this crystal, or one without cnn"
            )
        scores = np.zeros(len(cells))
        for start in range(0, len(cells), _CHUNK_EVENTS):
            rows = slice(start, start + _CHUNK_EVENTS)
            inputs = network_inputs(self.scaling, self.linear, cells[rows], energy_kev[rows])
            for network in self.networks:
                scores[rows] += log_odds(np, network, *inputs)
        return scores / len(self.networks)

    def save(self) -> State:
        layers = {
            f"layer_{name}": np.stack([own[name] for own in self.networks]) for name in self.networks[0]
        }
        return {"layout": np.array([_LAYOUT]), **vars(self.scaling), **vars(self.linear), **layers}

    @classmethod
    def load(cls, state: State) -> Self:
        if np.asarray(state["layout"]).item() != _LAYOUT:
            raise InputError(
                "the model's cnn was stored by another version of naipsd; score with that, or train it again"
            )
        layers = {
            key.removeprefix("layer_"): np.asarray(state[key]) for key in state if key.startswith("layer_")
        }
        networks = [dict(zip(layers, own, strict=True)) for own in zip(*layers.values(), strict=True)]
        scaling, linear = (
            [np.asarray(state[field.name]) for field in fields(part)] for part in (Scaling, LinearFilter)
        )
        return cls(Scaling(*scaling), LinearFilter(*linear), networks, [])
