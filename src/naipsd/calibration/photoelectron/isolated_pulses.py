"""The single photoelectron, from isolated pulses in the tails of one PMT's traces."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_shares
from naipsd.calibration.photoelectron.channel import Channel

# The first look at the shape takes pulses of this many noise widths, and this much of the trace around them.
_FIRST_LOOK_SIGMA = 4.5
_FIRST_LOOK_NS = (24.0, 60.0)
# The pulse ends one sample after it has fallen to this share of its height.
_EDGE_SHARE = 0.015
# The search proper filters with that shape. Its threshold is the lowest that lets in this share of noise.
_SEARCH_SIGMAS = (3.5, 4.0, 4.5, 5.0)
_NOISE_SHARE = 0.005
# Pulses are ranked by the share of samples above the noise within this time on either side.
_NEIGHBOURHOOD_NS = 150.0
_QUIET_SHARE = 0.04
_FEWEST_PULSES, _FIRST_LOOK_PULSES, _WANTED_PULSES, _MOST_PULSES = 100, 300, 1500, 50_000
# Dynodes make a Polya distribution, so a Gaussian has to beat it by this much chi-squared: four sigma.
_GAUSSIAN_HANDICAP = 16.0
_LEAST_HEIGHT_SIGMA = 4.5
_DOUBTFUL_CHARGE_ERROR, _WORST_CHARGE_ERROR = 0.06, 0.25
_ASSUMED_SPREAD = 0.35
# Light is faint below this share of a photoelectron's height. There it must be at least this share as grainy
# as the photoelectron implies.
_FAINT_SHARE, _LEAST_GRAIN = 0.15, 0.8
_WHOLE_TRACE_SHARE = 0.6  # a pulse with this much of its trace's charge is the event itself
_DARK_SPAN = 2.0  # few dark counts are this many times higher than the usual one
_DARK_DOUBLES, _DARK_SPREAD = 0.15, 0.55
_BLUR_STEPS = np.linspace(-3, 3, 19)
_BLUR_WEIGHTS = np.exp(-(_BLUR_STEPS**2) / 2) / np.exp(-(_BLUR_STEPS**2) / 2).sum()


class UnresolvedError(Exception):
    """The traces show no single photoelectron; the message says why."""


class _TriggersError(UnresolvedError):
    """The isolated pulses are whole events."""


@dataclass(frozen=True)
class Photoelectron:
    height_adc: float
    charge_adc: float
    charge_spread: float
    shape: np.ndarray  # sums to 1
    details: dict[str, Any]  # of the fit, for the report


def described(single: Photoelectron | str) -> dict[str, Any]:
    """A PMT's entry under `fits`, from its photoelectron or from the reason why it has none."""
    keys = ("height_adc", "charge_adc", "charge_spread")
    if isinstance(single, str):
        return dict.fromkeys(keys) | {"measured": False, "problems": [single], "healthy": False}
    values = {key: getattr(single, key) for key in keys}
    return values | single.details | {"healthy": not single.details.get("problems")}


def assumed_photoelectron(height_adc: float, charge_adc: float) -> Photoelectron:
    """A steep rise and an exponential fall that have this height and charge."""
    lags = np.arange(-int(charge_adc / height_adc) - 1, int(4 * charge_adc / height_adc) + 2)
    folds = np.where(lags < 0, -3 * lags, lags)
    decays = np.geomspace(0.05, 2 * charge_adc / height_adc, 200)
    decay = np.interp(charge_adc / height_adc, np.exp(-folds / decays[:, None]).sum(axis=1), decays)
    shape = np.exp(-folds / decay)
    return Photoelectron(height_adc, charge_adc, _ASSUMED_SPREAD, shape / shape.sum(), {"measured": False})


class _Tails:
    """Traces laid end to end, and how crowded each place in them is."""

    def __init__(
        self, signal: np.ndarray, length: np.ndarray, first: int, noise_adc: float, sample_ns: float
    ):
        self.samples = signal.reshape(-1)
        self.noise_adc = noise_adc
        self._width, self._length, self._first = signal.shape[1], length, first
        self._reach = max(round(_NEIGHBOURHOOD_NS / sample_ns), 10)
        self._lit = np.concatenate(
            [np.zeros(1, np.int32), np.cumsum(self.samples > 3.5 * noise_adc, dtype=np.int32)]
        )

    def maxima(self, values: np.ndarray, threshold: float, before: int, after: int) -> np.ndarray:
        """Places where `values` is above the threshold and the highest from `before` to `after`."""
        places = np.flatnonzero(values > threshold)
        event, sample = np.divmod(places, self._width)
        places = places[(sample - before >= self._first) & (sample + after < self._length[event])]
        for lag in sorted(range(-before, after + 1), key=abs)[1:]:
            other = values[places + lag]
            places = places[values[places] > other if lag < 0 else values[places] >= other]
        return places

    def quietest(self, places: np.ndarray, before: int, after: int, wanted: int) -> np.ndarray:
        """Those with least light around them, where doubles are rare. Their own size plays no part."""
        event, sample = np.divmod(places, self._width)
        start = places - np.minimum(before + self._reach, sample)
        stop = places + np.minimum(after + 1 + self._reach, self._length[event] - sample)
        lit = self._lit[stop] - self._lit[start] - self._lit[places + after + 1] + self._lit[places - before]
        crowding = lit / np.maximum(stop - start - before - after - 1, 1)
        taken = np.clip(np.sum(crowding <= _QUIET_SHARE), wanted, _MOST_PULSES)
        return places[np.argsort(crowding, kind="stable")[:taken]]

    def cut_out(self, places: np.ndarray, before: int, after: int) -> np.ndarray:
        return self.samples[places[:, None] + np.arange(-before, after + 1)].astype(float)


def _check_enough(pulses: int, fewest: int) -> None:
    if pulses < fewest:
        raise UnresolvedError(f"only {pulses} isolated pulses stand above the noise")


def _first_shape(tails: _Tails, sample_ns: float) -> np.ndarray:
    """The median pulse, which other pulses nearby do not disturb, from its start to its end."""
    before, after = (max(round(time_ns / sample_ns), 3) for time_ns in _FIRST_LOOK_NS)
    places = tails.maxima(tails.samples, _FIRST_LOOK_SIGMA * tails.noise_adc, before, after)
    _check_enough(len(places), _FEWEST_PULSES // 2)
    pulses = tails.cut_out(tails.quietest(places, before, after, _FIRST_LOOK_PULSES), before, after)
    pulses = pulses[pulses[:, before] >= np.median(pulses[:, before])]  # the least noisy
    shape = np.median(pulses / pulses[:, [before]], axis=0)
    shape -= np.median(np.delete(shape, np.s_[before // 2 + 1 : before + after // 2 + 1]))  # other light
    ended = np.flatnonzero(shape < _EDGE_SHARE)
    first = max(ended[ended < before], default=0)
    last = min(ended[ended > before], default=len(shape) - 1)
    shape = np.maximum(shape[first : last + 2], 0)
    return shape / shape.sum()


def _isolated_pulses(
    tails: _Tails, shape: np.ndarray, filtered: np.ndarray, filter_noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The pulses, their places, and the threshold on their filtered sizes.

    Each has nothing just before or after it, so that a neighbour is counted whole or not at all.
    """
    guard = max(len(shape) // 3, 1)
    before = int(shape.argmax()) + guard
    after = len(shape) - 1 + 2 * guard - before
    places = tails.maxima(filtered, _SEARCH_SIGMAS[0] * filter_noise, before, after)
    pulses = tails.cut_out(places, before, after)
    ends = np.concatenate([pulses[:, : guard + 1], pulses[:, -guard - 1 :]], axis=1)
    places = places[ends.max(axis=1) < 3 * tails.noise_adc + 0.05 * pulses[:, before]]
    quiet_samples = 2 * np.count_nonzero(filtered < 0)
    for sigmas in _SEARCH_SIGMAS:
        places = places[filtered[places] > sigmas * filter_noise]
        if quiet_samples * math.erfc(sigmas / math.sqrt(2)) / 2 < _NOISE_SHARE * len(places):
            break
    _check_enough(len(places), _FEWEST_PULSES)
    places = tails.quietest(places, before, after, _WANTED_PULSES)
    return tails.cut_out(places, before - guard, after - guard), places, sigmas * filter_noise


def polya_shares(edges: np.ndarray, mean: float, sigma: float, noise: float) -> np.ndarray:
    """A gamma distribution blurred by noise, taken as the shifted one with the same first three moments."""
    from scipy.special import gammainc

    skew = max(2 * max(sigma**2 - noise**2, 0) ** 2 / (mean * sigma**3), 0.02)
    order = 4 / skew**2
    return np.diff(gammainc(order, np.maximum(order + np.sqrt(order) * (edges - mean) / sigma, 0)))


@dataclass(frozen=True)
class _Charges:
    """Of the isolated pulses. A charge is its filtered size, which was cut, plus an independent blur."""

    values: np.ndarray
    threshold: float
    blur: float
    filter_noise: float
    step: float

    def edges(self, mean: float, sigma: float) -> np.ndarray:
        bottom = max(mean - 2.5 * sigma, 0.3 * mean)
        width = min(sigma / 4, mean / 12)
        if self.step:  # whole numbers of ADC counts in each bin, or the bins would beat against them
            width = self.step * max(round(width / self.step), 1)
        return bottom + width * np.arange(max(round((2.4 * mean - bottom) / width), 8) + 1)

    def fit(self, shares: Callable[..., np.ndarray], mean: float, sigma: float) -> HistogramFit:
        """One and two photoelectrons. The values are singles, mean, sigma, and doubles per single."""
        edges = self.edges(mean, sigma)
        unblurred = np.maximum(edges - self.blur * _BLUR_STEPS[:, None], self.threshold)

        def model(values: np.ndarray) -> np.ndarray:
            singles, centre, spread, doubles = values
            one, two = shares(unblurred, centre, spread), shares(unblurred, 2 * centre, np.sqrt(2) * spread)
            return singles * _BLUR_WEIGHTS @ (one + doubles * two)

        return fit_histogram(
            edges,
            np.histogram(self.values, edges)[0].astype(float),
            model,
            start=(len(self.values), mean, sigma, 0.05),
            lower=(0, mean / 2, sigma / 3, 0),
            upper=(np.inf, 2 * mean, 3 * sigma, 2),
        )


def _charges(sums: np.ndarray, sizes: np.ndarray, threshold: float, noise: float, step: float) -> _Charges:
    """Puts the filtered sizes, whose shape was only a first look, on the scale of the sums."""
    scale = float(np.median(sums / sizes))
    if scale < 0.5:
        raise UnresolvedError("its isolated pulses have next to no charge, like noise")
    # From the lower side, which doubles do not reach.
    blur = -float(np.quantile(sums - scale * sizes, 0.159))
    return _Charges(sums, scale * threshold, blur, scale * noise, step)


def _fit_charges(charges: _Charges) -> tuple[str, dict[str, HistogramFit]]:
    """The better model, and both. Many PMTs are skewed, and then a Gaussian falls short of the mean."""
    low, mean = np.quantile(charges.values, [0.16, 0.45])
    sigma = max(mean - low, 0.05 * mean)
    polya = partial(polya_shares, noise=charges.filter_noise)
    for _ in range(2):
        mean, sigma = charges.fit(polya, mean, sigma).values[1:3]
    fits = {"gaussian": charges.fit(gaussian_shares, mean, sigma), "polya": charges.fit(polya, mean, sigma)}
    gain = (fits["polya"].chi2_ndf - fits["gaussian"].chi2_ndf) * (len(fits["polya"].counts) - 4)
    return "gaussian" if gain > _GAUSSIAN_HANDICAP else "polya", fits


def _filter_noise(filtered: np.ndarray, shape: np.ndarray, quiet: int, noise_adc: float) -> float:
    """That of white noise and of the baseline's error, unless the baselines show more."""
    baselines = filtered[:, len(shape) // 2 : max(quiet - len(shape) // 2, 0)]
    seen = np.quantile(np.abs(baselines), 0.683) if baselines.size else 0.0
    return float(max(noise_adc * np.sqrt(1 / (shape @ shape) + 1 / (shape @ shape) ** 2 / quiet), seen))


def _check_grain(channel: Channel, height_adc: float, shape: np.ndarray) -> None:
    """Faint light comes one photoelectron at a time, so its mean square over its mean gives their height.

    Light that is finer than that shows the pulses to be something larger, such as whole faint events.
    """
    signal, first = channel.signal, channel.start
    mean, heights = signal.mean(axis=0, dtype=float), signal.max(axis=1)
    first += int(mean[first:].argmax()) + len(shape)
    tails = np.minimum(signal[:, first:], 2 * height_adc)
    faint = np.outer(heights / heights.mean(), mean[first:].astype(np.float32)) < _FAINT_SHARE * height_adc
    faint &= np.arange(first, signal.shape[1]) < channel.length[:, None]
    gathered = np.cumsum(tails.sum(axis=0, where=faint, dtype=float))
    faint &= np.maximum.accumulate(gathered) <= gathered.max(initial=0) / 2  # later come the afterpulses
    light = tails.sum(axis=1, where=faint, dtype=float)
    noise = channel.noise_adc**2 * (1 + 1 / channel.readout.baseline_samples)
    squares = np.square(tails).sum(axis=1, where=faint, dtype=float) - noise * faint.sum(axis=1)
    surplus = squares - _LEAST_GRAIN * height_adc * (shape @ shape) / shape.max() * light
    if surplus.sum() < -4 * np.sqrt(len(surplus)) * surplus.std():
        raise UnresolvedError(
            f"its smallest clear pulses, {height_adc:.3g} ADC counts high, are coarser than the light in the "
            "tails, so each is several photoelectrons"
        )


def measure_photoelectron(channel: Channel, sample_ns: float, *, dark: bool = False) -> Photoelectron:
    """From isolated pulses. The pulse that triggered may be one only if these may be `dark` counts."""
    try:
        return _measure(channel, channel.readout.baseline_samples, sample_ns, dark)
    except _TriggersError:
        return _measure(channel, None, sample_ns, dark)


def _measure(channel: Channel, first: int | None, sample_ns: float, dark: bool) -> Photoelectron:
    """From sample `first` on or, without it, from after the pulses that triggered."""
    from scipy.ndimage import correlate1d

    signal, quiet, noise_adc = channel.signal, channel.readout.baseline_samples, channel.least_noise_adc
    peaks = signal.argmax(axis=1)
    tails = _Tails(signal, channel.length, first or int(np.quantile(peaks, 0.9)) + 1, noise_adc, sample_ns)
    shape = _first_shape(tails, sample_ns)
    # Scaled so that a pulse of this shape gives its charge, at its highest sample.
    filtered = correlate1d(signal, shape / (shape @ shape), origin=int(shape.argmax()) - len(shape) // 2)
    filter_noise = _filter_noise(filtered, shape, quiet, noise_adc)
    pulses, places, threshold = _isolated_pulses(tails, shape, filtered.reshape(-1), filter_noise)
    sums, totals = pulses.sum(axis=1), signal.sum(axis=1, dtype=float)
    whole = first and np.mean(sums > _WHOLE_TRACE_SHARE * totals[places // signal.shape[1]]) > 0.5
    if whole:
        # Dark counts are nearly all single. Scintillation has a spectrum, of which these are the foot.
        usual, high = np.quantile(signal.max(axis=1), [0.5, 0.85])
        if not dark or high > _DARK_SPAN * usual:
            raise _TriggersError
    charges = _charges(sums, filtered.reshape(-1)[places], threshold, filter_noise, channel.step_adc)
    model, fits = _fit_charges(charges)
    fit = fits[model]
    _, charge, sigma, doubles = map(float, fit.values)

    if whole and (doubles > _DARK_DOUBLES or sigma > _DARK_SPREAD * charge):  # as under an LED
        raise _TriggersError
    singles = pulses[np.abs(charges.values - charge) < 1.5 * np.hypot(sigma, charges.blur)]
    if len(singles) < _FEWEST_PULSES / 2 or sigma > 0.8 * charge or doubles > 1:
        raise UnresolvedError("the charges of its isolated pulses show no peak")
    shape = np.maximum(singles.mean(axis=0), 0)
    shape /= shape.sum()
    height = charge * float(shape.max())
    if height < _LEAST_HEIGHT_SIGMA * noise_adc or charge < charges.threshold:
        raise UnresolvedError(f"its smallest pulses are lost in the noise of {noise_adc:.3g} ADC counts")
    if fit.errors[1] > _WORST_CHARGE_ERROR * charge:
        raise UnresolvedError(f"the {len(pulses)} isolated pulses do not fix the position of their peak")
    _check_grain(channel, height, shape)
    sum_noise = noise_adc * np.sqrt(len(shape) * (1 + len(shape) / quiet))
    spread = float(np.sqrt(max(sigma**2 + charges.blur**2 - sum_noise**2, (0.05 * charge) ** 2))) / charge
    problems = list(fit.problems)
    if fit.errors[1] > _DOUBTFUL_CHARGE_ERROR * charge:
        problems.append(f"its mean is known only to {fit.errors[1] / charge:.0%}")
    details = {
        "measured": True,
        "pulses": len(pulses),
        "model": model,
        "gaussian_mean_adc": float(fits["gaussian"].values[1]),
        "edges": fit.edges.tolist(),
        "counts": fit.counts.tolist(),
        "curve": fit.curve.tolist(),
        "mean_adc": charge,
        "mean_error_adc": float(fit.errors[1]),
        "sigma_adc": sigma,
        "sigma_error_adc": float(fit.errors[2]),
        "doubles_per_single": doubles,
        "doubles_per_single_error": float(fit.errors[3]),
        "chi2_ndf": fit.chi2_ndf,
        "problems": problems,
    }
    return Photoelectron(height, charge, spread, shape, details)
