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
# So many fits run side by side, each in a lane, and a flat array holds rows of that length. Every sum of a
# fit then keeps its order, and can still be vectorised.
_N = 32
_CENTRE, _PER_WIDTH, _RATIO, _NEAR_FROM, _GAUSSIAN, _RISE, _BEND, _PAST_FROM, _DECAY, _FALL = range(
    0, 10 * _N, _N
)
_CHI2, _HEIGHT, _SQUARE, _SUMS = 9, 10, 11, 15  # rows of what `_compare` gives
_DAMPING, _SMALL_GAINS, _STEPS, _POINT = 10, 11, 12, 13  # a fit has those sums up to `_CHI2`, and then these
_REACH = 25.0  # widths, beyond which the Gaussian is zero
_MAX_STEPS = 100
_TOLERANCE = 1e-4  # of chi-squared
_MAX_LOG_STEP = 1.0
_FAR = 10.0  # centres and widths stay within this many histogram lengths
_MIN_LOG_WIDTH = math.log(0.01)
# Beyond these the curve is a pure Gaussian, exponential or Lorentzian for all that a histogram can tell.
_MIN_LOG_TAIL = (math.log(0.02), math.log(1e-5))
_MAX_LOG_TAIL = (math.log(1e5), math.log(100.0))

# Weideman's rational series for the Faddeeva function (SIAM J. Numer. Anal. 31, 1497), good to about 1e-10.
# It has no branches, so it can be vectorised.
_TERMS = 24
_POLE = math.sqrt(_TERMS / _ROOT_2)


def _series_coefficients() -> np.ndarray:
    angles = np.arange(1 - 2 * _TERMS, 2 * _TERMS) * np.pi / (2 * _TERMS)
    nodes = _POLE * np.tan(angles / 2)
    samples = np.exp(-(nodes**2)) * (_POLE**2 + nodes**2)
    return (np.cos(np.outer(np.arange(_TERMS, 0, -1), angles)) * samples).sum(axis=1) / (4 * _TERMS)


_SERIES = _series_coefficients()


@kernel
def _emg(state: np.ndarray, place: float, out: np.ndarray) -> None:
    """One bin of each lane: the curve, and its slopes in the three fitted parameters. See `_curves`."""
    for lane in range(_N):
        per_width, ratio = state[_PER_WIDTH + lane], state[_RATIO + lane]
        z = (place - state[_CENTRE + lane]) * per_width
        inverse = 1 / (_POLE + abs(ratio - z) * (1 / _ROOT_2))
        mapped = 2 * _POLE * inverse - 1
        cube = mapped * mapped * mapped
        a, b, c = _SERIES[0], _SERIES[1], _SERIES[2]  # three short chains, which the processor runs at once
        for term in range(3, _TERMS, 3):
            a, b, c = a * cube + _SERIES[term], b * cube + _SERIES[term + 1], c * cube + _SERIES[term + 2]
        near, past = (place >= state[_NEAR_FROM + lane]) & (z < _REACH), place >= state[_PAST_FROM + lane]
        gaussian, decay = state[_GAUSSIAN + lane] * near, state[_DECAY + lane]
        state[_GAUSSIAN + lane] *= state[_RISE + lane] if near else 1.0
        state[_RISE + lane] *= state[_BEND + lane] if near else 1.0
        state[_DECAY + lane] *= state[_FALL + lane] if past else 1.0
        value = gaussian * (2 * ((a * mapped + b) * mapped + c) * inverse + 1 / _ROOT_PI) * inverse
        value = decay - value if past else value
        by_z = _ROOT_2 / _ROOT_PI * gaussian - ratio * value
        out[lane], out[_N + lane] = value, -by_z * per_width
        out[2 * _N + lane], out[3 * _N + lane] = -by_z * z, ratio * (by_z + z * value)


@kernel
def _voigt(state: np.ndarray, place: float, out: np.ndarray) -> None:
    """As `_emg`."""
    for lane in range(_N):
        scale, y = state[_PER_WIDTH + lane] * (1 / _ROOT_2), state[_RATIO + lane] * (1 / _ROOT_2)
        x = (place - state[_CENTRE + lane]) * scale
        norm = 1 / ((_POLE + y) * (_POLE + y) + x * x)
        inverse_re, inverse_im = (_POLE + y) * norm, x * norm
        mapped_re, mapped_im = 2 * _POLE * inverse_re - 1, 2 * _POLE * inverse_im
        # A real polynomial at a complex point needs only a real recurrence: here one for the even powers
        # and one for the odd.
        square_re, square_im = mapped_re * mapped_re - mapped_im * mapped_im, 2 * mapped_re * mapped_im
        twice, size = 2 * square_re, square_re * square_re + square_im * square_im
        odd, even, old_odd, old_even = _SERIES[0], _SERIES[1], 0.0, 0.0
        for term in range(2, _TERMS, 2):
            odd, old_odd = _SERIES[term] - size * old_odd + twice * odd, odd
            even, old_even = _SERIES[term + 1] - size * old_even + twice * even, even
        odd_re, odd_im = odd - square_re * old_odd, square_im * old_odd
        series_re = odd_re * mapped_re - odd_im * mapped_im + even - square_re * old_even
        series_im = odd_re * mapped_im + odd_im * mapped_re + square_im * old_even
        inner_re = 2 * (series_re * inverse_re - series_im * inverse_im) + 1 / _ROOT_PI
        inner_im = 2 * (series_re * inverse_im + series_im * inverse_re)
        w_re = inner_re * inverse_re - inner_im * inverse_im
        w_im = inner_re * inverse_im + inner_im * inverse_re
        by_x = 2 * (y * w_im - x * w_re)
        out[lane], out[_N + lane] = w_re, -by_x * scale
        out[2 * _N + lane], out[3 * _N + lane] = -by_x * x, 2 * (x * w_im + y * w_re - 1 / _ROOT_PI) * y


@kernel
def _curves(shape: int, points: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    """Fills `out`, by bin, for one point in each lane.

    From bin to bin both exponentials of the EMG change by a factor, which is far cheaper than to compute
    them. So `state` has, after the shape, where each of them starts, its value, and its factors.
    """
    for lane in range(_N):
        centre, per_width = points[lane, 0], math.exp(-points[lane, 1])
        ratio = math.exp(-points[lane, 2] if shape == EMG else points[lane, 2])
        state[_CENTRE + lane], state[_PER_WIDTH + lane], state[_RATIO + lane] = centre, per_width, ratio
        if shape == EMG:
            first = state[_NEAR_FROM + lane] = max(np.ceil(centre - _REACH / per_width - 0.5), 0.0) + 0.5
            z = (first - centre) * per_width
            state[_GAUSSIAN + lane] = math.exp(-z * z / 2)
            state[_RISE + lane] = math.exp(-(z + per_width / 2) * per_width)
            state[_BEND + lane] = math.exp(-per_width * per_width)
            first = state[_PAST_FROM + lane] = max(np.ceil(centre + ratio / per_width - 0.5), 0.0) + 0.5
            state[_DECAY + lane] = 2 * math.exp(ratio * (ratio / 2 - (first - centre) * per_width))
            state[_FALL + lane] = math.exp(-ratio * per_width)
    for place in range(len(out)):
        if shape == EMG:
            _emg(state, place + 0.5, out[place])
        else:
            _voigt(state, place + 0.5, out[place])


@kernel
def _compare(curves: np.ndarray, data: np.ndarray, sums: np.ndarray) -> None:
    """Fits the heights, to `data` that has counts and weights by bin.

    `sums` gets the normal equations' six coefficients and three right sides, chi-squared, the height, the
    curve's square, and the projections of its three slopes on it.
    """
    for place in range(len(sums)):
        sums[place] = 0
    for place in range(len(curves)):
        own, given = curves[place], data[place]
        for lane in range(_N):
            weighted = given[_N + lane] * own[lane]
            sums[_HEIGHT * _N + lane] += weighted * given[lane]
            for k in range(4):
                sums[(_SQUARE + k) * _N + lane] += weighted * own[k * _N + lane]
    for k in range(_HEIGHT, _SUMS):
        for lane in range(_N if k != _SQUARE else 0):
            sums[k * _N + lane] /= sums[_SQUARE * _N + lane]
    for place in range(len(curves)):
        own, given = curves[place], data[place]
        for lane in range(_N):
            value, weight, height = own[lane], given[_N + lane], sums[_HEIGHT * _N + lane]
            residual = given[lane] - height * value
            a = height * (own[_N + lane] - sums[(_SQUARE + 1) * _N + lane] * value)
            b = height * (own[2 * _N + lane] - sums[(_SQUARE + 2) * _N + lane] * value)
            c = height * (own[3 * _N + lane] - sums[(_SQUARE + 3) * _N + lane] * value)
            sums[lane] += weight * a * a
            sums[_N + lane] += weight * a * b
            sums[2 * _N + lane] += weight * a * c
            sums[3 * _N + lane] += weight * b * b
            sums[4 * _N + lane] += weight * b * c
            sums[5 * _N + lane] += weight * c * c
            sums[6 * _N + lane] += weight * a * residual
            sums[7 * _N + lane] += weight * b * residual
            sums[8 * _N + lane] += weight * c * residual
            sums[_CHI2 * _N + lane] += weight * residual * residual


@kernel
def _propose(shape: int, bins: int, fits: np.ndarray, row: int, trials: np.ndarray, lane: int) -> None:
    """One damped step from a fit's point, within the bounds."""
    low = (-_FAR * bins, _MIN_LOG_WIDTH, _MIN_LOG_TAIL[shape])
    high = (_FAR * bins, math.log(_FAR * bins), _MAX_LOG_TAIL[shape])
    # A parameter that pushes against its bound is held there, so that the others can move freely.
    for k in range(3):
        held = fits[row, _POINT + k] <= low[k] if fits[row, 6 + k] < 0 else fits[row, _POINT + k] >= high[k]
        trials[lane, k] = 1e30 if held else fits[row, _DAMPING]
    ab, ac, ar = fits[row, 1], fits[row, 2], fits[row, 6]
    aa = fits[row, 0] + trials[lane, 0] * math.exp(-2 * fits[row, _POINT + 1])
    ba, ca = ab / aa, ac / aa
    bb, bc, br = fits[row, 3] + trials[lane, 1] - ba * ab, fits[row, 4] - ba * ac, fits[row, 7] - ba * ar
    cc = fits[row, 5] + trials[lane, 2] - ca * ac - bc * bc / bb
    c = (fits[row, 8] - ca * ar - bc / bb * br) / cc
    b = (br - bc * c) / bb
    shrink = _MAX_LOG_STEP / max(max(abs(b), abs(c)), _MAX_LOG_STEP)
    step = (ar / aa - ba * b - ca * c, b, c)
    for k in range(3):
        trials[lane, k] = min(max(fits[row, _POINT + k] + shrink * step[k], low[k]), high[k])


@kernel
def _minimise(
    shape: int,
    counts: np.ndarray,
    fits: np.ndarray,
    rows: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    by_lane: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Moves each fit's point to the minimum. A lane whose fit ends takes up the next; `rows` says which."""
    (state, sums), (trials, curves, data), taken, running = room, by_lane, 0, 0
    while running or taken < len(fits):
        for lane in range(_N):
            if rows[lane] < 0 and taken < len(fits):
                for k in range(3):
                    trials[lane, k] = fits[taken, _POINT + k]
                for place in range(len(data)):
                    count = counts[taken % len(counts), place]
                    data[place, lane], data[place, _N + lane] = count, 1 / max(count, 1.0)
                rows[lane], taken, running = taken, taken + 1, running + 1
        _curves(shape, trials, state, curves)
        _compare(curves, data, sums)
        for lane in range(_N):
            row, chi2 = rows[lane], sums[_CHI2 * _N + lane]
            if row < 0:
                continue
            if not (sums[_SQUARE * _N + lane] > 1e-200 and sums[_HEIGHT * _N + lane] > 0):
                chi2 = np.inf
            steps, least = fits[row, _STEPS], fits[row, _CHI2]
            if not steps or chi2 <= least:
                small = steps > 0 and least - chi2 <= _TOLERANCE * least
                fits[row, _SMALL_GAINS] = (fits[row, _SMALL_GAINS] + 1) * small
                fits[row, _CHI2], fits[row, _DAMPING] = chi2, fits[row, _DAMPING] / 4 if steps else 1.0
                for k in range(_CHI2):
                    fits[row, k] = sums[k * _N + lane]
                for k in range(3):
                    fits[row, _POINT + k] = trials[lane, k]
            else:
                fits[row, _DAMPING] *= 8
            fits[row, _STEPS] += 1
            settled = fits[row, _SMALL_GAINS] == 2 or fits[row, _DAMPING] > 1e7
            if settled or steps == _MAX_STEPS or not fits[row, _CHI2] < np.inf:
                rows[lane], running = -1, running - 1
            else:
                _propose(shape, len(data), fits, row, trials, lane)


def _points(parameters: np.ndarray) -> np.ndarray:
    centre, width, tail = parameters.reshape(-1, 3).T
    return np.stack([centre, np.log(width), np.log(tail / width)], axis=1)


def shape_curves(shapes: np.ndarray, parameters: np.ndarray, bins: int) -> np.ndarray:
    """Each row's shape at the centres of the bins, summing to one. Parameters are centre, width and tail."""
    curves, points = np.empty((len(shapes), bins)), _points(parameters)
    lanes, state, out = np.zeros((_N, 3)), np.empty(10 * _N), np.empty((bins, 4 * _N))
    for shape in (EMG, VOIGT):
        own = np.flatnonzero(shapes == shape)
        for rows in (own[first : first + _N] for first in range(0, len(own), _N)):
            lanes[: len(rows)] = points[rows]
            _curves(shape, lanes, state, out)
            curves[rows] = out[:, : len(rows)].T.clip(0)
    return curves / curves.sum(axis=1, keepdims=True)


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
    starts, bins = starting_values(shape, counts), counts.shape[1]
    fits = np.zeros((*starts.shape[:2], _POINT + 3))
    fits[:, :, _POINT:] = _points(starts).reshape(starts.shape)
    by_lane = np.zeros((_N, 3)), np.empty((bins, 4 * _N)), np.ones((bins, 2 * _N))
    room = np.empty(10 * _N), np.empty(_SUMS * _N)
    _minimise(shape, counts, fits.reshape(-1, _POINT + 3), np.full(_N, -1), room, by_lane)
    chi2 = fits[:, :, _CHI2]
    centre, log_width, log_tail = fits[chi2.argmin(axis=0), np.arange(len(counts)), _POINT:].T
    return np.stack([centre, np.exp(log_width), np.exp(log_width + log_tail)], axis=1), chi2.min(axis=0)
