"""Waveforms without their zeros stand for the whole ones."""

import numpy as np
import pytest
from paper_toys import pulses_of

from naipsd.pulses.containers import Pulses


@pytest.mark.parametrize("filled", [0, 0.1, 1])
def test_nothing_is_lost(filled):
    rng = np.random.default_rng(0)
    whole = (rng.random((30, 17)) * (rng.random((30, 17)) < filled)).astype(np.float32)
    sparse = Pulses.concatenate(pulses_of(part).compact() for part in np.split(whole, [0, 11])).waveforms
    rows = np.array([29, 3, 4])
    labels = np.arange(30) % 2
    assert np.array_equal(sparse, whole)
    assert np.array_equal(sparse[rows], whole[rows])
    number, total, squares, least, greatest = sparse.column_sums(labels, rows)[:, 1]
    chosen = whole[[29, 3]].astype(float)
    np.testing.assert_allclose([number, total, squares], np.sum([chosen > 0, chosen, chosen**2], axis=1))
    assert np.array_equal(
        [least, greatest], [chosen.min(axis=0, where=chosen > 0, initial=1), chosen.max(axis=0)]
    )
