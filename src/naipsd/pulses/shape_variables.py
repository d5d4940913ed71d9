"""Simple measures of pulse shape, as inputs for the classifiers. They are made from the photoelectrons."""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Pulses

_PROMPT_NS, _EARLY_NS, _MAIN_NS = 50.0, 100.0, 600.0


@kernel
def _shapes(offsets: np.ndarray, time_ns: np.ndarray, count: np.ndarray, shapes: np.ndarray) -> None:
    for event in range(len(offsets) - 1):
        light = main = late = prompt = moment = squares = 0.0
        for entry in range(offsets[event], offsets[event + 1]):
            time, size = max(np.float64(time_ns[entry]), 0.0), np.float64(count[entry])
            light += size
            moment += size * time
            main += size * (time < _MAIN_NS)
            late += size * ((time >= _EARLY_NS) & (time < _MAIN_NS))
            prompt += size * (time < _PROMPT_NS)
        light, main = light if light > 0 else 1.0, main if main > 0 else 1.0
        mean = moment / light
        for entry in range(offsets[event], offsets[event + 1]):
            squares += count[entry] * (max(np.float64(time_ns[entry]), 0.0) - mean) ** 2
        shapes[0, event], shapes[1, event] = late / main, prompt / main
        shapes[2, event] = np.sqrt(max(squares / light, 0.0)) / (mean if mean > 0 else 1.0)


def shape_variables(pulses: Pulses) -> dict[str, np.ndarray]:
    """Each is 0 where it has no light to go by. Light before the arrival counts as coming at the arrival.

    `x1` and `x2` are DAMA's: the light from 100 to 600 ns, and that of the first 50 ns, over that of the
    first 600 ns. `time_spread` is the standard deviation of the times over their mean: 1 for a single decay.
    """
    photons, shapes = pulses.photons, np.empty((3, len(pulses)))
    _shapes(photons.offsets, photons.time_ns, photons.count, shapes)
    return {"x1": shapes[0], "x2": shapes[1], "time_spread": shapes[2]}
