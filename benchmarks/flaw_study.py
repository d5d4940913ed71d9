"""How far below the ceiling the photon method stays, flaw by flaw: flaw_study.py [CASE ...]"""

import sys
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from method_study import EDGES_KEV, FOLDS, mean_auc, true_photon_scores

from naipsd.calibration.photoelectron.response import measure_response
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.evaluation.crossfit import fit_folds, score_folds
from naipsd.pulses.preparation import Preparation
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.further_methods import Photon
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

EVENTS = 20_000
SOURCE_LINES_KEV = (31.0, 59.5, 81.0)
EVENTS_PER_LINE = 1000
DIGITISER = Digitiser(pretrigger_ns=160)

CRYSTAL = {
    "light_yield_pe_per_kev": 2.8,
    "photoelectron_height_adc": [17, 21],
    "gain_spread": 0.4,
    "noise_adc": 0.7,
}
RESPONSE = {
    "undershoot_fraction": 0.25,
    "undershoot_ns": 8,
    "reflection_fraction": 0.12,
    "coupling_ns": 15_000,
}
NOISE = {"correlated_noise_adc": 1.15, "correlation_ns": 5, "pickup_adc": 1.1, "pickup_mhz": 31}
STRAY_LIGHT = {
    "afterglow_hz": [130_000],
    "afterpulses": {"probability": 0.02, "delays_ns": [500, 1200], "photoelectrons": 3.5},
}
CASES: dict[str, dict[str, Any]] = {
    "clean": {},
    "response": {"electronics": RESPONSE},
    "noise": {"electronics": NOISE},
    "stray": STRAY_LIGHT,
    "all": STRAY_LIGHT | {"electronics": RESPONSE | NOISE},
    "slow": {
        "light_yield_pe_per_kev": 5,
        "photoelectron_height_adc": [30, 24],
        "gain_spread": 0.3,
        "noise_adc": 1.5,
        "afterglow_hz": [60_000],
        "afterpulses": {"probability": 0.01, "delays_ns": [350, 900], "photoelectrons": 6},
        "electronics": {
            "undershoot_fraction": 0.3,
            "undershoot_ns": 60,
            "reflection_fraction": 0.25,
            "reflection_ns": 75,
            "coupling_ns": 5000,
            "correlated_noise_adc": 1.5,
            "correlation_ns": 40,
            "pickup_adc": 3,
            "pickup_mhz": 12,
        },
    },
    "fast": {
        "light_yield_pe_per_kev": 2,
        "photoelectron_height_adc": [25, 25],
        "gain_spread": 0.35,
        "noise_adc": 1.5,
        "afterglow_hz": [200_000],
        "afterpulses": {"probability": 0.03, "delays_ns": [700], "photoelectrons": 2.5},
        "electronics": {
            "reflection_fraction": -0.2,
            "reflection_ns": 22,
            "correlated_noise_adc": 1,
            "correlation_ns": 3,
            "pickup_adc": 3,
            "pickup_mhz": 95,
        },
    },
}


def calibrated(crystal: SimulatedCrystal) -> CrystalResponse:
    energy_kev = np.repeat(SOURCE_LINES_KEV, EVENTS_PER_LINE)
    sources = simulate_crystal(energy_kev, np.zeros(len(energy_kev), int), crystal, 3, digitiser=DIGITISER)
    pmts = {"PMT1": CrystalPmt(channel=0), "PMT2": CrystalPmt(channel=1)}
    response, _ = measure_response(sources.traces, pmts, DIGITISER)
    return response


def gaps_to_the_ceiling(crystal: SimulatedCrystal) -> list[float]:
    """With the short filter, with the filter that calibration chose, and with the true photons.

    The energies and the rate of afterglow are the true ones.
    """
    rng = np.random.default_rng(1)
    labels = rng.integers(2, size=EVENTS)
    folds = rng.integers(FOLDS, size=EVENTS)
    energy_kev = rng.uniform(EDGES_KEV[0], EDGES_KEV[-1], EVENTS)
    bins = [np.flatnonzero((energy_kev >= low) & (energy_kev < high)) for low, high in pairwise(EDGES_KEV)]
    sample = simulate_crystal(energy_kev, labels, crystal, 2, digitiser=DIGITISER)
    traces = replace(sample.traces, afterglow_hz=np.full((EVENTS, 2), crystal.afterglow_hz[0]))

    chosen = calibrated(crystal)
    short = replace(chosen, pmts=tuple(replace(pmt, distortion=None) for pmt in chosen.pmts))
    scores = []
    for response in (short, chosen):
        preparation = Preparation(response, sample.kev_per_pe, Integration(), Waveforms())
        pulses = replace(preparation.pulses(traces, with_waveforms=False), energy_kev=energy_kev)
        models = fit_folds(PhotonLikelihood, pulses, labels, folds, FOLDS, Photon(), nested=False)
        scores.append(score_folds(models, pulses, folds, FOLDS).held_out)
    without_afterglow = replace(pulses, afterglow_hz=np.zeros(0))
    scores.append(true_photon_scores(without_afterglow, sample.photons, labels, folds))
    ceiling = mean_auc(sample.ideal_llr, labels, bins).value
    return [ceiling - mean_auc(values, labels, bins).value for values in scores]


def main(cases: list[str]) -> None:
    if not set(cases) <= set(CASES):
        sys.exit(f"the cases are {', '.join(CASES)}")
    print("Simulated. The ceiling less the held-out AUC of the photon method, averaged over bins.\n")
    print("| Case | Short filter | Chosen filter | True photons |\n|---|---|---|---|")
    for case in cases or CASES:
        gaps = gaps_to_the_ceiling(SimulatedCrystal(**CRYSTAL | CASES[case]))
        print(f"| {case} | {' | '.join(f'{gap:.3f}' for gap in gaps)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
