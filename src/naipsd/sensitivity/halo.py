"""The speeds of WIMPs in the laboratory: a Maxwellian, cut at the escape speed, seen from a moving Earth."""

import math

import numpy as np
from scipy.special import erf

from naipsd.settings.sensitivity import Halo


def mean_inverse_speed_s_per_km(min_speed_km_s: np.ndarray, halo: Halo, earth_km_s: float) -> np.ndarray:
    """Return the mean of 1/v over all WIMPs, in which those below `min_speed_km_s` count as zero.

    This is the halo integral of docs/sensitivity-method.md, equation 1.
    """
    # Speeds are in units of the circular speed.
    earth = earth_km_s / halo.circular_km_s
    escape = halo.escape_km_s / halo.circular_km_s
    min_speed = np.minimum(min_speed_km_s / halo.circular_km_s, escape + earth)
    density_at_escape = 2 * math.exp(-(escape**2)) / math.sqrt(math.pi)
    bound_fraction = math.erf(escape) - escape * density_at_escape

    lower = min_speed - earth
    upper = np.minimum(min_speed + earth, escape)
    integral = erf(upper) - erf(lower) - (upper - lower) * density_at_escape
    integral = np.where(min_speed < escape + earth, np.maximum(integral, 0), 0)
    return integral / (2 * bound_fraction * earth_km_s)
