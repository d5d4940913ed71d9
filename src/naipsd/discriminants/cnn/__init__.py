"""A few small convolutional networks on each PMT's trace, averaged. Scoring needs only NumPy."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from naipsd.core.errors import InputError
from naipsd.discriminants.cnn.batches import Events
from naipsd.discriminants.cnn.linear_filter import LinearFilter
from naipsd.discriminants.cnn.network import Weights, first_weights, log_odds
from naipsd.discriminants.cnn.scaling import Scaling
from naipsd.discriminants.matching import EnergyMatching
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.settings.cnn import Cnn
from naipsd.settings.methods import missing_extra

_LAYOUT = 2  # of the cells and layers that stored weights belong to

# The rest are choices.
_FEWEST_PARTS = 6  # a network is validated on one part of its events, and trained on the others
_PART_EVENTS = 3000  # with many events there are more parts, of about this size
_CHUNK_EVENTS = 128  # few enough for the layers to stay in the cache


def _cells_of(pulses: Pulses) -> np.ndarray:
    assert pulses.cells is not None, "the pulses must be prepared with_cells"
    return pulses.cells


def _event_weights(pulses: Pulses, nuclear: np.ndarray) -> np.ndarray:
    """Both classes get one spectrum and one total. The mean is one."""
    weights = EnergyMatching.fit(pulses.energy_kev, nuclear, pulses.log_gain).weights
    class_fraction = np.where(nuclear, nuclear.mean(), (~nuclear).mean())
    return weights / (2 * class_fraction)


def _sample_rows(max_events: int, nuclear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random rows, with at most half of `max_events` from each class."""
    nuclear_rows = rng.permutation(np.flatnonzero(nuclear))[: max_events // 2]
    electron_rows = rng.permutation(np.flatnonzero(~nuclear))[: max_events // 2]
    return np.sort(np.concatenate([nuclear_rows, electron_rows]))


def network_inputs(
    scaling: Scaling, linear: LinearFilter, cells: np.ndarray, energy_kev: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standardised residuals, the scaled energies, and the linear filter's scores."""
    residuals, scaled_energy = scaling.residuals(cells, energy_kev)
    linear_score = linear(cells, residuals, scaled_energy)
    return scaling.standardised(residuals, scaled_energy), scaled_energy, linear_score


def _train_ensemble(
    events: Events, settings: Cnn, rng: np.random.Generator
) -> tuple[list[Weights], list[np.ndarray]]:
    """The networks and their learning curves. Each is validated on another part of the events."""
    from naipsd.discriminants.cnn.training import train_network

    # The parts are stratified: dealt in order of class and energy, so that all have the same spectra.
    parts = max(_FEWEST_PARTS, len(events.nuclear) // _PART_EVENTS)
    rank = np.argsort(np.lexsort([events.scaled_energy, events.nuclear]))
    networks = []
    curves = []
    for number in range(settings.networks):
        validates = rank % parts == number % parts
        start = first_weights(settings.filters, rng)
        network, curve = train_network(start, events[~validates], events[validates], settings.max_steps, rng)
        networks.append(network)
        curves.append(curve)
    return networks, curves


@dataclass(frozen=True)
class ConvolutionalNetwork:
    """One model for all energies; outside the range of its training it uses the nearest."""

    scaling: Scaling
    linear: LinearFilter
    networks: list[Weights]
    curves: list[np.ndarray]  # each network's learning curve, as `train_network` gives it; not stored

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Cnn) -> Self:
        """With too few events of a class it learns nothing, and scores zero."""
        rng = np.random.default_rng(settings.seed)
        nuclear = np.asarray(labels) == 1
        rows = _sample_rows(settings.max_events, nuclear, rng)
        pulses = pulses[rows]
        nuclear = nuclear[rows]
        if min(nuclear.sum(), (~nuclear).sum()) < _FEWEST_PARTS:
            scaling = Scaling.fit(_cells_of(pulses), pulses.energy_kev, np.ones(len(rows)))
            return cls(scaling, LinearFilter.untrained(), [first_weights(settings.filters, rng)], [])
        if missing := missing_extra("cnn"):
            raise InputError(missing)

        cells = _cells_of(pulses)
        weights = _event_weights(pulses, nuclear)
        scaling = Scaling.fit(cells, pulses.energy_kev, weights)
        linear = LinearFilter.fit(pulses, *scaling.residuals(cells, pulses.energy_kev), nuclear, weights)
        events = Events(*network_inputs(scaling, linear, cells, pulses.energy_kev), nuclear, weights)
        networks, curves = _train_ensemble(events, settings, rng)
        return cls(scaling, linear, networks, curves)

    def score(self, pulses: Pulses) -> np.ndarray:
        """The log-odds of a nuclear recoil, were both classes equally common at the event's energy."""
        return self.score_cells(_cells_of(pulses), pulses.energy_kev)

    def score_cells(self, cells: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
        """As `score`, for cells that are (events, PMTs, sums, cells)."""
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
        state: State = {"layout": np.array([_LAYOUT]), **vars(self.scaling), **vars(self.linear)}
        for name in self.networks[0]:
            state[f"layer_{name}"] = np.stack([network[name] for network in self.networks])
        return state

    @classmethod
    def load(cls, state: State) -> Self:
        if np.asarray(state["layout"]).item() != _LAYOUT:
            raise InputError(
                "the model's cnn was stored by another version of naipsd; score with that, or train it again"
            )
        scaling = Scaling(*(np.asarray(state[field.name]) for field in fields(Scaling)))
        linear = LinearFilter(*(np.asarray(state[field.name]) for field in fields(LinearFilter)))
        networks: list[Weights] = [{} for _ in state["layer_first"]]
        for key, stacked in state.items():
            if key.startswith("layer_"):
                for network, values in zip(networks, np.asarray(stacked), strict=True):
                    network[key.removeprefix("layer_")] = values
        return cls(scaling, linear, networks, [])
