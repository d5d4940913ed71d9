"""Simple measures of pulse shape, as inputs for the classifiers. They are made from the photoelectrons."""

import numpy as np

from naipsd.pulses.containers import Pulses

_PROMPT_NS, _EARLY_NS, _MAIN_NS = 50.0, 100.0, 600.0


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1.0)


def shape_variables(pulses: Pulses) -> dict[str, np.ndarray]:
    """Each is 0 where it has no light to go by. Light before the arrival counts as coming at the arrival.

    `x1` and `x2` are DAMA's: the light from 100 to 600 ns, and that of the first 50 ns, over that of the
    first 600 ns. `time_spread` is the standard deviation of the times over their mean: 1 for a single decay.
    """
    photons = pulses.photons
    event = np.repeat(np.arange(len(pulses)), np.diff(photons.offsets))
    time_ns = np.maximum(photons.time_ns, 0, dtype=float)

    def summed(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(event, photons.count * values, len(pulses))

    light, main = summed(1.0), summed(time_ns < _MAIN_NS)
    mean_ns = _ratio(summed(time_ns), light)
    return {
        "x1": _ratio(summed((time_ns >= _EARLY_NS) & (time_ns < _MAIN_NS)), main),
        "x2": _ratio(summed(time_ns < _PROMPT_NS), main),
        "time_spread": _ratio(
            np.sqrt(_ratio(summed((time_ns - mean_ns[event]) ** 2), light).clip(0)), mean_ns
        ),
    }
