"""The ways to search. Those that iterate yield the best that each iteration saw."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax

from jdse.optimize import OPTIMIZERS
from jdse.optimize.optimizer import GENERATOR
from jdse.tuning.budget import Budget
from jdse.tuning.checkpoint.journal import Journal
from jdse.tuning.objective import Objective, search_runs
from jdse.tuning.space import Points, Space

# Adam's first step, as a share of the bounds' width.
LEARNING_RATE, POLISH_RATE = 0.08, 0.02
# The filters take the root of beta, whose derivative at 0 is infinite.
_LEAST_BETA_POSITION = 1e-4
WIDENINGS = (1.0, 1.4, 2.0, 2.8)


class Found(NamedTuple):
    fitness: float
    values: Points


def population_search(
    objective: Objective, space: Space, start: Points, budget: Budget, seed: int, journal: Journal
) -> Iterator[Found]:
    """A population search, with one agent placed at `start`."""
    optimizer, corner = OPTIMIZERS[budget.optimizer], np.zeros(len(space.keys))
    key = jax.random.key(seed, impl=GENERATOR)
    state = optimizer.init(
        key, corner, corner + 1, budget.population, budget.iterations, space.position(start)
    )
    for _ in range(budget.iterations):
        positions, state = optimizer.ask(state)
        candidates = space.values(np.asarray(positions))
        fitness = journal.recall(partial(objective.fitness, candidates))
        state = optimizer.tell(state, positions, fitness)
        yield Found(float(fitness.min()), candidates[fitness.argmin()])


def adam_descent(
    objective: Objective,
    space: Space,
    start: Points,
    iterations: int,
    learning_rate: float,
    journal: Journal,
) -> Iterator[Found]:
    """Adam (Kingma and Ba, 2015), held within the bounds, with steps that shrink to nothing."""

    def measure(values: Points) -> np.ndarray:
        return np.r_[objective.fitness_and_gradient(values, space.is_width)]

    # Gradients near narrow kernels are erratic, so Adam's memory of them is kept short.
    adam = optax.adam(optax.cosine_decay_schedule(learning_rate, iterations), b1=0.5, b2=0.9)
    floor = np.where(np.array(space.keys) == "beta", _LEAST_BETA_POSITION, 0)
    position = sound = np.maximum(space.position(start), floor)
    memory = adam.init(position)
    for _ in range(iterations):
        values = space.values(position)
        measured = journal.recall(partial(measure, values))
        if not np.isfinite(measured).all():
            position = (position + sound) / 2
            yield Found(np.inf, values)
            continue
        fitness, gradient = measured[0], measured[1:]
        # The derivative of the fitness's logarithm does not depend on the errors' unit.
        step, memory = adam.update(gradient * space.derivative(values) / fitness, memory)
        sound, position = position, np.clip(position + np.asarray(step), floor, 1)
        yield Found(float(fitness), values)


def validate_widths(objective: Objective, space: Space, winner: Points, runs: int) -> Points:
    """The winner, or its like with wider kernels, whichever does best on further runs.

    Narrow kernels now and then lock good readings out. The search's few runs seldom show that, so
    its widths err on the narrow side.
    """
    if not (runs and space.is_width.any()):
        return winner
    candidates = space.clipped(winner * np.where(space.is_width, np.array(WIDENINGS)[:, None], 1))
    unseen = search_runs(objective.runs + runs)[objective.runs :]
    return candidates[objective.fitness(candidates, unseen).argmin()]
