"""Whether to believe a digitiser's pile-up flag.

A fast trigger can fire again on the slow, grainy tail of one pulse. Its flag then follows the pulse's shape,
and cutting on it takes more of one class than of the other.
"""

from typing import Literal

import numpy as np

Choice = bool | Literal["auto"]

# The trace misses faint second pulses, so it cannot confirm every true flag.
_CONFIRMED_SHARE, _OVER_UNFLAGGED = 0.4, 3.0


def is_trusted(flagged: np.ndarray, seen: np.ndarray, choice: Choice = "auto") -> bool:
    """`seen` is whether each event's own trace shows a second pulse."""
    if choice != "auto":
        return choice
    if not flagged.any() or flagged.all():
        return False
    return bool(seen[flagged].mean() >= max(_CONFIRMED_SHARE, _OVER_UNFLAGGED * seen[~flagged].mean()))
