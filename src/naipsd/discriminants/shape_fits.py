"""Least-squares fits of an exponentially modified Gaussian and a Voigt profile to many histograms.

Lengths are in histogram bins, from the lower edge. The height of a curve is solved for at every step, which
leaves Levenberg-Marquardt three parameters: the Gaussian's centre, the logarithm of its width, and the
logarithm of the tail (the exponential's length or the Lorentzian's half width) over that width.
"""

import math

import numpy as np

from naipsd.core.compiled import kernel

EMG, VOIGT = 0, 1
N_PARAMETERS = 4  # with the height

_ROOT_2 = math.sqrt(2)
_ROOT_PI = math.sqrt(math.pi)
_MAX_STEPS = 100
_TOLERANCE = 1e-4  # of chi-squared
_MAX_LOG_STEP = 1.0
_FAR = 10.0  # centres and widths stay within this many histogram lengths
_MIN_LOG_WIDTH = math.log(0.01)
# Beyond these the curve is a pure Gaussian, exponential or Lorentzian for all that a histogram can tell.
_MIN_LOG_TAIL = (math.log(0.02), math.log(1e-5))
_MAX_LOG_TAIL = (math.log(1e5), math.log(100.0))

# Weideman's rational series for the Faddeeva function (SIAM J. Numer. Anal. 31, 1497), good to about 1e-10.
# It has no branches, so a histogram's bins are computed side by side.
_TERMS = 24
_POLE = math.sqrt(_TERMS / _ROOT_2)


def _series_coefficients() -> np.ndarray:
    angles = np.arange(1 - 2 * _TERMS, 2 * _TERMS) * np.pi / (2 * _TERMS)
    nodes = _POLE * np.tan(angles / 2)
    samples = np.exp(-(nodes**2)) * (_POLE**2 + nodes**2)
    return (np.cos(np.outer(np.arange(_TERMS, 0, -1), angles)) * samples).sum(axis=1) / (4 * _TERMS)


_SERIES = _series_coefficients()


@kernel
def _emg(centre: float, width: float, tail: float, out: np.ndarray) -> None:
    """Row 0 of `out` gets the curve, and the other rows its slopes in the three fitted parameters."""
    ratio, per_width = width / tail, 1 / width
    curve = out[0]
    for i in range(len(curve)):
        inverse = 1 / (_POLE + abs(ratio - (i + 0.5 - centre) * per_width) * (1 / _ROOT_2))
        mapped = 2 * _POLE * inverse - 1
        series = 0.0
        for term in range(_TERMS):
            series = series * mapped + _SERIES[term]
        curve[i] = (2 * series * inverse + 1 / _ROOT_PI) * inverse
    # From bin to bin both exponentials change by a factor, which is far cheaper than to compute them.
    decay, decay_per_bin = -1.0, math.exp(-1 / tail)
    gaussian, rise, bend = 0.0, 0.0, math.exp(-per_width * per_width)
    for i in range(len(curve)):
        z = (i + 0.5 - centre) * per_width
        if abs(z) >= 25:
            gaussian = 0.0
        elif gaussian:
            gaussian, rise = gaussian * rise, rise * bend
        else:
            gaussian, rise = math.exp(-z * z / 2), math.exp(-(z + per_width / 2) * per_width)
        value = gaussian * curve[i]
        if z > ratio:
            decay = 2 * math.exp(ratio * (ratio / 2 - z)) if decay < 0 else decay * decay_per_bin
            value = decay - value
        by_z = _ROOT_2 / _ROOT_PI * gaussian - ratio * value
        out[0, i] = value
        out[1, i] = -by_z * per_width
        out[2, i] = -by_z * z
        out[3, i] = ratio * (by_z + z * value)


@kernel
def _voigt(centre: float, width: float, tail: float, out: np.ndarray) -> None:
    """As `_emg`."""
    scale = 1 / (_ROOT_2 * width)
    y = tail * scale
    curve, by_centre, by_width, by_tail = out[0], out[1], out[2], out[3]
    for i in range(len(curve)):
        x = (i + 0.5 - centre) * scale
        norm = 1 / ((_POLE + y) ** 2 + x * x)
        inverse_re, inverse_im = (_POLE + y) * norm, x * norm
        mapped_re, mapped_im = 2 * _POLE * inverse_re - 1, 2 * _POLE * inverse_im
        # A real polynomial at a complex point needs only a real recurrence.
        twice_re, square = 2 * mapped_re, mapped_re**2 + mapped_im**2
        last = before = 0.0
        for term in range(_TERMS):
            last, before = _SERIES[term] - square * before + twice_re * last, last
        series_re, series_im = last - mapped_re * before, mapped_im * before
        inner_re = 2 * (series_re * inverse_re - series_im * inverse_im) + 1 / _ROOT_PI
        inner_im = 2 * (series_re * inverse_im + series_im * inverse_re)
        w_re = inner_re * inverse_re - inner_im * inverse_im
        w_im = inner_re * inverse_im + inner_im * inverse_re
        by_x = 2 * (y * w_im - x * w_re)
        by_y = 2 * (x * w_im + y * w_re - 1 / _ROOT_PI)
        curve[i] = w_re
        by_centre[i] = -by_x * scale
        by_width[i] = -by_x * x
        by_tail[i] = by_y * y


@kernel
def _evaluate(
    shape: int,
    point: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    system: np.ndarray,
) -> float:
    """Chi-squared at the best height. `system` gets the normal equations, with the right side in column 3."""
    width = math.exp(point[1])
    if shape == EMG:
        _emg(point[0], width, width * math.exp(point[2]), out)
    else:
        _voigt(point[0], width, width * math.exp(point[2]), out)
    ff = fy = fa = fb = fc = 0.0
    for i in range(len(counts)):
        weighted = weights[i] * out[0, i]
        ff += weighted * out[0, i]
        fy += weighted * counts[i]
        fa += weighted * out[1, i]
        fb += weighted * out[2, i]
        fc += weighted * out[3, i]
    if not (ff > 1e-200 and fy > 0):
        return np.inf
    height, fa, fb, fc = fy / ff, fa / ff, fb / ff, fc / ff
    chi2 = aa = ab = ac = bb = bc = cc = ar = br = cr = 0.0
    for i in range(len(counts)):
        value, weight = out[0, i], weights[i]
        residual = counts[i] - height * value
        a = height * (out[1, i] - fa * value)
        b = height * (out[2, i] - fb * value)
        c = height * (out[3, i] - fc * value)
        chi2 += weight * residual * residual
        aa += weight * a * a
        ab += weight * a * b
        ac += weight * a * c
        bb += weight * b * b
        bc += weight * b * c
        cc += weight * c * c
        ar += weight * a * residual
        br += weight * b * residual
        cr += weight * c * residual
    system[0, 0], system[0, 1], system[0, 2], system[0, 3] = aa, ab, ac, ar
    system[1, 1], system[1, 2], system[1, 3] = bb, bc, br
    system[2, 2], system[2, 3] = cc, cr
    return chi2


@kernel
def _propose(
    shape: int, bins: int, point: np.ndarray, system: np.ndarray, damping: float, trial: np.ndarray
) -> None:
    """One damped step from `point`, within the bounds."""
    width = math.exp(point[1])
    low = (-_FAR * bins, _MIN_LOG_WIDTH, _MIN_LOG_TAIL[shape])
    high = (_FAR * bins, math.log(_FAR * bins), _MAX_LOG_TAIL[shape])
    # A parameter that pushes against its bound is held there, so that the others can move freely.
    for k in range(3):
        held = point[k] <= low[k] if system[k, 3] < 0 else point[k] >= high[k]
        trial[k] = 1e30 if held else damping
    aa = system[0, 0] + trial[0] / (width * width)
    ba, ca = system[0, 1] / aa, system[0, 2] / aa
    bb = system[1, 1] + trial[1] - ba * system[0, 1]
    bc = system[1, 2] - ba * system[0, 2]
    cc = system[2, 2] + trial[2] - ca * system[0, 2] - bc * bc / bb
    br = system[1, 3] - ba * system[0, 3]
    c = (system[2, 3] - ca * system[0, 3] - bc / bb * br) / cc
    b = (br - bc * c) / bb
    a = system[0, 3] / aa - ba * b - ca * c
    shrink = _MAX_LOG_STEP / max(max(abs(b), abs(c)), _MAX_LOG_STEP)
    step = (a, b, c)
    for k in range(3):
        trial[k] = min(max(point[k] + shrink * step[k], low[k]), high[k])


@kernel
def _minimise(
    shape: int,
    counts: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    chi2s: np.ndarray,
) -> None:
    """Moves each histogram's point from its start to the minimum, and gives `chi2s` there."""
    bins = counts.shape[1]
    out, trial, system, trial_system = room
    for row in range(len(counts)):
        point, count, weight = points[row], counts[row], weights[row]
        chi2 = _evaluate(shape, point, count, weight, out, system)
        damping, small_gains = 1.0, 0
        for _ in range(_MAX_STEPS):
            if small_gains == 2 or damping > 1e7 or not chi2 < np.inf:
                break
            _propose(shape, bins, point, system, damping, trial)
            trial_chi2 = _evaluate(shape, trial, count, weight, out, trial_system)
            if trial_chi2 <= chi2:
                small_gains = small_gains + 1 if chi2 - trial_chi2 <= _TOLERANCE * chi2 else 0
                chi2, system, trial_system = trial_chi2, trial_system, system
                point[0], point[1], point[2] = trial[0], trial[1], trial[2]
                damping /= 4
            else:
                damping *= 8
        chi2s[row] = chi2


@kernel
def _fill_curves(shapes: np.ndarray, parameters: np.ndarray, out: np.ndarray, curves: np.ndarray) -> None:
    bins = curves.shape[1]
    for row in range(len(shapes)):
        if shapes[row] == EMG:
            _emg(parameters[row, 0], parameters[row, 1], parameters[row, 2], out)
        else:
            _voigt(parameters[row, 0], parameters[row, 1], parameters[row, 2], out)
        total = 0.0
        for i in range(bins):
            total += max(out[0, i], 0.0)
        for i in range(bins):
            curves[row, i] = max(out[0, i], 0.0) / total


def shape_curves(shapes: np.ndarray, parameters: np.ndarray, bins: int) -> np.ndarray:
    """Each row's shape at the centres of the bins, summing to one. Parameters are centre, width and tail."""
    curves = np.empty((len(shapes), bins))
    _fill_curves(shapes, parameters, np.empty((4, bins)), curves)
    return curves


def starting_values(shape: int, counts: np.ndarray) -> np.ndarray:
    """Centre, width and tail as (starts, histograms, 3). The first start follows the histogram's moments.

    The others are a sharp and a broad peak at the mode: a histogram that falls from its first bin often has
    several minima.
    """
    centres = np.arange(counts.shape[1]) + 0.5
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    mean, mode = (shares * centres).sum(axis=1), centres[counts.argmax(axis=1)]
    offsets = centres - mean[:, None]
    spread = np.sqrt((shares * offsets**2).sum(axis=1) + 1 / 12)
    if shape == VOIGT:
        starts = [
            (mean, 0.8 * spread, 0.2 * spread),
            (mode, 0.2 * spread, 0.6 * spread),
            (mode, 1.3 * spread, 0.1 * spread),
        ]
    else:
        tail = np.clip(np.cbrt((shares * offsets**2 * offsets).sum(axis=1) / 2), 0.4 * spread, 0.9 * spread)
        starts = [
            (mean - tail, np.sqrt(spread**2 - tail**2), tail),
            (mode - 0.5, 0.1 * spread, spread),
            (mode, spread, 0.3 * spread),
        ]
    return np.array(starts).transpose(0, 2, 1)


def fit_shape(shape: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre, width and tail for each row of counts, and chi-squared, which is infinite if the fit failed.

    A bin's variance is its count, or one if it is empty.
    """
    counts = np.ascontiguousarray(counts, float)
    weights = 1 / np.maximum(counts, 1)
    centre, width, tail = starting_values(shape, counts).transpose(2, 0, 1)
    points = np.ascontiguousarray(np.stack([centre, np.log(width), np.log(tail / width)], axis=2))
    chi2 = np.empty(points.shape[:2])
    room = np.empty((4, counts.shape[1])), np.empty(3), np.empty((3, 4)), np.empty((3, 4))
    for start, reached in zip(points, chi2, strict=True):
        _minimise(shape, counts, weights, start, room, reached)
    centre, log_width, log_tail = points[chi2.argmin(axis=0), np.arange(len(counts))].T
    return np.stack([centre, np.exp(log_width), np.exp(log_width + log_tail)], axis=1), chi2.min(axis=0)
