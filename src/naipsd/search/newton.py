"""Newton steps within bounds, for many small problems at once, which lie along the arrays' first axis."""

import numpy as np

_AT_BOUND = 1e-9


def _solve(slope: np.ndarray, curvature: np.ndarray, held: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Solves curvature @ x = -slope, but for the `held` parameters, which keep their `step`."""
    matrix = np.where(held[:, :, None], np.eye(slope.shape[1]), curvature)
    right_side = np.where(held, step, -slope)
    solution = np.linalg.solve(matrix, right_side[:, :, None])[:, :, 0]
    return np.where(held, step, solution)


def bounded_newton_step(
    slope: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """A step between `least` and `most` that runs down the quadratic model, by the active-set method.

    It moves towards the model's minimum until a parameter meets its bound, holds that one there, and goes on.
    """
    held = ((least > -_AT_BOUND) & (slope > 0)) | ((most < _AT_BOUND) & (slope < 0))
    step = np.zeros_like(slope)
    for _ in range(slope.shape[1]):
        target = _solve(slope, curvature, held, step)
        allowed = np.clip(target, least, most)
        crosses = (allowed != target) & ~held
        if not crosses.any():
            return target
        # The fraction of the way to the target at which each parameter meets its bound.
        fraction = np.divide(allowed - step, target - step, out=np.ones_like(step), where=crosses)
        first = fraction.min(axis=1, keepdims=True)
        step = np.clip(step + first * (target - step), least, most)
        held |= crosses & (fraction == first)
    return step
