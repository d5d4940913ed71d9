"""The single photoelectron under a pulsed LED, from the share of the flashes that gave none.

The number of photoelectrons is Poisson, so that share gives its mean, and the mean charge over that mean is
one photoelectron's, whatever its distribution. A fit of the whole spectrum checks that this is an LED.
"""

import numpy as np

from naipsd.calibration.fitting import fit_histogram, gaussian_shares
from naipsd.calibration.photoelectron.channel import Channel
from naipsd.calibration.photoelectron.isolated_pulses import Photoelectron, UnresolvedError, polya_shares

_GATE_SHARE = 0.01  # of the mean pulse's height
_EMPTY_SIGMA = 4.5
_FEWEST_EMPTY = 10
_LEAST_CHARGE_SIGMA = 4.0  # of the empty traces; nearer, the two cannot be told apart
_WORST_ERROR, _WORST_DISAGREEMENT = 0.1, 0.15
_WIDEST_SPREAD = 0.72  # wider is a spectrum of scintillations, with some empty triggers
_MOST_PHOTOELECTRONS = 16


def _gate(mean: np.ndarray) -> slice:
    peak, low = int(mean.argmax()), np.flatnonzero(mean < _GATE_SHARE * mean.max())
    return slice(max(low[low < peak], default=0), min(low[low > peak], default=len(mean)) + 1)


def _pedestal(charges: np.ndarray) -> tuple[float, float]:
    """Centre and width, from traces that look empty. The width is from the low side, which has no light."""
    centre = float(np.median(charges))
    return centre, max(centre - float(np.quantile(charges, 0.159)), 1e-9)


def measure_under_led(channel: Channel) -> Photoelectron:
    from scipy.stats import poisson

    gate = _gate(channel.signal.mean(axis=0, dtype=float))
    pulses = channel.signal[:, gate].astype(float)
    charges = pulses.sum(axis=1)
    # The driver's pickup is the same in every trace, so emptiness is judged against the emptiest.
    pickup = np.median(pulses[np.argsort(charges, kind="stable")[:_FEWEST_EMPTY]], axis=0)
    for _ in range(2):
        empty = (pulses - pickup).max(axis=1) < _EMPTY_SIGMA * channel.least_noise_adc
        if empty.sum() < _FEWEST_EMPTY or (~empty).sum() < _FEWEST_EMPTY:
            raise UnresolvedError("it does not have both empty and lit traces, as under a faint LED")
        pickup = pulses[empty].mean(axis=0)
    centre, width = _pedestal(charges[empty])
    charges, pulses = charges - centre, pulses - pickup
    empties = np.count_nonzero(charges < 2 * width) / 0.977
    occupancy = -np.log(min(empties / len(charges), 0.999))
    charge = float(charges.mean() / occupancy)
    if charge < _LEAST_CHARGE_SIGMA * width:
        raise UnresolvedError("its photoelectrons are not clear of the empty traces")
    spread = float(np.sqrt(np.clip((charges.var() - width**2) / (occupancy * charge**2) - 1, 0.01, 1)))

    step = max(min(width, charge / 6), charge / 20)
    edges = np.arange(-4 * width, np.quantile(charges, 0.99) + step, step)
    numbers = np.arange(1, _MOST_PHOTOELECTRONS + 1)

    def model(values: np.ndarray) -> np.ndarray:
        mean_number, single, sigma, noise = values
        lit = [polya_shares(edges, n * single, np.sqrt(n * sigma**2 + noise**2), noise) for n in numbers]
        none = np.exp(-mean_number) * gaussian_shares(edges, 0.0, noise)
        return len(charges) * (none + poisson.pmf(numbers, mean_number) @ lit)

    start = np.array([occupancy, charge, spread * charge, width])
    counts = np.histogram(charges, edges)[0].astype(float)
    fit = fit_histogram(edges, counts, model, list(start), list(start / 3), list(start * 3))
    _, single, sigma, _ = map(float, fit.values)
    if (
        fit.problems
        or abs(single / charge - 1) > _WORST_DISAGREEMENT
        or max(sigma / single, spread) > _WIDEST_SPREAD
    ):
        raise UnresolvedError("its charges are not those of a Poisson number of photoelectrons")
    error = float(np.hypot(np.sqrt(np.expm1(occupancy) / len(charges)) / occupancy * charge, single - charge))
    if error > _WORST_ERROR * charge:
        raise UnresolvedError(
            f"with {empties:.0f} empty traces, the mean is known only to {error / charge:.0%}"
        )

    singles = pulses[np.abs(charges - charge) < min(sigma, charge / 2)]
    lags = singles.argmax(axis=1) - int(np.median(singles.argmax(axis=1)))
    shape = np.mean([np.roll(pulse, -lag) for pulse, lag in zip(singles, lags, strict=True)], axis=0).clip(0)
    shape /= shape.sum()
    details = {
        "measured": True,
        "pulses": len(charges),
        "model": "poisson",
        "mean_photoelectrons": float(occupancy),
        "edges": edges.tolist(),
        "counts": counts.tolist(),
        "curve": fit.curve.tolist(),
        "mean_adc": charge,
        "mean_error_adc": error,
        "sigma_adc": sigma,
        "sigma_error_adc": float(fit.errors[2]),
        "chi2_ndf": fit.chi2_ndf,
        "problems": [],
    }
    return Photoelectron(charge * float(shape.max()), charge, sigma / charge, shape, details)
