"""The fitness of a whole population, and its gradient, each as one compiled call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.runtime.devices import Machine, Program, free_host_memory, require_memory
from jdse.tuning.fitness.trials import Task, Trials, search_runs
from jdse.tuning.space import Points

# Each of a call's errors is held by the devices, gathered, and put in order.
_BYTES_PER_ERROR = 4 * 8


class Objective:
    """Tries candidates, given as rows of values for `keys`. Make and use it inside `computing`."""

    def __init__(
        self, trials: Trials, keys: tuple[str, ...], population: int, runs: int, machine: Machine
    ) -> None:
        self.trials, self.keys, self.runs, self.machine = trials, keys, runs, machine
        self.tasks_per_call = population * runs
        self._require_room_for(self.tasks_per_call)

    @property
    def steps_per_call(self) -> int:
        return self.tasks_per_call * self.trials.steps

    def fitness(
        self, candidates: Points, numbers: np.ndarray | None = None
    ) -> Float[np.ndarray, " candidates"]:
        """On the search's runs, unless told others. A single diverged run makes it infinite."""
        numbers = search_runs(self.runs) if numbers is None else numbers
        fitness = _fitness(self.errors(candidates, numbers).mean(axis=1))
        return np.where(np.isfinite(fitness), fitness, np.inf)

    def errors(
        self, candidates: Points, numbers: np.ndarray
    ) -> Float[np.ndarray, "candidates runs rows measures"]:
        """Any number of candidates and runs, in calls of the one shape that is compiled."""
        count = len(candidates) * len(numbers)
        self._require_room_for(count)
        parts = []
        for first in range(0, count, self.tasks_per_call):
            pairs = np.minimum(first + np.arange(self.tasks_per_call), count - 1)
            candidate, run = np.divmod(pairs, len(numbers))
            tasks = self.tasks(candidates[candidate], numbers[run])
            parts.append(self._errors(self.trials.shared, tasks))
        errors = np.concatenate(parts, dtype=float)[:count]
        return errors.reshape(len(candidates), len(numbers), *errors.shape[1:])

    def fitness_and_gradient(self, values: Points) -> tuple[float, Points]:
        """Either may be NaN, if a run diverges."""
        self._require_room_for(self.runs * (1 + len(self.keys)))
        tasks = self.tasks(np.tile(values, (self.runs, 1)), search_runs(self.runs))
        gradients, errors = self._gradients(self.trials.shared, tasks)
        mean = errors.mean(axis=0, dtype=float)
        with np.errstate(invalid="ignore", divide="ignore"):
            gradient = [np.mean(gradients[key] / (2 * np.sqrt(mean))) for key in self.keys]
        return float(_fitness(mean)), np.array(gradient)

    def tasks(self, values: Points, numbers: np.ndarray) -> Task:
        columns = values.T.astype(jnp.result_type(float))
        return Task(dict(zip(self.keys, columns, strict=True)), numbers)

    def _require_room_for(self, runs: int) -> None:
        errors = runs * self.trials.rows * len(self.trials.measures)
        require_memory(errors * _BYTES_PER_ERROR, free_host_memory(), "for its candidates' errors")

    @cached_property
    def _errors(self) -> Program:
        return self._compile(self.trials.work, self.tasks_per_call, self.trials.run_bytes)

    @cached_property
    def _gradients(self) -> Program:
        run_bytes = (1 + len(self.keys)) * self.trials.run_bytes
        return self._compile(WithGradient(self.trials.work), self.runs, run_bytes)

    def _compile(self, work: Callable[[Any, Task], Any], count: int, run_bytes: int) -> Program:
        blank = self.tasks(np.zeros((count, len(self.keys))), np.zeros(count, np.uint32))
        width = self.machine.width(count, run_bytes)
        return Program(work, self.machine, width, self.trials.shared, blank)


@dataclass(frozen=True)
class WithGradient:
    """`work`'s gradient, then its result. Forward mode stores nothing of past steps."""

    work: Callable[[Any, Task], Array]

    def __call__(self, shared: Any, task: Task) -> tuple[dict[str, Array], Array]:
        def twice(values: dict[str, Any]) -> tuple[Array, Array]:
            errors = self.work(shared, task._replace(values=values))
            return errors, errors

        return jax.jacfwd(twice, has_aux=True)(task.values)


def _fitness(mean_errors: Float[np.ndarray, "... rows measures"]) -> Float[np.ndarray, "..."]:
    return np.sqrt(mean_errors).mean(axis=(-2, -1))
