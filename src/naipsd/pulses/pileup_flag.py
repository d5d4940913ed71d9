"""Whether to believe a digitiser's pile-up flag.

A fast trigger can fire again on the slow, grainy tail of one pulse. Its flag then follows the pulse's shape,
and cutting on it takes more of one class than of the other.
"""

from typing import Literal

import numpy as np

Choice = bool | Literal["auto"]

# The flag is believed if the traces confirm this fraction of the flagged events, and show a second pulse this
# many times as often as in the others. Both are choices; the traces miss faint second pulses.
_MIN_CONFIRMED_FRACTION = 0.4
_MIN_RATIO_TO_UNFLAGGED = 3.0


def is_trusted(flagged: np.ndarray, seen: np.ndarray, choice: Choice = "auto") -> bool:
    """Whether to cut on the flag. `seen` says whether each event's trace shows a second pulse."""
    if choice != "auto":
        return choice
    if not flagged.any() or flagged.all():
        return False
    required_fraction = max(_MIN_CONFIRMED_FRACTION, _MIN_RATIO_TO_UNFLAGGED * seen[~flagged].mean())
    return bool(seen[flagged].mean() >= required_fraction)
