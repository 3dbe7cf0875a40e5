"""What candidates are scored on, and the fitness of a whole population as one compiled call.

With e the squared error of a measure, the fitness is the mean over measures and steps of
√(mean of e over the runs). For a simulated scenario that is the mean of the two ARMSEs. Every
candidate meets the same runs (common random numbers), so their differences are not noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jdse import limits
from jdse.filters.registry import entry
from jdse.filters.settings import Settings, with_values
from jdse.gridmodel.models import is_sparse
from jdse.runtime.devices import Machine, Program, free_host_memory, require_memory
from jdse.simulation.metering import scenario_meters
from jdse.simulation.montecarlo import Experiment, Setup, one_unjudged_run
from jdse.tuning.checkpoint.inputs import Inputs, SimulatedInputs
from jdse.tuning.space import Points

# Each of a call's errors is held by the devices, gathered, and put in order.
_BYTES_PER_ERROR = 4 * 8
# Rejections make the fitness a staircase, so finite differences step by this share of each value.
# A width sets the threshold of rejection, and its step must span several stairs to find the slope.
_DIFFERENCE, _WIDTH_DIFFERENCE = 0.1, 1 / 3


class Task(NamedTuple):
    """One candidate's searched settings, and the number of the run to try them on."""

    values: dict[str, Any]
    number: Any


@dataclass(frozen=True)
class FitnessTrials:
    """Numbered runs, each the same for every candidate.

    Attributes:
        work: From `shared` and a task to squared errors, by row and measure. A measure is the
            mean over the rows of their root mean over the runs, and the fitness is the mean of
            the measures.
        rows: One for each step, or a single one if `work` pools the steps itself.
        assumed: The values of `q` and `r` that hold unless they are set, if they can be searched.
        description: Where the runs come from, for the parameter file.
        inputs: What they were made from, for the checkpoint.
        is_smooth: Whether `work` has a useful derivative. A filter that rejects outright has none.
    """

    work: Callable[[Any, Task], Float[Array, "rows measures"]]
    shared: Any
    measures: tuple[str, ...]
    rows: int
    steps: int
    run_bytes: int
    assumed: Settings
    description: dict[str, Any]
    inputs: Inputs
    is_smooth: bool = True


def search_runs(count: int) -> UInt32[np.ndarray, " count"]:
    """Numbers beyond any that `simulate` or the final score can reach."""
    return np.arange(limits.RUNS, limits.RUNS + count, dtype=np.uint32)


def fresh_runs(count: int) -> UInt32[np.ndarray, " count"]:
    return np.arange(count, dtype=np.uint32)


def simulated_errors(setup: Setup, task: Task) -> Float[Array, "steps 2"]:
    candidate = setup._replace(params=with_values(setup.params, task.values))
    return one_unjudged_run(candidate, task.number).squared_error


def simulated_trials(experiment: Experiment, name: str, settings: Settings) -> FitnessTrials:
    grid, scenario, sampler = experiment.grid, experiment.scenario, experiment.sampler
    steps = sampler.steps
    return FitnessTrials(
        work=simulated_errors,
        shared=jax.device_get(experiment.setup(name, settings)),
        measures=("vm_armse", "va_armse"),
        rows=steps,
        steps=steps,
        run_bytes=experiment.run_bytes(name),
        assumed={"q": scenario.q, "r": scenario.r},
        description={
            "scenario": scenario.source,
            "steps": steps,
            "start_variance": float(sampler.start_variance),
        },
        inputs=SimulatedInputs(grid, scenario_meters(grid, scenario), scenario),
        is_smooth=not is_sparse(entry(name)),
    )


class Objective:
    """Tries candidates, given as rows of values for `keys`. Make and use it inside `computing`."""

    def __init__(
        self,
        trials: FitnessTrials,
        keys: tuple[str, ...],
        population: int,
        runs: int,
        machine: Machine,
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
            pairs = np.arange(first, min(first + self.tasks_per_call, count))
            candidate, run = np.divmod(pairs, len(numbers))
            parts.append(self._measured(self.tasks(candidates[candidate], numbers[run])))
        errors = np.concatenate(parts, dtype=float)
        return errors.reshape(len(candidates), len(numbers), *errors.shape[1:])

    def fitness_and_gradient(self, values: Points, is_width: Any = False) -> tuple[float, Points]:
        """Either may be NaN, if a run diverges."""
        if not self.trials.is_smooth:
            share = np.where(is_width, _WIDTH_DIFFERENCE, _DIFFERENCE)
            # Steps go towards 0, where every setting stays valid.
            steps = np.where(values > 0, -share * values, _DIFFERENCE**2)
            fitness = self.fitness(np.vstack([values, values + np.diag(steps)]))
            return float(fitness[0]), (fitness[1:] - fitness[0]) / steps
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

    def _measured(self, tasks: Task) -> np.ndarray:
        return self._in_calls(self._errors, self.trials.shared, tasks)

    def _in_calls(self, program: Program, shared: Any, tasks: Any) -> Any:
        """Each task's result. The last task fills the last call."""
        count, size, parts = len(jax.tree.leaves(tasks)[0]), self._call_size, []
        for first in range(0, count, size):
            rows = np.minimum(first + np.arange(size), count - 1)
            parts.append(program(shared, jax.tree.map(lambda leaf, rows=rows: leaf[rows], tasks)))
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    @property
    def _call_size(self) -> int:
        """A sparse run is long, so on a CPU none is spent on filling a call."""
        is_long = not self.trials.is_smooth and self.machine.platform == "cpu"
        width = self.machine.width(self.tasks_per_call, self.trials.run_bytes)
        return width * len(self.machine.devices) if is_long else self.tasks_per_call

    def _require_room_for(self, runs: int) -> None:
        errors = runs * self.trials.rows * len(self.trials.measures)
        require_memory(errors * _BYTES_PER_ERROR, free_host_memory(), "for its candidates' errors")

    @cached_property
    def _errors(self) -> Program:
        return self._compile(self.trials.work, self._call_size, self.trials.run_bytes)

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
