"""What happens in each event of a run, before any of it is detected."""

from dataclasses import dataclass, fields

import numpy as np

from naipsd.selection.kinematics import gamma_flight_ns
from naipsd.settings.setup import Beam, Tagger
from naipsd.settings.simulation import Simulation
from naipsd.simulation.neutrons import scatter_neutrons
from naipsd.simulation.noise import NOISE_KINDS
from naipsd.simulation.spectra import background_light_kev, prompt_light_kev, source_light_kev
from naipsd.simulation.taggers import gamma_light_kev, neutron_light_kev

NO_TAGGER = -1
# Taggers share the neutrons as exp(this * cos(angle)), which gives a falling spectrum like the paper's.
_FORWARD_PREFERENCE = 0.9
_GAMMA_DEPTH_MM = 150.0
_COSMIC_SHARE, _COSMIC_KEV = 0.02, (4000.0, 15000.0)
_UNRELATED_WINDOW_NS = 500.0
_UNRELATED_NEUTRON_SHARE = 0.3
_FLASH_PHOTOELECTRONS = 12.0


@dataclass(frozen=True)
class Events:
    """Times count from when the event's bunch is at the target, without the cables."""

    kind: np.ndarray
    light_kev: np.ndarray
    crystal_ns: np.ndarray
    tagger: np.ndarray  # its place among the taggers, or NO_TAGGER
    tagger_ns: np.ndarray
    tagger_light_kev: np.ndarray
    tagger_neutron: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        return Events(*(getattr(self, column.name)[rows] for column in fields(self)))


def _crystal_only(kind: np.ndarray, light_kev: np.ndarray, rng: np.random.Generator) -> Events:
    count = len(kind)
    nothing = np.zeros(count)
    return Events(
        kind, light_kev, rng.uniform(0, 100, count), np.full(count, NO_TAGGER), nothing, nothing, nothing > 0
    )


def source_events(source: str, count: int, rng: np.random.Generator) -> Events:
    return _crystal_only(np.full(count, "source"), source_light_kev(source, count, rng), rng)


def recoil_events(
    nuclear_fraction: float, noise_fraction: float, count: int, settings: Simulation, rng: np.random.Generator
) -> Events:
    kind = np.where(rng.random(count) < nuclear_fraction, "elastic", "gamma")
    light_kev = rng.uniform(*settings.crystal_energy_kev, count)
    if noise_fraction:
        noise = rng.random(count) < noise_fraction
        photoelectrons = rng.gamma(2, settings.noise_photoelectrons / 2, count)
        kind = np.where(noise, rng.choice(NOISE_KINDS, count), kind)
        light_kev = np.where(noise, photoelectrons / settings.crystal.light_yield_pe_per_kev, light_kev)
    return _crystal_only(kind, light_kev, rng)


def beam_events(
    count: int, settings: Simulation, beam: Beam, taggers: list[Tagger], rng: np.random.Generator
) -> Events:
    """Every kind is drawn for every event, and each event keeps its own; this costs little beside traces."""
    weights = np.array([weight for _, weight in settings.mix])
    kind = rng.choice([name for name, _ in settings.mix], count, p=weights / weights.sum())
    neutron = (kind == "elastic") | (kind == "inelastic")
    prompt, diagonal, flash = kind == "gamma", kind == "diagonal", kind == "noise"
    unrelated = flash | (kind == "accidental")

    angles_deg = np.array([tagger.angle_deg for tagger in taggers])
    forward = np.exp(_FORWARD_PREFERENCE * np.cos(np.radians(angles_deg)))
    tagger = np.where(
        kind == "elastic",
        rng.choice(len(taggers), count, p=forward / forward.sum()),
        rng.integers(len(taggers), size=count),
    )
    distance_mm = np.array([each.distance_mm for each in taggers])[tagger]
    scatters = scatter_neutrons(beam, angles_deg[tagger], distance_mm, kind == "inelastic", rng)

    cosmic = diagonal & (rng.random(count) < _COSMIC_SHARE)
    flash_kev = (2 + rng.exponential(_FLASH_PHOTOELECTRONS, count)) / settings.crystal.light_yield_pe_per_kev
    light_kev = np.select(
        [neutron, prompt, flash, cosmic],
        [scatters.light_kev, prompt_light_kev(count, rng), flash_kev, rng.uniform(*_COSMIC_KEV, count)],
        background_light_kev(count, rng),
    )

    crystal_ns = np.select(
        [neutron, prompt],
        [scatters.crystal_ns, gamma_flight_ns(beam.target_distance_mm)],
        rng.uniform(0, beam.period_ns, count),
    )
    tagger_ns = np.select(
        [neutron, unrelated],
        [scatters.tagger_ns, crystal_ns + rng.uniform(-_UNRELATED_WINDOW_NS, _UNRELATED_WINDOW_NS, count)],
        crystal_ns + gamma_flight_ns(distance_mm + rng.uniform(0, _GAMMA_DEPTH_MM, count)),
    )
    in_bunch_ns = rng.normal(0, settings.bunch_sigma_ns, count)

    threshold_kev = settings.taggers.threshold_kev
    tagger_neutron = neutron | unrelated & (rng.random(count) < _UNRELATED_NEUTRON_SHARE)
    tagger_light_kev = np.where(
        tagger_neutron,
        neutron_light_kev(scatters.outgoing_mev, threshold_kev, rng),
        gamma_light_kev(count, threshold_kev, rng),
    )
    return Events(
        kind,
        light_kev,
        crystal_ns + in_bunch_ns,
        tagger,
        tagger_ns + in_bunch_ns,
        tagger_light_kev,
        tagger_neutron,
    )
