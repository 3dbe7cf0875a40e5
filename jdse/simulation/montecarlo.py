"""Monte Carlo runs of one filter, as one compiled program."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jdse import limits
from jdse.errors import InputError
from jdse.filters.catalog import make_filter
from jdse.filters.driver import Filter, run_filter
from jdse.filters.settings import Settings, as_params
from jdse.filters.types import Params
from jdse.grid.dense.state import state_size
from jdse.grid.network import Grid
from jdse.io.scenario import Scenario
from jdse.runtime.devices import Machine, Program
from jdse.runtime.effort import compiling_for
from jdse.runtime.footprint import run_bytes
from jdse.simulation.events import scenario_meters
from jdse.simulation.sampling import Sampler, make_sampler
from jdse.simulation.scores import Tally

# A call takes at least the paper's 200 runs, and more up to about half a minute of two cores'
# work. Beyond that, further calls keep the memory flat and the progress moving.
_LEAST_RUNS_PER_CALL = 200
_WORK_PER_DEVICE = 2e10
# Under a second of one core, which is far less than compiling takes.
_SHORT_WORK = 1e9


class Setup(NamedTuple):
    """What every run of a filter shares."""

    filter: Filter
    params: Params
    start_cov: Float[Array, ""]
    sampler: Sampler
    seed: Int[Array, ""]


class Outcome(NamedTuple):
    """One run. `squared_error` is the mean over the nodes, of |V| and then of the angle."""

    squared_error: Float[Array, "steps 2"]
    iterations: Int[Array, ""]
    unconverged: Int[Array, ""]


def one_run(setup: Setup, number: Array) -> Outcome:
    run = setup.sampler.draw(setup.seed, number)
    start = setup.filter.init(run.start, setup.start_cov)
    _, (mean, iterations, converged) = run_filter(
        setup.filter,
        setup.params,
        start,
        run.readings,
        keep=lambda state, info: (state.mean, info.iterations, info.converged),
    )
    nodes = setup.sampler.measure.nodes
    squared = (mean - run.truth) ** 2
    by_kind = jnp.stack([squared[:, -nodes:].sum(axis=1), squared[:, :-nodes].sum(axis=1)], axis=1)
    return Outcome(by_kind / nodes, iterations.sum(), (~converged).sum())


@dataclass(frozen=True)
class Experiment:
    """A scenario on a grid, ready for any filter. Make and use it inside `computing`."""

    grid: Grid
    scenario: Scenario
    sampler: Sampler
    seed: int
    machine: Machine
    run_bytes: int

    @classmethod
    def prepare(
        cls,
        grid: Grid,
        scenario: Scenario,
        steps: int,
        seed: int,
        start_variance: float,
        machine: Machine,
    ) -> "Experiment":
        limits.require_count(steps, "steps", most=limits.STEPS)
        limits.require_count(seed, "seed", 0, limits.SEED)
        if not 0 <= start_variance < np.inf:
            raise InputError(f"the start variance must be 0 or more, not {start_variance}")
        needed = run_bytes(state_size(grid), len(scenario_meters(grid, scenario).port), steps)
        machine.width(1, needed)
        sampler = make_sampler(grid, scenario, steps, start_variance)
        return cls(grid, scenario, sampler, seed, machine, needed)

    def setup(self, name: str, settings: Settings) -> Setup:
        return Setup(
            make_filter(name, self.sampler.measure, solver=settings.get("solver", "auto")),
            as_params(settings, self.scenario.q, self.scenario.r),
            jnp.asarray(settings.get("p0", self.sampler.start_variance), float),
            self.sampler,
            jnp.uint32(self.seed),
        )

    def program(self, name: str, settings: Settings, runs: int) -> Program:
        """Begin to compile what `run` needs."""
        numbers = np.zeros(self._runs_per_call(runs), np.uint32)
        width = self.machine.width(len(numbers), self.run_bytes)
        is_short = self.machine.platform == "cpu" and runs * self._work_per_run <= _SHORT_WORK
        with compiling_for(is_short=is_short):
            return Program(one_run, self.machine, width, self.setup(name, settings), numbers)

    def run(
        self,
        name: str,
        settings: Settings,
        runs: int,
        first_run: int = 0,
        on_runs: Callable[[int], None] = lambda done: None,
    ) -> Tally:
        """Score a filter on the runs numbered from `first_run`."""
        limits.require_count(runs, "runs", most=limits.RUNS)
        setup, per_call = self.setup(name, settings), self._runs_per_call(runs)
        numbers = np.arange(first_run, first_run + per_call, dtype=np.uint32)
        began = time.perf_counter()
        program = self.program(name, settings, runs)
        program.wait()

        tally = Tally(len(self.sampler.state_shift), compile_seconds=time.perf_counter() - began)
        for done in range(0, runs, per_call):
            began = time.perf_counter()
            outcome = program(setup, numbers + np.uint32(done))
            errors, iterations, unconverged = (part[: runs - done] for part in outcome)
            tally.add(errors, iterations, unconverged, time.perf_counter() - began)
            on_runs(tally.runs)
        return tally

    @property
    def _work_per_run(self) -> float:
        (steps, n), m = self.sampler.state_shift.shape, self.sampler.reading_shift.shape[1]
        return steps * (n * n * m + 1e5)

    def _runs_per_call(self, runs: int) -> int:
        devices = len(self.machine.devices)
        filling = devices * self.machine.width(runs, self.run_bytes)
        by_work = int(devices * _WORK_PER_DEVICE / self._work_per_run)
        return -(-runs // -(-runs // max(_LEAST_RUNS_PER_CALL, filling, by_work)))
