"""Least-squares fits of an exponentially modified Gaussian (EMG) and a Voigt profile to histograms.

The functions and the chi-squared are equations 4 to 6 of docs/method.md. Lengths are in histogram bins, from
the lower edge. A curve's height is linear, so it is solved for at every step (variable projection). That
leaves three parameters to the Levenberg-Marquardt method.

An analysis makes some hundred thousand fits, so they are compiled, and the tests hold them against SciPy.
The kernels call each other, which is why they share one file (see `core.compiled`).
"""

import math
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel

EMG = 0
VOIGT = 1
N_PARAMETERS = 4  # with the height

# Bounds of the parameters. They are choices: beyond them a histogram cannot tell one curve from another, and
# the curve is a pure Gaussian, exponential or Lorentzian.
_MAX_HISTOGRAM_LENGTHS = 10.0  # of the centre and the width
_MIN_WIDTH = 0.01
_EMG_TAIL_RANGE = (0.02, 1e5)
_VOIGT_TAIL_RANGE = (1e-5, 100.0)

# The Levenberg-Marquardt schedule. These are choices, and benchmarks/pdf_fits.py checks that they reach the
# chi-squared of SciPy's `curve_fit`.
_MAX_STEPS = 100
_MAX_LOG_STEP = 1.0
_DAMPING_FALL = 4.0  # after a step that lowered chi-squared
_DAMPING_RISE = 8.0  # after one that did not
_MAX_DAMPING = 1e7
_HOLDING_DAMPING = 1e30  # so great that the parameter does not move
_SMALL_GAIN = 1e-4  # of chi-squared; two such steps in a row end a fit

_GAUSSIAN_REACH = 25.0  # in widths; beyond it the Gaussian, below 1e-135, is taken as zero
_SMALLEST_NORM = 1e-200  # a curve with a smaller sum of squares has missed the histogram

_ROOT_2 = math.sqrt(2)
_ROOT_PI = math.sqrt(math.pi)

# Weideman's rational series for the Faddeeva function (SIAM J. Numer. Anal. 31, 1497), good to about 1e-10
# with this many terms. A cached kernel cannot call `scipy.special.wofz`.
_TERMS = 24
_POLE = math.sqrt(_TERMS / _ROOT_2)


def _weideman_coefficients() -> np.ndarray:
    """The coefficients of the series, with that of the highest power first."""
    angles = np.arange(1 - 2 * _TERMS, 2 * _TERMS) * np.pi / (2 * _TERMS)
    nodes = _POLE * np.tan(angles / 2)
    samples = np.exp(-(nodes**2)) * (_POLE**2 + nodes**2)
    cosines = np.cos(np.outer(np.arange(_TERMS, 0, -1), angles))
    return (cosines * samples).sum(axis=1) / (4 * _TERMS)


_SERIES = _weideman_coefficients()


class _Point(NamedTuple):
    """The fitted parameters. The tail is the exponential's length, or the Lorentzian's half width."""

    centre: float  # of the Gaussian
    log_width: float  # ln of the Gaussian's standard deviation
    log_tail: float  # ln of the tail over that width


class _Linearised(NamedTuple):
    """Chi-squared at a point, and the normal equations there: c, w and t are the parameters of `_Point`."""

    chi2: float
    matrix: tuple[float, float, float, float, float, float]  # the elements cc, cw, ct, ww, wt, tt
    gradient: tuple[float, float, float]


# The rows of a `table`, whose columns are the histogram's bins: a curve, and its slope in each parameter.
_VALUE, _BY_CENTRE, _BY_WIDTH, _BY_TAIL = range(4)


@kernel
def _erfcx(y: float) -> float:
    """exp(y²) erfc(y), for y >= 0. It is the Faddeeva function at iy, where Weideman's series is real."""
    inverse = 1 / (_POLE + y)
    argument = 2 * _POLE * inverse - 1
    series = 0.0
    for term in range(_TERMS):
        series = series * argument + _SERIES[term]
    return (2 * series * inverse + 1 / _ROOT_PI) * inverse


@kernel
def _tabulate_emg(point: _Point, table: np.ndarray) -> None:
    """The EMG (docs/method.md, equation 4), written with erfcx so that nothing overflows."""
    per_width = math.exp(-point.log_width)
    ratio = math.exp(-point.log_tail)  # the width over the tail
    for place in range(table.shape[1]):  # a loop by itself, so that the compiler can vectorise it
        z = (place + 0.5 - point.centre) * per_width
        table[_VALUE, place] = _erfcx(abs(ratio - z) / _ROOT_2)

    decay_per_bin = math.exp(-ratio * per_width)
    decay = -1.0  # not yet computed
    for place in range(table.shape[1]):
        z = (place + 0.5 - point.centre) * per_width
        gaussian = math.exp(-z * z / 2) if abs(z) < _GAUSSIAN_REACH else 0.0
        value = gaussian * table[_VALUE, place]
        if z >= ratio:  # the argument of erfc is negative, and erfc(-y) = 2 - erfc(y)
            decay = math.exp(ratio * (ratio / 2 - z)) if decay < 0 else decay * decay_per_bin
            value = 2 * decay - value
        by_z = _ROOT_2 / _ROOT_PI * gaussian - ratio * value
        table[_VALUE, place] = value
        table[_BY_CENTRE, place] = -by_z * per_width
        table[_BY_WIDTH, place] = -by_z * z
        table[_BY_TAIL, place] = ratio * (by_z + z * value)


@kernel
def _tabulate_voigt(point: _Point, table: np.ndarray) -> None:
    """The Voigt profile (docs/method.md, equation 5)."""
    scale = math.exp(-point.log_width) / _ROOT_2
    y = math.exp(point.log_tail) / _ROOT_2
    for place in range(table.shape[1]):
        x = (place + 0.5 - point.centre) * scale
        # Weideman's series for w(z) = exp(-z²) erfc(-iz), at z = x + iy. As a function of its own it would
        # not be vectorised. Goertzel's recurrence sums a real polynomial at a complex point.
        inverse = complex(_POLE + y, x) * (1 / ((_POLE + y) ** 2 + x**2))  # 1 / (pole - iz)
        argument = 2 * _POLE * inverse - 1
        twice_real = 2 * argument.real
        modulus2 = argument.real**2 + argument.imag**2
        current = previous = 0.0
        for term in range(_TERMS):
            following = _SERIES[term] - modulus2 * previous + twice_real * current
            previous = current
            current = following
        series = complex(current - argument.real * previous, argument.imag * previous)
        w = (2 * series * inverse + 1 / _ROOT_PI) * inverse

        # Both slopes follow from w'(z) = 2i / sqrt(pi) - 2 z w(z).
        by_x = 2 * (y * w.imag - x * w.real)
        by_y = 2 * (x * w.imag + y * w.real - 1 / _ROOT_PI)
        table[_VALUE, place] = w.real
        table[_BY_CENTRE, place] = -by_x * scale
        table[_BY_WIDTH, place] = -by_x * x
        table[_BY_TAIL, place] = by_y * y


@kernel
def _tabulate(shape: int, point: _Point, table: np.ndarray) -> None:
    if shape == EMG:
        _tabulate_emg(point, table)
    else:
        _tabulate_voigt(point, table)


@kernel
def _linearise(counts: np.ndarray, weights: np.ndarray, table: np.ndarray) -> _Linearised:
    """At the best height (docs/method.md, equation 6). Chi-squared is infinite if that is not positive."""
    # The weighted projections on the curve: of the counts, which gives the height, and of each slope.
    norm = height = along_c = along_w = along_t = 0.0
    for place in range(len(counts)):
        weighted = weights[place] * table[_VALUE, place]
        norm += weighted * table[_VALUE, place]
        height += weighted * counts[place]
        along_c += weighted * table[_BY_CENTRE, place]
        along_w += weighted * table[_BY_WIDTH, place]
        along_t += weighted * table[_BY_TAIL, place]
    height /= norm
    along_c /= norm
    along_w /= norm
    along_t /= norm

    chi2 = cc = cw = ct = ww = wt = tt = gradient_c = gradient_w = gradient_t = 0.0
    for place in range(len(counts)):
        value = table[_VALUE, place]
        weight = weights[place]
        residual = counts[place] - height * value
        # The Jacobian. The part of a slope along the curve only changes the height, so it is taken out.
        c = height * (table[_BY_CENTRE, place] - along_c * value)
        w = height * (table[_BY_WIDTH, place] - along_w * value)
        t = height * (table[_BY_TAIL, place] - along_t * value)
        chi2 += weight * residual * residual
        cc += weight * c * c
        cw += weight * c * w
        ct += weight * c * t
        ww += weight * w * w
        wt += weight * w * t
        tt += weight * t * t
        gradient_c += weight * c * residual
        gradient_w += weight * w * residual
        gradient_t += weight * t * residual
    if not (norm > _SMALLEST_NORM and height > 0):
        chi2 = np.inf
    return _Linearised(chi2, (cc, cw, ct, ww, wt, tt), (gradient_c, gradient_w, gradient_t))


@kernel
def _damping_of(value: float, gradient: float, lowest: float, highest: float, damping: float) -> float:
    """A parameter that pushes against its bound is held there, so that the others can move freely."""
    pushes_out = value <= lowest if gradient < 0 else value >= highest
    return _HOLDING_DAMPING if pushes_out else damping


@kernel
def _damped_step(point: _Point, fit: _Linearised, damping: float, low: _Point, high: _Point) -> _Point:
    """The point after one Levenberg step, kept between `low` and `high`."""
    cc, cw, ct, ww, wt, tt = fit.matrix
    gradient_c, gradient_w, gradient_t = fit.gradient
    per_width2 = math.exp(-2 * point.log_width)  # a move of the centre is measured in widths
    cc += _damping_of(point.centre, gradient_c, low.centre, high.centre, damping) * per_width2
    ww += _damping_of(point.log_width, gradient_w, low.log_width, high.log_width, damping)
    tt += _damping_of(point.log_tail, gradient_t, low.log_tail, high.log_tail, damping)

    # Gaussian elimination: of the centre, and then of the width.
    ww -= cw / cc * cw
    wt -= cw / cc * ct
    tt -= ct / cc * ct
    gradient_w -= cw / cc * gradient_c
    gradient_t -= ct / cc * gradient_c
    step_t = (gradient_t - wt / ww * gradient_w) / (tt - wt * wt / ww)
    step_w = (gradient_w - wt * step_t) / ww
    step_c = (gradient_c - cw * step_w - ct * step_t) / cc

    shortening = _MAX_LOG_STEP / max(abs(step_w), abs(step_t), _MAX_LOG_STEP)
    return _Point(
        min(max(point.centre + shortening * step_c, low.centre), high.centre),
        min(max(point.log_width + shortening * step_w, low.log_width), high.log_width),
        min(max(point.log_tail + shortening * step_t, low.log_tail), high.log_tail),
    )


@kernel
def _levenberg_marquardt(
    shape: int, counts: np.ndarray, point: _Point, low: _Point, high: _Point
) -> tuple[_Point, float]:
    """The point of least chi-squared that is reached from this one, and that chi-squared."""
    weights = np.empty(len(counts))
    for place in range(len(counts)):
        weights[place] = 1 / max(counts[place], 1.0)
    table = np.empty((4, len(counts)))

    _tabulate(shape, point, table)
    fit = _linearise(counts, weights, table)
    if not fit.chi2 < np.inf:
        return point, np.inf

    damping = 1.0
    small_gains = 0
    for _ in range(_MAX_STEPS):
        trial_point = _damped_step(point, fit, damping, low, high)
        _tabulate(shape, trial_point, table)
        trial = _linearise(counts, weights, table)
        if trial.chi2 <= fit.chi2:
            gain_is_small = fit.chi2 - trial.chi2 <= _SMALL_GAIN * fit.chi2
            small_gains = small_gains + 1 if gain_is_small else 0
            point = trial_point
            fit = trial
            damping /= _DAMPING_FALL
        else:
            damping *= _DAMPING_RISE
        if small_gains == 2 or damping > _MAX_DAMPING:
            break
    return point, fit.chi2


@kernel
def _fit_each(
    shape: int, counts: np.ndarray, low: _Point, high: _Point, points: np.ndarray, chi2: np.ndarray
) -> None:
    """Moves each histogram's row of `points` to its minimum, and fills in `chi2`."""
    for row in range(len(counts)):
        start = _Point(points[row, 0], points[row, 1], points[row, 2])
        best, chi2[row] = _levenberg_marquardt(shape, counts[row], start, low, high)
        for parameter in range(3):
            points[row, parameter] = best[parameter]


@kernel
def _fill_curves(shapes: np.ndarray, points: np.ndarray, curves: np.ndarray) -> None:
    table = np.empty((4, curves.shape[1]))
    for row in range(len(shapes)):
        _tabulate(shapes[row], _Point(points[row, 0], points[row, 1], points[row, 2]), table)
        for place in range(curves.shape[1]):
            curves[row, place] = table[_VALUE, place]


def _points(parameters: np.ndarray) -> np.ndarray:
    """From rows of centre, width and tail to the parameters that are fitted."""
    centre, width, tail = parameters.T
    return np.column_stack([centre, np.log(width), np.log(tail / width)])


def _parameters(points: np.ndarray) -> np.ndarray:
    """The inverse of `_points`."""
    centre, log_width, log_tail = points.T
    return np.column_stack([centre, np.exp(log_width), np.exp(log_width + log_tail)])


def _bounds(shape: int, bins: int) -> tuple[_Point, _Point]:
    """The lowest and the highest point."""
    farthest = _MAX_HISTOGRAM_LENGTHS * bins
    shortest_tail, longest_tail = _EMG_TAIL_RANGE if shape == EMG else _VOIGT_TAIL_RANGE
    low = _Point(-farthest, math.log(_MIN_WIDTH), math.log(shortest_tail))
    high = _Point(farthest, math.log(farthest), math.log(longest_tail))
    return low, high


def shape_curves(shapes: np.ndarray, parameters: np.ndarray, bins: int) -> np.ndarray:
    """Each row's shape at the centres of the bins, summing to one. Parameters are centre, width and tail."""
    curves = np.empty((len(shapes), bins))
    _fill_curves(np.asarray(shapes, np.int64), _points(parameters), curves)
    curves = curves.clip(0)  # the error of the series can take a far tail just below zero
    return curves / curves.sum(axis=1, keepdims=True)


def starting_values(shape: int, counts: np.ndarray) -> np.ndarray:
    """Centre, width and tail as (starts, histograms, 3). The first start follows the histogram's moments.

    The others are a sharp and a broad peak at the mode, because a histogram that falls from its first bin
    often has several minima. The factors are choices.
    """
    centres = np.arange(counts.shape[1]) + 0.5
    fractions = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    mean = (fractions * centres).sum(axis=1)
    mode = centres[counts.argmax(axis=1)]
    offsets = centres - mean[:, None]
    spread = np.sqrt((fractions * offsets**2).sum(axis=1) + 1 / 12)  # with the variance within a bin
    if shape == VOIGT:
        starts = [
            (mean, 0.8 * spread, 0.2 * spread),
            (mode, 0.2 * spread, 0.6 * spread),
            (mode, 1.3 * spread, 0.1 * spread),
        ]
    else:
        # The third central moment of an EMG is twice the cube of its tail.
        third_moment = (fractions * offsets**2 * offsets).sum(axis=1)
        tail = np.clip(np.cbrt(third_moment / 2), 0.4 * spread, 0.9 * spread)
        starts = [
            (mean - tail, np.sqrt(spread**2 - tail**2), tail),
            (mode - 0.5, 0.1 * spread, spread),
            (mode, spread, 0.3 * spread),
        ]
    return np.array(starts).transpose(0, 2, 1)


def fit_shape(shape: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre, width and tail for each row of counts, and chi-squared, which is infinite if the fit failed.

    The estimator minimises Neyman's chi-squared (docs/method.md, equation 6), and keeps the best of three
    starts.
    """
    counts = np.ascontiguousarray(counts, float)
    low, high = _bounds(shape, counts.shape[1])
    points = np.array([_points(start) for start in starting_values(shape, counts)])
    chi2 = np.empty(points.shape[:2])  # (starts, histograms)
    for start in range(len(points)):
        _fit_each(shape, counts, low, high, points[start], chi2[start])
    best = points[chi2.argmin(axis=0), np.arange(len(counts))]
    return _parameters(best), chi2.min(axis=0)
