"""The light of NaI:Tl, photoelectron by photoelectron, and what is true of it.

docs/simulation.md has the equations.
"""

from dataclasses import dataclass

import numpy as np

from naipsd.settings.simulation import SimulatedCrystal


@dataclass(frozen=True)
class Light:
    """Photoelectrons in no particular order, one array entry each."""

    event: np.ndarray
    pmt: np.ndarray
    time_ns: np.ndarray  # after the event's scintillation starts

    def __getitem__(self, rows: np.ndarray) -> "Light":
        return Light(self.event[rows], self.pmt[rows], self.time_ns[rows])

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
        """Return each event's parameters, which lie between those of the two classes (equation 2)."""
        merge_kev = settings.shapes_merge_kev
        difference_fraction = -np.expm1(-energy_kev / merge_kev) if merge_kev else np.ones(len(energy_kev))
        nuclear_weight = nuclear * difference_fraction
        parameters = {}
        for name, electron_value in settings.electron_shape:
            nuclear_value = getattr(settings.nuclear_shape, name)
            parameters[name] = electron_value + nuclear_weight * (nuclear_value - electron_value)
        return cls(**parameters)

    def density(self, event: np.ndarray, time_ns: np.ndarray) -> np.ndarray:
        """Return the probability per ns of each photoelectron's time (equation 1)."""
        rise = np.exp(-time_ns / self.rise_ns[event])

        def component(fraction: np.ndarray, decay_ns: np.ndarray) -> np.ndarray:
            height = fraction / (decay_ns - self.rise_ns)
            return height[event] * (np.exp(-time_ns / decay_ns[event]) - rise)

        fast = component(1 - self.slow_fraction, self.fast_decay_ns)
        slow = component(self.slow_fraction, self.slow_decay_ns)
        return np.maximum(fast + slow, np.finfo(float).tiny)

    def emitted_by(self, time_ns: np.ndarray | float) -> np.ndarray:
        """Return the fraction of each event's light that is out by this time: the integral of `density`."""
        rise = self.rise_ns * np.exp(-time_ns / self.rise_ns)

        def still_to_come(fraction: np.ndarray, decay_ns: np.ndarray) -> np.ndarray:
            return fraction * (decay_ns * np.exp(-time_ns / decay_ns) - rise) / (decay_ns - self.rise_ns)

        fast = still_to_come(1 - self.slow_fraction, self.fast_decay_ns)
        slow = still_to_come(self.slow_fraction, self.slow_decay_ns)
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
    """Draw the photoelectrons of each event (equations 1 to 3).

    Energies are electron-equivalent: either class gives the same mean light within `recorded_ns`.
    """
    events = len(energy_kev)
    shapes = Shapes.of(energy_kev, nuclear, settings)
    mean_pe = energy_kev * settings.light_yield_pe_per_kev / shapes.emitted_by(recorded_ns)
    brightness = np.maximum(rng.normal(1, settings.light_spread, events), 0)
    event = np.repeat(np.arange(events), rng.poisson(mean_pe * brightness))
    count = len(event)

    # Equation 1 is the density of the sum of two exponential times.
    is_slow = rng.random(count) < shapes.slow_fraction[event]
    decay_ns = np.where(is_slow, shapes.slow_decay_ns[event], shapes.fast_decay_ns[event])
    time_ns = shapes.rise_ns[event] * rng.standard_exponential(count)
    time_ns += decay_ns * rng.standard_exponential(count)

    second_pmt_fraction = rng.normal(0.5, settings.sharing_spread, events) * (pmts - 1)  # 0 with one PMT
    in_second_pmt = rng.random(count) < second_pmt_fraction[event]
    return Light(event, in_second_pmt.astype(np.int64), time_ns)


def light_truth(
    light: Light, energy_kev: np.ndarray, settings: SimulatedCrystal, recorded_ns: float
) -> LightTruth:
    """Return the truth, with the log-likelihood ratio of the true pulse shapes (equation 4)."""
    events = len(energy_kev)
    first_ns = np.full(events, np.inf)
    np.minimum.at(first_ns, light.event, light.time_ns)
    first_ns[np.isinf(first_ns)] = 0.0
    end_ns = first_ns + recorded_ns
    light = light[light.time_ns < end_ns[light.event]]
    counts = np.bincount(light.event, minlength=events)
    total_delay_ns = np.bincount(light.event, light.time_ns - first_ns[light.event], events)
    mean_time_ns = total_delay_ns / np.maximum(counts, 1)

    def log_likelihood(nuclear: bool) -> np.ndarray:
        shapes = Shapes.of(energy_kev, nuclear, settings)
        of_times = np.bincount(light.event, np.log(shapes.density(light.event, light.time_ns)), events)
        return of_times - counts * np.log(shapes.emitted_by(end_ns))

    ideal_llr = log_likelihood(nuclear=True) - log_likelihood(nuclear=False)
    return LightTruth(light, first_ns, counts, mean_time_ns, ideal_llr)
