"""Simple measures of pulse shape, as inputs for the classifiers. They are made from the photoelectrons."""

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Pulses

# The limits of DAMA's variables X1 and X2.
_PROMPT_END_NS = 50.0
_LATE_START_NS = 100.0
_TOTAL_END_NS = 600.0


@kernel
def _fill_variables(
    offsets: np.ndarray,
    all_time_ns: np.ndarray,
    count: np.ndarray,
    x1: np.ndarray,
    x2: np.ndarray,
    time_spread: np.ndarray,
) -> None:
    for event in range(len(offsets) - 1):
        all_pe = 0.0
        gated_pe = 0.0
        late_pe = 0.0
        prompt_pe = 0.0
        first_moment = 0.0
        for entry in range(offsets[event], offsets[event + 1]):
            time_ns = max(np.float64(all_time_ns[entry]), 0.0)
            entry_pe = np.float64(count[entry])
            all_pe += entry_pe
            first_moment += entry_pe * time_ns
            gated_pe += entry_pe * (time_ns < _TOTAL_END_NS)
            late_pe += entry_pe * ((time_ns >= _LATE_START_NS) & (time_ns < _TOTAL_END_NS))
            prompt_pe += entry_pe * (time_ns < _PROMPT_END_NS)
        mean_ns = first_moment / _positive_or_one(all_pe)
        squares = 0.0
        for entry in range(offsets[event], offsets[event + 1]):
            time_ns = max(np.float64(all_time_ns[entry]), 0.0)
            squares += count[entry] * (time_ns - mean_ns) ** 2
        variance = max(squares / _positive_or_one(all_pe), 0.0)
        x1[event] = late_pe / _positive_or_one(gated_pe)
        x2[event] = prompt_pe / _positive_or_one(gated_pe)
        time_spread[event] = np.sqrt(variance) / _positive_or_one(mean_ns)


@kernel
def _positive_or_one(denominator: float) -> float:
    return denominator if denominator > 0 else 1.0


def shape_variables(pulses: Pulses) -> dict[str, np.ndarray]:
    """Three variables by name. Each is 0 without light, and light before the arrival counts as at it.

    `x1` and `x2` are DAMA's: the light from 100 to 600 ns, and that of the first 50 ns, over that of the
    first 600 ns. `time_spread` is the standard deviation of the times over their mean: 1 for a single decay.
    """
    photons = pulses.photons
    x1 = np.empty(len(pulses))
    x2 = np.empty(len(pulses))
    time_spread = np.empty(len(pulses))
    _fill_variables(photons.offsets, photons.time_ns, photons.count, x1, x2, time_spread)
    return {"x1": x1, "x2": x2, "time_spread": time_spread}
