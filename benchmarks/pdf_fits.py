"""Both PDF fits beside a loop of scipy's curve_fit, on the histograms that the LLR fits to simulated pulses.

The peer has the same weights and the first of our three starts, whose time all counts. It runs MINPACK,
curve_fit's fastest method, on functions from scipy.special; signs are dropped from the widths, as bounds
would force a slower method.
"""

import warnings

import numpy as np
from harness import Comparison, best_time
from scipy.optimize import OptimizeWarning, curve_fit
from scipy.special import log_ndtr, voigt_profile

from naipsd.discriminants.llr.amplitude_histograms import AmplitudeHistograms
from naipsd.discriminants.llr.shape_fits import EMG, VOIGT, fit_shape, starting_values
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.paper_methods import Llr
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

# Energy range in keV, and the paper's numbers of nuclear and electron recoils there.
BINS = ((2, 5, 1255, 401), (15, 20, 945, 731), (35, 40, 356, 972))


def emg(x: np.ndarray, area: float, centre: float, width: float, tail: float) -> np.ndarray:
    z = (x - centre) / abs(width)
    ratio = abs(width / tail)
    return area / abs(tail) * np.exp(ratio * (ratio / 2 - z) + log_ndtr(z - ratio))


def voigt(x: np.ndarray, area: float, centre: float, width: float, tail: float) -> np.ndarray:
    return area * voigt_profile(x - centre, abs(width), abs(tail))


def histograms(seed: int = 1) -> np.ndarray:
    rng = np.random.default_rng(seed)
    settings = Llr()
    counts = []
    for low_kev, high_kev, n_nr, n_er in BINS:
        labels = np.repeat([1, 0], [n_nr, n_er])
        sample = simulate_crystal(
            rng.uniform(low_kev, high_kev, len(labels)), labels, SimulatedCrystal(), seed
        )
        measured = measure(sample.traces, sample.response, Integration())
        pulses = prepare(sample.traces, measured, sample.response, Waveforms(), 1.0, with_photons=False)
        made = AmplitudeHistograms.of(
            pulses.waveforms, labels, np.arange(len(labels)), settings.histogram_bins, settings.min_entries
        )
        counts.extend(made.counts)
    return np.concatenate(counts).astype(float)


def peer_chi2(shape: int, counts: np.ndarray) -> np.ndarray:
    """Infinite where curve_fit gives up."""
    function = emg if shape == EMG else voigt
    centres = np.arange(counts.shape[1]) + 0.5
    chi2 = np.full(len(counts), np.inf)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", OptimizeWarning)
        for row, (count, start) in enumerate(zip(counts, starting_values(shape, counts)[0], strict=True)):
            sigma = np.sqrt(np.maximum(count, 1))
            try:
                best, _ = curve_fit(function, centres, count, [count.sum(), *start], sigma)
            except RuntimeError:
                continue
            chi2[row] = (((function(centres, *best) - count) / sigma) ** 2).sum()
    return chi2


def run() -> list[Comparison]:
    counts = histograms()
    our_s, ours = best_time(lambda: np.array([fit_shape(shape, counts)[1] for shape in (EMG, VOIGT)]))
    peer_s, theirs = best_time(lambda: np.array([peer_chi2(shape, counts) for shape in (EMG, VOIGT)]), 1)
    finished = np.isfinite(theirs)
    as_good = np.mean(ours[finished] <= 1.01 * theirs[finished])
    if as_good < 0.99:
        raise AssertionError(f"chi-squared is at most 1% above the peer's in only {as_good:.2%} of fits")
    return [
        Comparison(
            work="Both PDF fits for every time bin",
            peer="scipy curve_fit",
            unit="fits/s",
            our_rate=ours.size / our_s,
            peer_rate=ours.size / peer_s,
            target_ratio=20,
            agreement=f"chi-squared at most 1% worse in {as_good:.2%} of the {finished.sum()} fits that the "
            f"peer finished; it gave up on {(~finished).sum()}",
        )
    ]
