"""A PMT's gain from its lone photoelectrons, or from a line in the spectrum."""

import numpy as np

from naipsd.pulses.lone_pulses import least_charge_pe
from naipsd.pulses.response import PmtResponse

FEWEST_PULSES = 100
_GAINS = np.geomspace(0.3, 3.5, 200)
_WINDOW = 0.4, 1.55  # in photoelectrons: clear of the threshold, and of most doubles
# A line is sought with these relative widths, and must stand this many errors above the counts on both sides.
_LINE_WIDTHS = (0.02, 0.035, 0.06, 0.1, 0.15)
_LINE_SIGNIFICANCE, _LINE_OVER_SIDES = 8.0, 2.0
_LINE_SIGMAS = 2.5


def found_share(pmt: PmtResponse, gain: np.ndarray | float) -> np.ndarray:
    """Of single photoelectrons, those that pass the search's level."""
    from scipy.special import gammaincc

    order = max(pmt.charge_spread, 0.1) ** -2
    return gammaincc(order, order * least_charge_pe(pmt) / gain)


def size_of_pulses(charge_pe: np.ndarray, pmt: PmtResponse) -> tuple[float, float]:
    """The mean of the gamma distribution that has these pulses' mean within a window; and its error.

    The window moves with the result, so doubles and the distribution's true form bias all gains alike.
    """
    from scipy.special import gammainc

    if len(charge_pe) < FEWEST_PULSES:
        return np.nan, np.nan
    noise_pe = pmt.noise_adc / pmt.charge_adc * np.sqrt(2 * len(pmt.shape))
    order, size = 1 / max(pmt.charge_spread**2 + noise_pe**2, 0.01), float(np.median(charge_pe))
    for _ in range(4):
        low = max(_WINDOW[0] * size, least_charge_pe(pmt) + noise_pe)
        window = np.array([[low], [max(_WINDOW[1] * size, low + 0.7 * size)]])
        inside = charge_pe[(charge_pe > window[0]) & (charge_pe < window[1])]
        if len(inside) < FEWEST_PULSES / 2:
            return np.nan, np.nan
        moment, share = (
            np.diff(gammainc(power, order * window / _GAINS), axis=0)[0] for power in (order + 1, order)
        )
        sound = share > 1e-6
        error = inside.std() / np.sqrt(len(inside))
        means = inside.mean() + error * np.array([-1, 0, 1])
        less, size, more = np.interp(means, (_GAINS * moment)[sound] / share[sound], _GAINS[sound]).tolist()
    # The moving window follows part of each fluctuation, which the error must allow for.
    following = 1 - min(inside.var() * order / size**2, 1)
    return size, (more - less) / 2 * (1 + following / 2)


def _clearest_line(log_charge: np.ndarray) -> tuple[float, float] | None:
    """Its place and width. A threshold or a Compton edge has counts on one side, and is none."""
    ordered, best, line = np.sort(log_charge), _LINE_SIGNIFICANCE, None
    for width in _LINE_WIDTHS:
        places = np.arange(ordered[0], ordered[-1], width / 2)
        edges = places + width * np.array([[-4.5], [-1.5], [1.5], [4.5]])
        below, middle, above = np.diff(np.searchsorted(ordered, edges), axis=0)
        sides = _LINE_OVER_SIDES * np.maximum(below, above)
        significance = (middle - sides) / np.sqrt(middle + _LINE_OVER_SIDES * sides + 1)
        if len(places) and significance.max() > best:
            best, line = significance.max(), (places[significance.argmax()], width)
    return line


def gains_from_line(charge: np.ndarray, stretch: np.ndarray, stretches: int) -> np.ndarray | None:
    """(value and error, stretch, PMT), relative to the run's mean; NaN where the line has too few events.

    `charge` is by event and PMT, and `stretch` is each event's stretch of time.
    """
    lit = (charge > 0).all(axis=1)
    charge, stretch = charge[lit], stretch[lit]
    log_charge = np.log(charge.sum(axis=1))
    line = _clearest_line(log_charge) if len(charge) >= FEWEST_PULSES else None
    if not line:
        return None
    found = np.full((2, stretches, charge.shape[1]), np.nan)
    for number in range(stretches):
        place, own = line[0], stretch == number
        for _ in range(10):
            inside = own & (np.abs(log_charge - place) < _LINE_SIGMAS * line[1])
            place = float(np.mean(log_charge[inside])) if inside.any() else place
        if inside.sum() >= 10:
            # What lies under the line stays with the window, so the line moves less surely than its mean.
            found[:, number] = (
                charge[inside].mean(axis=0),
                1.3 * charge[inside].std(axis=0) / np.sqrt(inside.sum()),
            )
    return found / np.nanmean(found[0], axis=0) if np.isfinite(found).any() else None
