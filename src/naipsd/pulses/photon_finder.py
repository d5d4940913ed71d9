"""What the search for photoelectrons derives from a PMT's response: a filter, levels and counts."""

from dataclasses import dataclass
from math import factorial, lgamma

import numpy as np

from naipsd.pulses.response import PmtResponse

# In noise widths of the filtered trace: the mean photoelectron's height that sharpening must leave, the
# height that makes a peak, the level at which it ends, and the depth of a valley that divides it.
_KEPT_HEIGHT_SIGMA, _PEAK_SIGMA, _EDGE_SIGMA, _VALLEY_SIGMA = 12.0, 3.5, 0.5, 1.5
# The same three as shares of that height, since a pulse between samples leaves a ripple even without noise.
_PEAK_SHARE, _EDGE_SHARE, _VALLEY_SHARE = 0.15, 0.02, 0.08
_CHARGE_SIGMA = 5.5  # a peak with less charge, in noise widths of a sum over one pulse, is noise
# Where that would be more than this, it would lose many photoelectrons, and height has to reject the noise.
_HIGHEST_CHARGE_CUT_PE, _PEAK_ALONE_SIGMA = 0.4, 4.4
_NARROWEST_SAMPLES = 0.65  # a narrower Gaussian would change its look with the clock's phase
# In standard deviations of the Gaussian: photoelectrons closer than the first make one peak, and light
# that shows no valley is cut after the second.
_RESOLVED_WIDTHS, _LONGEST_WIDTHS = 3.3, 6.0
_NEIGHBOURHOOD_NS = 60.0
_TIMED_AT_SHARE = 0.3  # of a photoelectron's height, so that a lone first one is at about the arrival
_LEAST_GAIN_SPREAD = 0.1

# The table's axes: photoelectrons per standard deviation of the Gaussian (even in its square root), a peak's
# sharpness over a lone photoelectron's, and charge.
_RATES, _HIGHEST_RATE = 24, 2.25
_SHARPNESSES, _HIGHEST_SHARPNESS = 40, 1.2
_CHARGES, _HIGHEST_CHARGE_PE = 80, 8.0
_MOST_IN_TABLE = 15
_TRIALS = 48
_CROWDED_RATE, _CERTAIN = 0.15, 30.0  # above this rate scintillation can make any peak
# Relative scatter of a measured sharpness: from the pulse's own variation, and per noise over height.
_BLUR, _BLUR_PER_NOISE = 0.05, 4.0


@dataclass(frozen=True)
class Finder:
    """Lengths are in samples, and levels in photoelectrons per sample of the filtered trace."""

    taps: np.ndarray  # for raw samples less their baseline
    peak_level: float
    edge_level: float
    valley_depth: float
    least_charge_pe: float
    longest: float
    neighbourhood: float  # to each side of a peak
    counts: np.ndarray  # by (light in the neighbourhood, sharpness, charge)
    log_likelihoods: np.ndarray  # the same way; see `Photons`
    squared_rows_per_pe: float
    steps_per_sharpness: float  # which is a peak's sum of squares over its squared sum
    steps_per_pe: float


def _leading_edge(shape: np.ndarray) -> float:
    rising = np.concatenate([[0.0], shape[: shape.argmax() + 1]])
    level = _TIMED_AT_SHARE * rising[-1]
    below = np.flatnonzero(rising < level)[-1]
    return below - 1 + (level - rising[below]) / (rising[below + 1] - rising[below])


def _sharpening(shape: np.ndarray, noise_pe: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares taps that turn `shape` into a Gaussian on its leading edge, and what they make of it."""
    reach = int(np.ceil(1 / shape.max() + 3 * width))
    # Row: a place of the filter along the pulse. Column: a tap.
    seen = np.lib.stride_tricks.sliding_window_view(np.pad(shape, 2 * reach), 2 * reach + 1)
    target = np.exp(-0.5 * ((np.arange(len(seen)) - reach - _leading_edge(shape)) / width) ** 2)
    # The mean shape is not known well enough to divide by its weakest frequencies.
    damping = noise_pe**2 + 1e-3 * shape @ shape
    taps = np.linalg.solve(seen.T @ seen + damping * np.eye(2 * reach + 1), seen.T @ target)
    taps /= taps.sum()
    return taps, seen @ taps


def _merged_peaks(number: int, spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sharpnesses of peaks of so many photoelectrons, and the volume of arrival times behind each."""
    if number == 1:
        return np.ones(1), np.ones(1)
    longest = min((number - 1) * _RESOLVED_WIDTHS, 3 * _LONGEST_WIDTHS)
    span = longest * (np.arange(_TRIALS) + 0.5) / _TRIALS
    place = rng.random((_TRIALS, number))
    place[:, 0], place[:, -1] = 0, 1
    overlap = np.exp(-(((place[:, None] - place[..., None]) * span[:, None, None]) ** 2) / 4)
    share = rng.dirichlet(np.full(number, spread**-2), _TRIALS)
    volume = longest / _TRIALS * span ** (number - 2) / factorial(number - 2)
    return np.einsum("ti,tj,tij->t", share, share, overlap), volume


def _tables(spread: float, blur_pe: float) -> tuple[np.ndarray, np.ndarray]:
    """A peak's mean count and its likelihood, for Poisson arrivals and a gamma distribution of gain."""

    def centres(steps: int, highest: float) -> np.ndarray:
        return (np.arange(steps) + 0.5) * highest / steps

    rate = centres(_RATES, np.sqrt(_HIGHEST_RATE)) ** 2
    sharpness, charge = centres(_SHARPNESSES, _HIGHEST_SHARPNESS), centres(_CHARGES, _HIGHEST_CHARGE_PE)
    blur = np.hypot(_BLUR, blur_pe / np.maximum(charge, 0.5))
    numbers = np.arange(1, _MOST_IN_TABLE + 1)
    rng = np.random.default_rng(0)
    odds = np.empty((_MOST_IN_TABLE, _SHARPNESSES, _CHARGES))
    for number in numbers.tolist():
        merged, volume = _merged_peaks(number, spread, rng)
        # Student's t with five degrees of freedom, so that an odd width never overrules the charge.
        tail = 1 / (1 + np.log(sharpness[:, None, None] / merged) ** 2 / (5 * blur[:, None] ** 2))
        order, scaled = number / spread**2, charge / spread**2
        of_charge = np.exp(order * np.log(scaled) - scaled - lgamma(order)) + 1e-200
        odds[number - 1] = (tail * tail * tail) @ volume * of_charge
        if number == 1:
            if_sudden = tail[..., 0] ** 3
    prior = rate[:, None] ** (numbers - 1)
    likelihood = np.tensordot(prior, odds, 1)
    counts = np.tensordot(prior * numbers, odds, 1) / likelihood
    log_likelihood = np.log(likelihood / if_sudden) - _RESOLVED_WIDTHS * rate[:, None, None]
    log_likelihood[rate > _CROWDED_RATE] = _CERTAIN
    return counts.astype(np.float32), log_likelihood.astype(np.float32)


def finder_for(pmt: PmtResponse, sample_ns: float) -> Finder:
    shape = np.array(pmt.shape)
    noise_pe = max(pmt.noise_adc / pmt.charge_adc, 1e-6)
    own_width = 1 / (np.sqrt(2 * np.pi) * shape.max())
    widths = np.maximum(own_width * np.geomspace(0.4, 1.6, 15), _NARROWEST_SAMPLES)
    filters = [_sharpening(shape, noise_pe, width) for width in widths]
    clearness = [lone.max() / (noise_pe * np.linalg.norm(taps)) for taps, lone in filters]
    # The narrowest that is clear enough or, in heavy noise, nearly the clearest.
    chosen = int(np.argmax(np.minimum(clearness, min(_KEPT_HEIGHT_SIGMA, 0.97 * max(clearness)))))
    (taps, lone), width = filters[chosen], float(widths[chosen])
    height = float(lone.max())
    noise = height / float(clearness[chosen])
    edge_level = max(_EDGE_SIGMA * noise, _EDGE_SHARE * height)
    lone = lone[lone > min(edge_level, height / 2)]
    neighbourhood = max(_NEIGHBOURHOOD_NS / sample_ns, 4 * _RESOLVED_WIDTHS * width)
    charge_noise_pe = float(noise_pe * np.sqrt(4 * max(width, own_width)))
    least_charge_pe = min(max(_CHARGE_SIGMA * charge_noise_pe, _PEAK_SHARE), _HIGHEST_CHARGE_CUT_PE)
    peak_sigma = _PEAK_SIGMA if least_charge_pe < _HIGHEST_CHARGE_CUT_PE else _PEAK_ALONE_SIGMA
    spread = max(float(np.hypot(pmt.charge_spread, charge_noise_pe)), _LEAST_GAIN_SPREAD)
    counts, log_likelihoods = _tables(spread, _BLUR_PER_NOISE * noise * np.sqrt(width))
    return Finder(
        taps=(taps * pmt.readout.sign / pmt.charge_adc).astype(np.float32),
        peak_level=max(peak_sigma * noise, _PEAK_SHARE * height),
        edge_level=edge_level,
        valley_depth=max(_VALLEY_SIGMA * noise, _VALLEY_SHARE * height),
        least_charge_pe=least_charge_pe,
        longest=_LONGEST_WIDTHS * width,
        neighbourhood=neighbourhood,
        counts=counts,
        log_likelihoods=log_likelihoods,
        squared_rows_per_pe=_RATES**2 / _HIGHEST_RATE * width / (2 * neighbourhood),
        steps_per_sharpness=float(_SHARPNESSES / _HIGHEST_SHARPNESS * lone.sum() ** 2 / (lone @ lone)),
        steps_per_pe=_CHARGES / _HIGHEST_CHARGE_PE,
    )
