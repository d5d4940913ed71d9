"""Simple measures of pulse shape, as inputs for the classifiers. They are made from the photoelectrons."""

import numpy as np

from naipsd.pulses.containers import Pulses

_PROMPT_NS, _EARLY_NS, _MAIN_NS = 50.0, 100.0, 600.0


def shape_variables(pulses: Pulses) -> dict[str, np.ndarray]:
    """Shares of light, 0 where there is none. Light before the arrival counts as coming at the arrival.

    `x1` and `x2` are DAMA's: 100 to 600 ns, and the first 50 ns, over the first 600 ns. `late_share` is the
    light after 600 ns, which those two leave out, over all of it.
    """
    photons = pulses.photons
    event = np.repeat(np.arange(len(pulses)), np.diff(photons.offsets))
    gate = np.searchsorted([_PROMPT_NS, _EARLY_NS, _MAIN_NS], photons.time_ns, side="right")
    light = np.bincount(4 * event + gate, photons.count, 4 * len(pulses))
    prompt, early, middle, late = light.reshape(-1, 4).T
    main = prompt + early + middle

    def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return part / np.where(whole > 0, whole, 1.0)

    return {"x1": share(middle, main), "x2": share(prompt, main), "late_share": share(late, main + late)}
