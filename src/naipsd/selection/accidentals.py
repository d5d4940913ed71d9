"""Accidental coincidences in a tagger's window, estimated from its sidebands."""

import math

import numpy as np

from naipsd.selection.finding import within

# A choice: the sidebands lie between these multiples of the window's half width, on each side of its middle.
_SIDEBAND_START = 2.0
_SIDEBAND_END = 10.0


def estimate_accidentals(
    offset_ns: np.ndarray, half_width_ns: float, period_ns: float
) -> dict[str, float] | None:
    """Return the sideband estimate (docs/selection-method.md, equation 15), or None without room for one.

    `offset_ns` is the time from the window's middle, of the events that pass every cut but that window. The
    result is stored in a pair's summary, where `share` is the fraction of the selected events.
    """
    start_ns = min(_SIDEBAND_START * half_width_ns, period_ns / 2)
    end_ns = min(_SIDEBAND_END * half_width_ns, period_ns / 2)
    if start_ns == end_ns:
        return None
    distance_ns = np.abs(offset_ns)
    in_window = int((distance_ns < half_width_ns).sum())
    in_sidebands = int(within(distance_ns, (start_ns, end_ns)).sum())
    scale = half_width_ns / (end_ns - start_ns)
    accidentals = in_sidebands * scale
    return {
        "events": accidentals,
        "error": math.sqrt(max(in_sidebands, 1)) * scale,
        "share": accidentals / max(in_window, 1),
    }
