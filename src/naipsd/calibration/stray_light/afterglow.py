"""The rate of afterglow through a run."""

import numpy as np

_PROMPT_TRIGGER_PE = 10.0  # a fainter event can trigger late, and leave its first light in the pretrigger


def prompt_events(charge_pe: np.ndarray) -> np.ndarray:
    """Those whose pretrigger holds only stray light, or all if they are few."""
    bright = charge_pe >= _PROMPT_TRIGGER_PE
    return bright | (bright.mean() < 0.25)
