"""The single photoelectron under a pulsed LED, by the zero-counting method.

The number of photoelectrons is Poisson, so the fraction of empty flashes gives its mean. The mean charge over
that mean is one photoelectron's, whatever its distribution. A fit of the spectrum checks that this is an LED.
"""

import numpy as np

from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_probabilities
from naipsd.calibration.photoelectron.channel import Channel
from naipsd.calibration.photoelectron.charge_fit import polya_probabilities
from naipsd.calibration.photoelectron.result import Photoelectron, UnresolvedError

# Quantiles of a Gaussian.
_ONE_SIGMA_BELOW = 0.159
_TWO_SIGMA_ABOVE = 0.977

# The rest are choices.
_GATE_FRACTION = 0.01  # of the mean pulse's height
_EMPTY_SIGMA = 4.5  # a trace that stays under this many noise widths is empty
_MIN_TRACES = 10  # both empty and lit
_MIN_CHARGE_SIGMA = 4.0  # in widths of the pedestal; nearer, the two cannot be told apart
_MAX_ERROR = 0.1
_MAX_DISAGREEMENT = 0.15  # between the fit and the counting of zeros
_MAX_SPREAD = 0.72  # wider is a spectrum of scintillations, with some empty triggers
_MAX_PHOTOELECTRONS = 16  # in the fit; an LED that leaves empty traces hardly gives more

# The order of the fit's values.
_OCCUPANCY, _CHARGE, _SIGMA, _PEDESTAL_WIDTH = range(4)


def _gate(mean_trace: np.ndarray) -> slice:
    top = int(mean_trace.argmax())
    low = np.flatnonzero(mean_trace < _GATE_FRACTION * mean_trace.max())
    first = max(low[low < top], default=0)
    last = min(low[low > top], default=len(mean_trace))
    return slice(first, last + 1)


def _empty_traces(pulses: np.ndarray, noise_adc: float) -> tuple[np.ndarray, np.ndarray]:
    """Which traces are empty, and their mean: the pickup from the LED's driver, which every trace has."""
    emptiest = np.argsort(pulses.sum(axis=1), kind="stable")[:_MIN_TRACES]
    pickup = np.median(pulses[emptiest], axis=0)
    for _ in range(2):
        empty = (pulses - pickup).max(axis=1) < _EMPTY_SIGMA * noise_adc
        if empty.sum() < _MIN_TRACES or (~empty).sum() < _MIN_TRACES:
            raise UnresolvedError("it does not have both empty and lit traces, as under a faint LED")
        pickup = pulses[empty].mean(axis=0)
    return empty, pickup


def _pedestal(charges_adc: np.ndarray) -> tuple[float, float]:
    """Centre and width, from traces that look empty. The width is from the low side, which has no light."""
    centre = float(np.median(charges_adc))
    width = centre - float(np.quantile(charges_adc, _ONE_SIGMA_BELOW))
    return centre, max(width, 1e-9)


def _fit_spectrum(
    charges_adc: np.ndarray, occupancy: float, charge_adc: float, spread: float, pedestal_width_adc: float
) -> HistogramFit:
    """Fits a pedestal plus a Poisson number of Polya photoelectrons, from these start values."""
    from scipy.stats import poisson

    step = max(min(pedestal_width_adc, charge_adc / 6), charge_adc / 20)
    edges = np.arange(-4 * pedestal_width_adc, np.quantile(charges_adc, 0.99) + step, step)
    numbers = np.arange(1, _MAX_PHOTOELECTRONS + 1)

    def model(values: np.ndarray) -> np.ndarray:
        mean_number, charge, sigma, noise = values
        given_number = []
        for number in numbers:
            width = np.sqrt(number * sigma**2 + noise**2)
            given_number.append(polya_probabilities(edges, number * charge, width, noise))
        pedestal = np.exp(-mean_number) * gaussian_probabilities(edges, 0.0, noise)
        return len(charges_adc) * (pedestal + poisson.pmf(numbers, mean_number) @ given_number)

    start = np.array([occupancy, charge_adc, spread * charge_adc, pedestal_width_adc])
    counts = np.histogram(charges_adc, edges)[0].astype(float)
    return fit_histogram(edges, counts, model, list(start), lower=list(start / 3), upper=list(start * 3))


def _aligned_mean_shape(pulses: np.ndarray) -> np.ndarray:
    tops = pulses.argmax(axis=1)
    lags = tops - int(np.median(tops))
    aligned = [np.roll(pulse, -lag) for pulse, lag in zip(pulses, lags, strict=True)]
    shape = np.mean(aligned, axis=0).clip(0)
    return shape / shape.sum()


def measure_under_led(channel: Channel) -> Photoelectron:
    """The zero-counting estimator (docs/photoelectron.md, equation 8)."""
    gate = _gate(channel.signal.mean(axis=0, dtype=float))
    pulses = channel.signal[:, gate].astype(float)
    empty, pickup = _empty_traces(pulses, channel.threshold_noise_adc)
    charges_adc = pulses.sum(axis=1)
    pedestal_adc, pedestal_width_adc = _pedestal(charges_adc[empty])
    charges_adc -= pedestal_adc
    flashes = len(charges_adc)

    empty_flashes = np.count_nonzero(charges_adc < 2 * pedestal_width_adc) / _TWO_SIGMA_ABOVE
    occupancy = -np.log(min(empty_flashes / flashes, 0.999))  # the mean number of photoelectrons
    charge_adc = float(charges_adc.mean() / occupancy)
    if charge_adc < _MIN_CHARGE_SIGMA * pedestal_width_adc:
        raise UnresolvedError("its photoelectrons are not clear of the empty traces")
    excess_noise_factor = (charges_adc.var() - pedestal_width_adc**2) / (occupancy * charge_adc**2)
    spread = float(np.sqrt(np.clip(excess_noise_factor - 1, 0.01, 1)))

    fit = _fit_spectrum(charges_adc, occupancy, charge_adc, spread, pedestal_width_adc)
    fitted_charge_adc = float(fit.values[_CHARGE])
    sigma_adc = float(fit.values[_SIGMA])
    disagrees = abs(fitted_charge_adc / charge_adc - 1) > _MAX_DISAGREEMENT
    is_too_wide = max(sigma_adc / fitted_charge_adc, spread) > _MAX_SPREAD
    if fit.problems or disagrees or is_too_wide:
        raise UnresolvedError("its charges are not those of a Poisson number of photoelectrons")

    binomial_error_adc = np.sqrt(np.expm1(occupancy) / flashes) / occupancy * charge_adc
    error_adc = float(np.hypot(binomial_error_adc, fitted_charge_adc - charge_adc))
    if error_adc > _MAX_ERROR * charge_adc:
        raise UnresolvedError(
            f"with {empty_flashes:.0f} empty traces, the mean is known only to {error_adc / charge_adc:.0%}"
        )

    is_single = np.abs(charges_adc - charge_adc) < min(sigma_adc, charge_adc / 2)
    shape = _aligned_mean_shape(pulses[is_single] - pickup)
    details = {
        "measured": True,
        "pulses": flashes,
        "model": "poisson",
        "mean_photoelectrons": float(occupancy),
        "edges": fit.edges.tolist(),
        "counts": fit.counts.tolist(),
        "curve": fit.curve.tolist(),
        "mean_adc": charge_adc,
        "mean_error_adc": error_adc,
        "sigma_adc": sigma_adc,
        "sigma_error_adc": float(fit.errors[_SIGMA]),
        "chi2_ndf": fit.chi2_ndf,
        "problems": [],
    }
    return Photoelectron(charge_adc * float(shape.max()), charge_adc, sigma_adc / charge_adc, shape, details)
