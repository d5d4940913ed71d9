"""The speeds of WIMPs in the laboratory: a Maxwellian, cut at the escape speed, seen from a moving Earth."""

import math

import numpy as np
from scipy.special import erf

from naipsd.settings.sensitivity import Halo


def mean_inverse_speed_s_per_km(least_km_s: np.ndarray, halo: Halo, earth_km_s: float) -> np.ndarray:
    """The mean of 1/v over all WIMPs, in which those slower than `least_km_s` count as zero."""
    earth, escape = earth_km_s / halo.circular_km_s, halo.escape_km_s / halo.circular_km_s
    least = np.minimum(least_km_s / halo.circular_km_s, escape + earth)
    at_cut = 2 * math.exp(-(escape**2)) / math.sqrt(math.pi)
    bound_share = math.erf(escape) - escape * at_cut
    slowest, fastest = least - earth, np.minimum(least + earth, escape)
    integral = erf(fastest) - erf(slowest) - (fastest - slowest) * at_cut
    return np.where(least < escape + earth, np.maximum(integral, 0), 0) / (2 * bound_share * earth_km_s)
