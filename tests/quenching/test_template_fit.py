"""Dropping candidates early must not change the winner."""

import numpy as np
import pytest

from naipsd.quenching.template_fit import best_fit


@pytest.mark.parametrize("events", [40, 400, 40_000])
def test_the_winner_is_the_best_of_those_fitted_alone(events):
    rng = np.random.default_rng(events)
    x = np.arange(60.0)
    background = [np.exp(-x / scale) for scale in (5, 20, 80)]
    candidates = [
        np.array([np.exp(-(((x - place) / 4) ** 2) / 2), *background]) for place in np.arange(15, 35, 0.25)
    ]
    for _ in range(5):
        truth = rng.random(4) @ candidates[rng.integers(len(candidates))]
        counts = rng.poisson(events * truth / truth.sum()).astype(float)
        penalties = rng.choice([0.0, 2.0], len(candidates)).tolist()
        alone = [
            best_fit([templates], [penalty], counts).deviance
            for templates, penalty in zip(candidates, penalties, strict=True)
        ]
        place, deviance, _ = best_fit(candidates, penalties, counts)
        assert (place, deviance) == (np.argmin(alone), pytest.approx(min(alone)))
