"""The histogram of one kind of event's scores, for the nuclear fit (docs/nuclear-fit.md, "Templates")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

_EMPTY_CELL_EVENTS = 0.5  # a choice: a cell in which a template has no event is not known to be empty
_TINY = 1e-12


@dataclass(frozen=True)
class ScoreTemplate:
    """The contents of the cells of score, and their variances. The last axis runs towards nuclear scores."""

    cells: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_events(cls, cell: np.ndarray, weights: np.ndarray, n_cells: int) -> "ScoreTemplate":
        """The normalised histogram of weighted events (equation 1). `cell` is the cell of each."""
        weights = weights / weights.mean()
        contents = np.bincount(cell, weights, n_cells)
        variance = np.bincount(cell, weights**2, n_cells)
        contents[contents <= 0] = _EMPTY_CELL_EVENTS
        variance[variance <= 0] = _EMPTY_CELL_EVENTS
        total = contents.sum()
        return cls(contents / total, variance / total**2)

    @cached_property
    def _edge_probits(self) -> np.ndarray:
        """Where each edge would lie if the scores were those of a standard normal distribution."""
        below_edge = np.minimum(np.cumsum(self.cells[:-1]), 1)
        return np.concatenate([[-np.inf], ndtri(below_edge), [np.inf]])

    @cached_property
    def _relative_variance(self) -> np.ndarray:
        return self.variance / np.maximum(self.cells, _TINY) ** 2

    def shifted(self, sigma: np.ndarray | float, stretch: np.ndarray | float = 1.0) -> "ScoreTemplate":
        """A normalised template after its scores have risen by `sigma` standard deviations (equation 2).

        They may also have become wider, by the factor `stretch`. Both are done on the probit scale, which
        suits a score of any distribution. An array of shifts gives an array of templates.
        """
        below_edge = ndtr((self._edge_probits - np.expand_dims(sigma, -1)) / np.expand_dims(stretch, -1))
        cells = below_edge[..., 1:] - below_edge[..., :-1]
        return ScoreTemplate(cells, self._relative_variance * cells**2)
