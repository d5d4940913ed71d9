"""What happens in each event of a run, before any of it is detected."""

from dataclasses import dataclass, fields, replace

import numpy as np

from naipsd.selection.kinematics import gamma_flight_ns
from naipsd.settings.setup import Beam, Tagger
from naipsd.settings.simulation import Simulation
from naipsd.simulation.neutrons import Scatters, scatter_neutrons
from naipsd.simulation.noise import NOISE_KINDS
from naipsd.simulation.spectra import background_light_kev, prompt_light_kev, source_light_kev
from naipsd.simulation.taggers import gamma_light_kev, neutron_light_kev

NO_TAGGER = -1

# The numbers below are choices.
# A tagger's part of the neutrons goes as exp(this * cos(angle)), for a falling spectrum like the paper's.
_FORWARD_PREFERENCE = 0.9
_GAMMA_DEPTH_MM = 150.0  # a gamma ray interacts anywhere along the tagger
_COSMIC_FRACTION = 0.02  # of the diagonal events; they saturate the PMTs
_COSMIC_KEV = (4000.0, 15000.0)
_UNRELATED_WINDOW_NS = 500.0
_UNRELATED_NEUTRON_FRACTION = 0.3
_MIN_FLASH_PE = 2
_MEAN_FURTHER_FLASH_PE = 12.0
_START_SPREAD_NS = 100  # without a beam, this unlocks the light from the clock's ticks


@dataclass(frozen=True)
class Events:
    """Times count from when the event's bunch is at the target, without the cables."""

    kind: np.ndarray
    light_kev: np.ndarray
    crystal_ns: np.ndarray
    tagger: np.ndarray  # its index among the taggers, or NO_TAGGER
    tagger_ns: np.ndarray
    tagger_light_kev: np.ndarray
    tagger_neutron: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        return Events(*(getattr(self, column.name)[rows] for column in fields(self)))


def _crystal_only(kind: np.ndarray, light_kev: np.ndarray, rng: np.random.Generator) -> Events:
    count = len(kind)
    return Events(
        kind=kind,
        light_kev=light_kev,
        crystal_ns=rng.uniform(0, _START_SPREAD_NS, count),
        tagger=np.full(count, NO_TAGGER),
        tagger_ns=np.zeros(count),
        tagger_light_kev=np.zeros(count),
        tagger_neutron=np.zeros(count, bool),
    )


def source_events(source: str, count: int, rng: np.random.Generator) -> Events:
    """Draw the events of a calibration run."""
    return _crystal_only(np.full(count, "source"), source_light_kev(source, count, rng), rng)


def recoil_events(
    nuclear_fraction: float, noise_fraction: float, count: int, settings: Simulation, rng: np.random.Generator
) -> Events:
    """Draw the events of a run with neither a tagger nor a source's lines. Recoils have a flat spectrum."""
    kind = np.where(rng.random(count) < nuclear_fraction, "elastic", "gamma")
    light_kev = rng.uniform(*settings.crystal_energy_kev, count)
    if noise_fraction:
        is_noise = rng.random(count) < noise_fraction
        noise_pe = rng.gamma(2, settings.noise_photoelectrons / 2, count)
        kind = np.where(is_noise, rng.choice(NOISE_KINDS, count), kind)
        light_kev = np.where(is_noise, noise_pe / settings.crystal.light_yield_pe_per_kev, light_kev)
    return _crystal_only(kind, light_kev, rng)


def untagged_events(count: int, settings: Simulation, rng: np.random.Generator) -> Events:
    """Draw the events of a search: recoils and noise, with backgrounds in place of some of the recoils."""
    noise_fraction = settings.untagged_noise_fraction
    events = recoil_events(settings.untagged_nuclear_fraction, noise_fraction, count, settings, rng)
    fractions = settings.background_fractions
    if not any(fractions.values()):
        return events

    # The fractions are of all events, but only those that are not noise are replaced.
    lot = rng.uniform(0, 1 - noise_fraction, count)
    background = np.array([*fractions, ""])[np.searchsorted(np.cumsum(list(fractions.values())), lot)]
    background[np.isin(events.kind, NOISE_KINDS)] = ""
    kind = np.select([background == "", background == "surface"], [events.kind, "surface"], default="gamma")
    light_kev = np.select(
        [background == "line", background == "continuum"],
        [settings.line_kev, rng.uniform(*settings.continuum_kev, count)],
        default=events.light_kev,
    )
    return replace(events, kind=kind, light_kev=light_kev)


def _draw_kinds(count: int, settings: Simulation, rng: np.random.Generator) -> np.ndarray:
    mix = dict(settings.mix)
    weights = np.array(list(mix.values()))
    return rng.choice(list(mix), count, p=weights / weights.sum())


def _draw_taggers(kind: np.ndarray, angles_deg: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Elastic scatters favour the forward taggers. All other kinds reach every tagger alike."""
    weights = np.exp(_FORWARD_PREFERENCE * np.cos(np.radians(angles_deg)))
    forward = rng.choice(len(angles_deg), len(kind), p=weights / weights.sum())
    isotropic = rng.integers(len(angles_deg), size=len(kind))
    return np.where(kind == "elastic", forward, isotropic)


def _is_scattered_neutron(kind: np.ndarray) -> np.ndarray:
    return (kind == "elastic") | (kind == "inelastic")


def _crystal_light_kev(
    kind: np.ndarray, scatters: Scatters, pe_per_kev: float, rng: np.random.Generator
) -> np.ndarray:
    count = len(kind)
    is_cosmic = (kind == "diagonal") & (rng.random(count) < _COSMIC_FRACTION)
    flash_kev = (_MIN_FLASH_PE + rng.exponential(_MEAN_FURTHER_FLASH_PE, count)) / pe_per_kev
    prompt_kev = prompt_light_kev(count, rng)
    cosmic_kev = rng.uniform(*_COSMIC_KEV, count)
    return np.select(
        [_is_scattered_neutron(kind), kind == "gamma", kind == "noise", is_cosmic],
        [scatters.light_kev, prompt_kev, flash_kev, cosmic_kev],
        default=background_light_kev(count, rng),
    )


def beam_events(
    count: int, settings: Simulation, beam: Beam, taggers: list[Tagger], rng: np.random.Generator
) -> Events:
    """Draw the events of a beam run.

    Each quantity is drawn for every kind of event, and an event keeps that of its kind. This is simple, and
    costs little beside the traces.
    """
    kind = _draw_kinds(count, settings, rng)
    is_scattered = _is_scattered_neutron(kind)
    is_unrelated = (kind == "noise") | (kind == "accidental")  # the tagger saw another particle

    angles_deg = np.array([each.angle_deg for each in taggers])
    distances_mm = np.array([each.distance_mm for each in taggers])
    tagger = _draw_taggers(kind, angles_deg, rng)
    scatters = scatter_neutrons(beam, angles_deg[tagger], distances_mm[tagger], kind == "inelastic", rng)
    light_kev = _crystal_light_kev(kind, scatters, settings.crystal.light_yield_pe_per_kev, rng)

    crystal_ns = np.select(
        [is_scattered, kind == "gamma"],
        [scatters.crystal_ns, gamma_flight_ns(beam.target_distance_mm)],
        default=rng.uniform(0, beam.period_ns, count),
    )
    unrelated_ns = crystal_ns + rng.uniform(-_UNRELATED_WINDOW_NS, _UNRELATED_WINDOW_NS, count)
    gamma_ns = crystal_ns + gamma_flight_ns(distances_mm[tagger] + rng.uniform(0, _GAMMA_DEPTH_MM, count))
    tagger_ns = np.select([is_scattered, is_unrelated], [scatters.tagger_ns, unrelated_ns], default=gamma_ns)
    in_bunch_ns = rng.normal(0, settings.bunch_sigma_ns, count)

    is_unrelated_neutron = is_unrelated & (rng.random(count) < _UNRELATED_NEUTRON_FRACTION)
    tagger_neutron = is_scattered | is_unrelated_neutron
    neutron_kev = neutron_light_kev(scatters.outgoing_mev, settings.taggers.threshold_kev, rng)
    gamma_kev = gamma_light_kev(count, settings.taggers.threshold_kev, rng)
    return Events(
        kind=kind,
        light_kev=light_kev,
        crystal_ns=crystal_ns + in_bunch_ns,
        tagger=tagger,
        tagger_ns=tagger_ns + in_bunch_ns,
        tagger_light_kev=np.where(tagger_neutron, neutron_kev, gamma_kev),
        tagger_neutron=tagger_neutron,
    )
