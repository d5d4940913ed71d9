"""The light of NaI:Tl, photoelectron by photoelectron, and what is true of it."""

from dataclasses import dataclass

import numpy as np

from naipsd.settings.simulation import SimulatedCrystal


@dataclass(frozen=True)
class Light:
    """Photoelectrons in no particular order, one array entry each."""

    event: np.ndarray
    pmt: np.ndarray
    time_ns: np.ndarray  # after the event's scintillation starts

    def __getitem__(self, chosen: np.ndarray) -> "Light":
        return Light(self.event[chosen], self.pmt[chosen], self.time_ns[chosen])

    def __add__(self, other: "Light") -> "Light":
        return Light(
            np.concatenate([self.event, other.event]),
            np.concatenate([self.pmt, other.pmt]),
            np.concatenate([self.time_ns, other.time_ns]),
        )


@dataclass(frozen=True)
class Shapes:
    """The pulse shape of each event."""

    rise_ns: np.ndarray
    fast_decay_ns: np.ndarray
    slow_decay_ns: np.ndarray
    slow_fraction: np.ndarray

    @classmethod
    def of(cls, energy_kev: np.ndarray, nuclear: np.ndarray | bool, settings: SimulatedCrystal) -> "Shapes":
        merge_kev = settings.shapes_merge_kev
        distinct = nuclear * (-np.expm1(-energy_kev / merge_kev) if merge_kev else np.ones(len(energy_kev)))
        limit = dict(settings.nuclear_shape)
        return cls(**{key: value + distinct * (limit[key] - value) for key, value in settings.electron_shape})

    def _decays(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        return (1 - self.slow_fraction, self.fast_decay_ns), (self.slow_fraction, self.slow_decay_ns)

    def density(self, event: np.ndarray, time_ns: np.ndarray) -> np.ndarray:
        rising = np.exp(-time_ns / self.rise_ns[event])
        fast, slow = (
            (share / (decay - self.rise_ns))[event] * (np.exp(-time_ns / decay[event]) - rising)
            for share, decay in self._decays()
        )
        return np.maximum(fast + slow, np.finfo(float).tiny)

    def emitted_by(self, time_ns: np.ndarray | float) -> np.ndarray:
        """The share of each event's light that has come out by this time."""
        rising = self.rise_ns * np.exp(-time_ns / self.rise_ns)
        fast, slow = (
            share * (decay * np.exp(-time_ns / decay) - rising) / (decay - self.rise_ns)
            for share, decay in self._decays()
        )
        return 1 - fast - slow


@dataclass(frozen=True)
class LightTruth:
    """What a perfect detector would know of the light within a window after each event's first photon."""

    light: Light
    first_ns: np.ndarray  # 0 without a photon
    photoelectrons: np.ndarray
    mean_time_ns: np.ndarray  # after the first photon, which counts too; 0 without a photon
    ideal_llr: np.ndarray


def scintillate(
    energy_kev: np.ndarray,
    nuclear: np.ndarray,
    settings: SimulatedCrystal,
    pmts: int,
    recorded_ns: float,
    rng: np.random.Generator,
) -> Light:
    """Energies are electron-equivalent: either class gives the same mean light within `recorded_ns`."""
    events = len(energy_kev)
    shapes = Shapes.of(energy_kev, nuclear, settings)
    mean = energy_kev * settings.light_yield_pe_per_kev / shapes.emitted_by(recorded_ns)
    counts = rng.poisson(mean * np.maximum(rng.normal(1, settings.light_spread, events), 0))
    event = np.repeat(np.arange(events), counts)
    slow = rng.random(len(event)) < shapes.slow_fraction[event]
    decay_ns = np.where(slow, shapes.slow_decay_ns[event], shapes.fast_decay_ns[event])
    time_ns = shapes.rise_ns[event] * rng.standard_exponential(len(event))
    time_ns += decay_ns * rng.standard_exponential(len(event))
    second_share = rng.normal(0.5, settings.sharing_spread, events) * (pmts - 1)
    return Light(event, (rng.random(len(event)) < second_share[event]).astype(np.int64), time_ns)


def light_truth(
    light: Light, energy_kev: np.ndarray, settings: SimulatedCrystal, recorded_ns: float
) -> LightTruth:
    events = len(energy_kev)
    first_ns = np.full(events, np.inf)
    np.minimum.at(first_ns, light.event, light.time_ns)
    first_ns[np.isinf(first_ns)] = 0.0
    end_ns = first_ns + recorded_ns
    light = light[light.time_ns < end_ns[light.event]]
    counts = np.bincount(light.event, minlength=events)
    delay_ns = np.bincount(light.event, light.time_ns - first_ns[light.event], events)

    def log_likelihood(nuclear: bool) -> np.ndarray:
        shapes = Shapes.of(energy_kev, nuclear, settings)
        of_times = np.bincount(light.event, np.log(shapes.density(light.event, light.time_ns)), events)
        return of_times - counts * np.log(shapes.emitted_by(end_ns))

    ideal_llr = log_likelihood(True) - log_likelihood(False)
    return LightTruth(light, first_ns, counts, delay_ns / np.maximum(counts, 1), ideal_llr)
