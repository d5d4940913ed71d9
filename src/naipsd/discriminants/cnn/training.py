"""Trains one network with JAX, which nothing else imports."""

import os
from functools import cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from naipsd.discriminants.cnn.batches import Events, batches
from naipsd.discriminants.cnn.network import Weights, log_odds

_BATCH = 128
_FEWEST_ROUND_STEPS = 25
_PATIENCE_ROUNDS = 4
_LEAST_GAIN = 2e-4  # of the validation loss, for a round to count as progress
_FORGETTING = 3.0  # the weights that are kept are an average over about the last third of the steps
_PRIOR_PRECISION = 30.0  # of a Gaussian on every weight, so that it matters less as events grow in number
# Their prior is centred on their first values. Drawn to zero, they would vanish before they were of use.
_FILTERS = ("first", "second")
_OPTIMISER = optax.adam(0.01)


def _losses(xp: ModuleType, weights: Weights, pulses: Any, energy: Any, linear: Any, nuclear: Any) -> Any:
    """Each event's cross-entropy."""
    return xp.logaddexp(0, xp.where(nuclear, -1, 1) * log_odds(xp, weights, pulses, energy, linear))


@jax.jit
def _step(state: Any, batch: tuple[Any, ...], centre: Weights, penalty: float, renewal: float) -> Any:
    weights, average, moments, total = state
    loss, slopes = jax.value_and_grad(lambda own: _losses(jnp, own, *batch).mean())(weights)
    slopes = jax.tree.map(lambda slope, own, usual: slope + penalty * (own - usual), slopes, weights, centre)
    updates, moments = _OPTIMISER.update(slopes, moments)
    weights = optax.apply_updates(weights, updates)
    return weights, optax.incremental_update(weights, average, renewal), moments, total + loss


@cache
def _keep_to_calling_thread() -> None:
    """A job spends its threads on folds. So small a network would gain little from more, or from a GPU."""
    os.environ.setdefault("PJRT_NPROC", "1")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def trained(
    weights: Weights, training: Events, validation: Events, max_steps: int, rng: np.random.Generator
) -> tuple[Weights, np.ndarray]:
    """The weights to keep; and for each round its last step, both losses, and 1 if it is the one kept."""
    _keep_to_calling_thread()
    events = len(training.nuclear)
    round_steps = max(_FEWEST_ROUND_STEPS, events // (4 * _BATCH))
    drawn = batches(training, _BATCH, rng)
    state = jax.device_put((weights, weights, _OPTIMISER.init(weights), np.float32(0)))
    centre = jax.device_put({name: own * (name in _FILTERS) for name, own in weights.items()})
    curve: list[list[float]] = []
    best_round, kept_round, lowest = 0, 0, np.zeros(0)
    for number, done in enumerate(range(0, max_steps, round_steps)):
        steps, before = range(done, min(done + round_steps, max_steps)), float(state[-1])
        for step in steps:
            state = _step(
                state, next(drawn), centre, _PRIOR_PRECISION / events, _FORGETTING / (step + _FORGETTING)
            )
        average = jax.device_get(state[1])
        losses = _losses(
            np, average, validation.pulses, validation.energy, validation.linear, validation.nuclear
        )
        losses = losses * validation.weight / validation.weight.sum()
        curve.append([steps.stop, (float(state[-1]) - before) / len(steps), losses.sum(), 0])
        if number == 0 or losses.sum() < lowest.sum() - _LEAST_GAIN:
            best_round, lowest = number, losses
        # Few events validate, so a rise within its error is no reason to go back.
        if (losses - lowest).sum() <= np.linalg.norm(losses - lowest):
            kept_round, weights = number, average
        if number - best_round >= _PATIENCE_ROUNDS:
            break
    curve[kept_round][-1] = 1
    return weights, np.array(curve)
