"""A matrix product for scoring.

The last bits of a BLAS product depend on how many rows it has, and an event's score must not depend on which
other events are scored with it.
"""

import numpy as np

from naipsd.core.compiled import kernel


@kernel
def _add_products(left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(left)):
        for inner in range(len(right)):
            for column in range(total.shape[1]):
                total[row, column] += left[row, inner] * right[inner, column]


def product_by_row(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right` for a matrix or a vector on the right, with each row rounded by itself."""
    if left.shape[1] != len(right):
        raise ValueError(f"{left.shape[1]} columns have {len(right)} coefficients")
    matrix = right if right.ndim == 2 else right[:, None]
    total = np.zeros((len(left), matrix.shape[1]))
    _add_products(np.ascontiguousarray(left, float), np.ascontiguousarray(matrix, float), total)
    return total if right.ndim == 2 else total[:, 0]
