"""The network's layers (docs/cnn.md, equations 7 to 10), in array operations that NumPy and JAX both have."""

from types import ModuleType
from typing import Any

import numpy as np

from naipsd.pulses.cells import CELLS, SUMS

Array = Any  # of NumPy, or of JAX while the network trains
Weights = dict[str, Array]  # by layer; the names are keys of a stored model

# All of these are choices, and stored networks rest on them.
_TAPS = 3  # the cells that a convolution spans
_STRIDE = 2  # of the second convolution
_MODES = 20  # cosines in time, through which the pulse and the filters are read
_SMOOTH_MODES = 2.0  # later cosines than this are faint
_HIDDEN_UNITS = 8
_POWERS = 3  # of the scaled energy: see `_energy_polynomials`
_HIDDEN_SCALE = 2.0  # offsets that the prior shrinks the hidden units twice, on the way in and on the way out
_FIRST_GROWTH = 0.7  # of the score with scaled energy: about the square root, over a factor of 20 in energy
_GROWTH_SCALE = 2.0


def _cosines(cells: int) -> np.ndarray:
    """A discrete cosine transform, as (cells, modes). Quick modes are faint, and so are learned last."""
    modes = np.arange(_MODES)
    waves = np.cos(np.pi * np.outer(np.arange(cells) + 0.5, modes) / cells)
    damping = np.hypot(1, modes / _SMOOTH_MODES)
    return (waves / damping / np.sqrt(cells)).astype(np.float32)


_PULSE_COSINES = _cosines(CELLS)
_FILTER_COSINES = _cosines(CELLS // _STRIDE)


def first_weights(filters: int, rng: np.random.Generator) -> Weights:
    """Random filters, of which the score at first takes no notice: it is the linear filter's."""

    def lecun_normal(inputs: int, outputs: int) -> np.ndarray:
        return rng.normal(0, inputs**-0.5, (inputs, outputs))

    weights = {
        "first": lecun_normal(_TAPS * SUMS, filters).T,
        "first_bias": np.zeros((filters, 1)),
        "second": lecun_normal(_TAPS * filters, filters).T,
        "second_bias": np.zeros((filters, 1)),
        "mix": np.eye(SUMS),
        "linear": np.zeros(_POWERS),
        "dense": lecun_normal(_MODES * (SUMS + filters) + 1, _HIDDEN_UNITS),
        "dense_bias": np.zeros((_POWERS, _HIDDEN_UNITS)),
        "out": np.zeros((_HIDDEN_UNITS, _POWERS)),
        "offset": np.zeros(_POWERS),
        "growth": np.zeros(_POWERS - 1),
    }
    return {name: np.ascontiguousarray(values, np.float32) for name, values in weights.items()}


def _convolved(xp: ModuleType, signal: Array, kernel: Array, bias: Array, stride: int) -> Array:
    """A convolution along the last axis, with zeros beyond its ends, and then a rectifier (ReLU)."""
    cells = signal.shape[-1]
    padding = [(0, 0)] * (signal.ndim - 1) + [(_TAPS // 2, _TAPS // 2)]
    padded = xp.pad(signal, padding)
    shifted = [padded[..., tap : tap + cells : stride] for tap in range(_TAPS)]
    return xp.maximum(kernel @ xp.concatenate(shifted, axis=-2) + bias, 0)


def _energy_polynomials(xp: ModuleType, scaled_energy: Array) -> Array:
    """As (events, 1, powers). The higher ones are small, so that a change with energy needs more evidence."""
    constant = xp.ones_like(scaled_energy)
    linear = 0.5 * scaled_energy
    quadratic = 0.3 * (scaled_energy**2 - 0.4)
    return xp.stack([constant, linear, quadratic], axis=-1)[:, None]


def _features(xp: ModuleType, weights: Weights, pulses: Array, linear_score: Array) -> Array:
    """What the hidden units see (docs/cnn.md, equations 7 and 8), as (events, 1, features)."""
    events, pmts = pulses.shape[:2]
    of_pulse = weights["mix"] @ (pulses.sum(axis=1) @ _PULSE_COSINES) / pmts**0.5

    by_pmt = _convolved(xp, pulses, weights["first"], weights["first_bias"], stride=1)
    first_layer = by_pmt.sum(axis=1) / pmts
    second_layer = _convolved(xp, first_layer, weights["second"], weights["second_bias"], _STRIDE)
    of_filters = second_layer @ _FILTER_COSINES

    parts = [part.reshape(events, 1, -1) for part in (of_pulse, of_filters, linear_score)]
    return xp.concatenate(parts, axis=-1)


def log_odds(
    xp: ModuleType, weights: Weights, pulses: Array, scaled_energy: Array, linear_score: Array
) -> Array:
    """One network's log-odds of a nuclear recoil (docs/cnn.md, equations 9 and 10).

    `xp` is `numpy` or `jax.numpy`, and `pulses` are the standardised residuals. The axis of length one makes
    each event's product a separate one, so that NumPy rounds it alike in any batch.
    """
    polynomials = _energy_polynomials(xp, scaled_energy)
    features = _features(xp, weights, pulses, linear_score)
    hidden = xp.maximum(features @ weights["dense"] + polynomials @ weights["dense_bias"], 0)

    learned_growth = (polynomials[:, 0, 1:] * weights["growth"]).sum(axis=-1)
    strength = xp.exp(_FIRST_GROWTH * scaled_energy + _GROWTH_SCALE * learned_growth)
    from_hidden = (_HIDDEN_SCALE * hidden @ weights["out"] + weights["offset"]) * strength[:, None, None]
    from_linear = linear_score[:, None, None] * weights["linear"]
    correction = ((from_hidden + from_linear) * polynomials).sum(axis=(1, 2))
    return linear_score + correction
