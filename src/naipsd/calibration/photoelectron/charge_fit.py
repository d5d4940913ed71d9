"""The fit of one and two photoelectrons to the charges of isolated pulses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from naipsd.calibration.fitting import HistogramFit, fit_histogram, gaussian_probabilities
from naipsd.calibration.photoelectron.pulse_search import IsolatedPulses
from naipsd.calibration.photoelectron.result import UnresolvedError

# The order of the fit's values. `DOUBLES` is the number of double photoelectrons per single one.
SINGLES, MEAN, SIGMA, DOUBLES = range(4)

# A choice: dynodes make a Polya distribution, so a Gaussian has to beat it by four sigma.
_GAUSSIAN_CHI2_PENALTY = 16.0
_MIN_SKEWNESS = 0.02  # a choice: as good as Gaussian, and it keeps the shape parameter finite
_MIN_SUM_OVER_FILTERED = 0.5  # a choice: for true pulses the ratio is near 1
_ONE_SIGMA_BELOW = 0.159  # the quantile of a Gaussian

# The nodes and weights by which the model is convolved with a Gaussian, in its standard deviations.
_SMEARING_NODES = np.linspace(-3, 3, 19)
_SMEARING_WEIGHTS = np.exp(-(_SMEARING_NODES**2) / 2)
_SMEARING_WEIGHTS /= _SMEARING_WEIGHTS.sum()


def polya_probabilities(edges: np.ndarray, mean: float, sigma: float, noise: float) -> np.ndarray:
    """The probability of each bin, for a gamma distribution with noise (docs/photoelectron.md, equation 5).

    It is taken as the shifted gamma distribution with the same first three moments. `sigma` includes `noise`.
    """
    from scipy.special import gammainc

    intrinsic_variance = max(sigma**2 - noise**2, 0)
    skewness = max(2 * intrinsic_variance**2 / (mean * sigma**3), _MIN_SKEWNESS)
    gamma_shape = 4 / skewness**2
    shifted_edges = gamma_shape + np.sqrt(gamma_shape) * (edges - mean) / sigma
    return np.diff(gammainc(gamma_shape, np.maximum(shifted_edges, 0)))


@dataclass(frozen=True)
class Charges:
    """The isolated pulses' sums. Each is the filtered charge, which was cut, plus an independent smearing."""

    values_adc: np.ndarray
    threshold_adc: float
    smearing_adc: float
    filter_noise_adc: float
    step_adc: float

    @classmethod
    def of(cls, pulses: IsolatedPulses, step_adc: float) -> "Charges":
        """Puts the filtered charges, which rest on a rough shape, on the scale of the sums."""
        sums_adc = pulses.samples_adc.sum(axis=1)
        scale = float(np.median(sums_adc / pulses.filtered_adc))
        if scale < _MIN_SUM_OVER_FILTERED:
            raise UnresolvedError("its isolated pulses have next to no charge, like noise")
        # From the lower side, which doubles do not reach.
        smearing_adc = -float(np.quantile(sums_adc - scale * pulses.filtered_adc, _ONE_SIGMA_BELOW))
        return cls(
            values_adc=sums_adc,
            threshold_adc=scale * pulses.threshold_adc,
            smearing_adc=smearing_adc,
            filter_noise_adc=scale * pulses.filter_noise_adc,
            step_adc=step_adc,
        )


def _bin_edges(mean: float, sigma: float, step_adc: float) -> np.ndarray:
    """From the foot of the single photoelectrons to beyond the peak of the doubles."""
    low = max(mean - 2.5 * sigma, 0.3 * mean)
    high = 2.4 * mean
    width = min(sigma / 4, mean / 12)
    if step_adc:  # whole numbers of ADC counts in each bin, or the bins would beat against them
        width = step_adc * max(round(width / step_adc), 1)
    bins = max(round((high - low) / width), 8)
    return low + width * np.arange(bins + 1)


def _fit(
    charges: Charges, probabilities: Callable[..., np.ndarray], start_mean: float, start_sigma: float
) -> HistogramFit:
    edges = _bin_edges(start_mean, start_sigma, charges.step_adc)
    # By (node, edge). A bin under the threshold gets no width, and so no counts.
    filtered_edges = edges - charges.smearing_adc * _SMEARING_NODES[:, None]
    filtered_edges = np.maximum(filtered_edges, charges.threshold_adc)

    def model(values: np.ndarray) -> np.ndarray:
        singles, mean, sigma, doubles = values
        of_one = probabilities(filtered_edges, mean, sigma)
        of_two = probabilities(filtered_edges, 2 * mean, np.sqrt(2) * sigma)
        return singles * _SMEARING_WEIGHTS @ (of_one + doubles * of_two)

    return fit_histogram(
        edges,
        np.histogram(charges.values_adc, edges)[0].astype(float),
        model,
        start=(len(charges.values_adc), start_mean, start_sigma, 0.05),
        lower=(0, start_mean / 2, start_sigma / 3, 0),
        upper=(np.inf, 2 * start_mean, 3 * start_sigma, 2),
    )


def fit_charges(charges: Charges) -> tuple[str, dict[str, HistogramFit]]:
    """Binned maximum likelihood (docs/photoelectron.md, equation 4): the better model's name, and both fits.

    Many PMTs are skewed, and then a Gaussian falls short of the mean.
    """
    low, mean = np.quantile(charges.values_adc, [0.16, 0.45])  # under the median, which doubles raise
    sigma = max(mean - low, 0.05 * mean)
    polya = partial(polya_probabilities, noise=charges.filter_noise_adc)
    for _ in range(2):  # these fits only settle the bins
        values = _fit(charges, polya, mean, sigma).values
        mean = values[MEAN]
        sigma = values[SIGMA]

    gaussian_fit = _fit(charges, gaussian_probabilities, mean, sigma)
    polya_fit = _fit(charges, polya, mean, sigma)
    degrees_of_freedom = len(polya_fit.counts) - len(polya_fit.values)
    gaussian_lead = (polya_fit.chi2_ndf - gaussian_fit.chi2_ndf) * degrees_of_freedom
    better = "gaussian" if gaussian_lead > _GAUSSIAN_CHI2_PENALTY else "polya"
    return better, {"gaussian": gaussian_fit, "polya": polya_fit}
