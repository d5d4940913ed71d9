"""Trains one network with JAX, which nothing else imports (docs/cnn.md, "Training the layers")."""

import os
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from naipsd.discriminants.cnn.batches import Batch, Events, batches
from naipsd.discriminants.cnn.network import Array, Weights, log_odds

# All of these are choices.
_BATCH_EVENTS = 128
_LEARNING_RATE = 0.01
_ROUNDS_PER_EPOCH = 4  # the network is validated after each round
_FEWEST_ROUND_STEPS = 25
_PATIENCE_ROUNDS = 4
_LEAST_PROGRESS = 2e-4  # by which the validation loss must fall, for a round to count as progress
_FORGETTING = 3.0  # the weights that are kept are an average over about the last third of the steps
_PRIOR_PRECISION = 30.0  # of a Gaussian on every weight, so that it matters less as events grow in number

# The prior of these is centred on their first values. Drawn to zero, they would vanish before being of use.
_FILTERS = ("first", "second")
_OPTIMISER = optax.adam(_LEARNING_RATE)


class _State(NamedTuple):
    weights: Weights
    average: Weights  # over the latest steps
    optimiser: Any
    summed_loss: Array  # over all steps so far


def _cross_entropy(xp: ModuleType, weights: Weights, batch: Batch) -> Array:
    """Each event's loss."""
    scores = log_odds(xp, weights, batch.pulses, batch.scaled_energy, batch.linear_score)
    return xp.logaddexp(0, xp.where(batch.nuclear, -1, 1) * scores)


def _mean_loss(weights: Weights, batch: Batch) -> Array:
    return _cross_entropy(jnp, weights, batch).mean()


@jax.jit
def _step(state: _State, batch: Batch, prior_mean: Weights, penalty: float, averaging_rate: float) -> _State:
    """One step of Adam on the penalised loss (docs/cnn.md, equation 11)."""
    loss, gradient = jax.value_and_grad(_mean_loss)(state.weights, batch)
    for name, values in state.weights.items():
        gradient[name] += penalty * (values - prior_mean[name])
    updates, optimiser = _OPTIMISER.update(gradient, state.optimiser)
    weights = optax.apply_updates(state.weights, updates)
    average = optax.incremental_update(weights, state.average, averaging_rate)
    return _State(weights, average, optimiser, state.summed_loss + loss)


@cache
def _keep_to_calling_thread() -> None:
    """A job spends its threads on folds. So small a network would gain little from more, or from a GPU."""
    os.environ.setdefault("PJRT_NPROC", "1")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def train_network(
    start: Weights, training: Events, validation: Events, max_steps: int, rng: np.random.Generator
) -> tuple[Weights, np.ndarray]:
    """The maximum a posteriori weights, with early stopping; and the learning curve.

    The curve has a row for each round: its last step, the training loss, the validation loss, and 1 if its
    weights are those that were kept.
    """
    _keep_to_calling_thread()
    events = len(training.nuclear)
    round_steps = max(_FEWEST_ROUND_STEPS, events // (_ROUNDS_PER_EPOCH * _BATCH_EVENTS))
    penalty = _PRIOR_PRECISION / events
    prior_mean = jax.device_put({name: values * (name in _FILTERS) for name, values in start.items()})
    state = jax.device_put(_State(start, start, _OPTIMISER.init(start), np.float32(0)))
    stream = batches(training, _BATCH_EVENTS, rng)

    curve: list[list[float]] = []
    best_round = kept_round = 0
    best_losses = np.zeros(0)
    kept = start
    for round_number, first_step in enumerate(range(0, max_steps, round_steps)):
        steps = range(first_step, min(first_step + round_steps, max_steps))
        loss_before = float(state.summed_loss)
        for step in steps:
            averaging_rate = _FORGETTING / (step + _FORGETTING)
            state = _step(state, next(stream), prior_mean, penalty, averaging_rate)
        training_loss = (float(state.summed_loss) - loss_before) / len(steps)

        average = jax.device_get(state.average)
        losses = _cross_entropy(np, average, validation.as_batch())
        losses = losses * validation.weight / validation.weight.sum()
        curve.append([steps.stop, training_loss, losses.sum(), 0])

        if round_number == 0 or losses.sum() < best_losses.sum() - _LEAST_PROGRESS:
            best_round = round_number
            best_losses = losses
        # Few events validate, so a rise within its standard error is no reason to go back.
        rise = losses - best_losses
        if rise.sum() <= np.linalg.norm(rise):
            kept_round = round_number
            kept = average
        if round_number - best_round >= _PATIENCE_ROUNDS:
            break
    curve[kept_round][-1] = 1
    return kept, np.array(curve)
