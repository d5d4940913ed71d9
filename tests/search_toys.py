"""Toy searches from photoelectron times, which share no code with the simulator or the discriminants."""

from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from naipsd.core.table import join, take
from naipsd.model.fitting import Templates
from naipsd.model.scoring import ModelBin
from naipsd.search.decay_time import RunState

WINDOW_NS = 1800.0
SLOW_NS = 1500.0
ELECTRON, NUCLEAR, SURFACE = range(3)
FAST_NS = np.array([250.0, 200.0, 125.0])
SLOW_FRACTION = np.array([0.15, 0.10, 0.10])
EDGES_KEV = (1, 2, 3, 5, 8)
TOP_KEV = 14
PE_PER_KEV = 11.0
KEPT = 0.96


@dataclass(frozen=True)
class Detector:
    """Factors on those of the tagged runs. `energy` is what stays of a change of gain or light."""

    decay_time: float = 1.0
    light: float = 1.0
    energy: float = 1.0
    afterglow_hz: float = 0.0


def _log_density(time_ns, kind):
    def part(decay_ns):
        return np.exp(-time_ns / decay_ns) / decay_ns, -np.expm1(-WINDOW_NS / decay_ns)

    weights = (1 - SLOW_FRACTION[kind], SLOW_FRACTION[kind])
    densities, areas = zip(part(FAST_NS[kind]), part(SLOW_NS), strict=True)
    return np.log((weights[0] * densities[0] + weights[1] * densities[1]) / np.dot(weights, areas))


def events(rng, kinds, detector=None, top_kev=TOP_KEV):
    """With a flat spectrum. The filter rejects 4% of them, whatever their shape."""
    detector = detector or Detector()
    count = len(kinds)
    mean_pe = rng.uniform(0.7, top_kev, count) * PE_PER_KEV * detector.light
    event = np.repeat(np.arange(count), rng.poisson(mean_pe) + 1)
    is_slow = rng.random(len(event)) < SLOW_FRACTION[kinds[event]]
    time_ns = detector.decay_time * rng.exponential(np.where(is_slow, SLOW_NS, FAST_NS[kinds[event]]))
    energy_kev = np.bincount(event) / (PE_PER_KEV * detector.light) * detector.energy
    glowing = np.repeat(np.arange(count), rng.poisson(detector.afterglow_hz * 1e-9 * WINDOW_NS, count))
    event = np.append(event, glowing)
    time_ns = np.append(time_ns, rng.uniform(0, WINDOW_NS, len(glowing)))
    event = event[time_ns < WINDOW_NS]
    time_ns = time_ns[time_ns < WINDOW_NS]
    grid_ns = np.arange(WINDOW_NS)
    log_ratio = (_log_density(grid_ns, NUCLEAR) - _log_density(grid_ns, ELECTRON))[time_ns.astype(int)]
    mean_time_ns = (np.bincount(event, time_ns, count) + 1) / np.bincount(event, minlength=count).clip(1)
    noise_score = rng.lognormal(-0.7, 0.4, count)
    return {
        "label": kinds,
        "weight": np.ones(count),
        "energy_kev": energy_kev,
        "lnmt": np.log(mean_time_ns),
        "photon": np.bincount(event, log_ratio, count),
        "noise_score": noise_score,
        "scintillation": noise_score < 1,
    }


def within(table, low_kev, high_kev):
    return take(table, (table["energy_kev"] >= low_kev) & (table["energy_kev"] < high_kev))


def trained(rng, per_class=5000, detector=None, control=True):
    """As much of a model as its templates need."""
    tagged = events(rng, np.repeat([ELECTRON, NUCLEAR], per_class), detector)
    bins = [ModelBin(*edges, {}, {}, within(tagged, *edges)) for edges in pairwise(EDGES_KEV)]
    above = within(take(tagged, tagged["label"] == ELECTRON), EDGES_KEV[-1], TOP_KEV - 1)
    return SimpleNamespace(
        bins=bins,
        control_bins=[ModelBin(EDGES_KEV[-1], TOP_KEV - 1, {}, {}, above)] if control else [],
        waveforms=SimpleNamespace(window_ns=WINDOW_NS),
        kev_per_pe=1 / PE_PER_KEV,
        nuclear_sign={"lnmt": -1, "photon": 1}.get,
    )


def search_run(rng, count, detector=None, nuclear=0.0, surface=0.0):
    kinds = rng.choice(3, rng.poisson(count), p=[1 - nuclear - surface, nuclear, surface])
    return events(rng, kinds, detector)


def fitted(model, run, state=None, method="photon"):
    templates = Templates(model, ["lnmt", "photon"])
    histograms = {name: cells.count(run) for name, cells in templates.cells.items()}
    return templates.fit(method, histograms, state or RunState())


def true_nuclear(run):
    """The kept nuclear recoils in each bin."""
    kept = take(run, run["scintillation"] & (run["label"] == NUCLEAR))
    return np.histogram(kept["energy_kev"], EDGES_KEV)[0]


def drifting_search(rng, runs=8, count=500, nuclear=0.0):
    """Its runs together, and their state. The decay time, the light and the gain all drift."""
    season = np.sin(rng.uniform(0, 2 * np.pi) + np.linspace(0, 4, runs))
    decay_time = 1 + rng.uniform(-0.04, 0.04) + 0.02 * season
    light = np.linspace(1, rng.uniform(0.85, 1), runs)
    energy = 1 + 0.015 * season
    detectors = map(Detector, decay_time, light, energy)
    together = join([search_run(rng, count, detector, nuclear) for detector in detectors])
    return together, RunState(log_light=np.log(light).mean())
