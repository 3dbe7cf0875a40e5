"""Monte Carlo runs of one filter, as one compiled program."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jdse import limits
from jdse.errors import warn
from jdse.filters.driver import Filter
from jdse.filters.registry import entry
from jdse.filters.settings import Settings, as_params, assumed, static_settings
from jdse.filters.types import Info, Params, Reading, State
from jdse.grid.dense.state import state_size
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.gridmodel.models import is_sparse
from jdse.gridmodel.vector import vector_filter
from jdse.io.filter_choice import Choice
from jdse.io.scenario import Scenario
from jdse.runtime.devices import Machine, Program
from jdse.runtime.effort import compiling_for
from jdse.runtime.footprint import run_bytes, sparse_run_bytes
from jdse.simulation.metering import scenario_meters
from jdse.simulation.sampling import Sampler, SimulatedRun, make_sampler, require_job
from jdse.simulation.scores import Tally, coverage, nees, squared_error

# A call takes at least the paper's 200 dense runs, and more up to about half a minute of two cores'
# work. Beyond that, further calls keep the memory flat and the progress moving.
_LEAST_RUNS_PER_CALL = 200
_WORK_PER_DEVICE = 2e10
# Under a second of one core, which is far less than compiling takes.
_SHORT_WORK = 1e9
# A sparse step takes as long for each meter as this much work of a dense one.
_SPARSE_WORK = 1e4


class Setup(NamedTuple):
    """What every run of a filter shares."""

    filter: Filter
    params: Params
    start_cov: Float[Array, ""]
    sampler: Sampler
    seed: Int[Array, ""]

    @property
    def reading_variance(self) -> Array:
        """R's diagonal, or a number. The setting `r` scales the meters' own variances too."""
        relative = self.sampler.relative_variance
        return jnp.asarray(self.params.reading_cov) * (1 if relative is None else relative)


class RunErrors(NamedTuple):
    """One run. Pairs are of |V| and then of the angle, and errors are means over the nodes.

    Attributes:
        solved_case: The squared error of the solved case.
        nees: None unless consistency is judged, as is `coverage`; or if there is no full P.
    """

    squared_error: Float[Array, "steps 2"]
    iterations: Int[Array, ""]
    unconverged: Int[Array, ""]
    solved_case: Float[Array, "steps 2"]
    unsolved: Int[Array, ""]
    nees: Float[Array, " steps"] | None = None
    coverage: Float[Array, " 2"] | None = None


def follow(setup: Setup, run: SimulatedRun, keep: Callable[[State, Info, Array], Any]) -> Any:
    """What `keep` takes from the state, the `Info` and the truth, at each step of a run."""
    variance = None if setup.sampler.relative_variance is None else setup.reading_variance

    def advance(state: State, step: tuple[Array, Array]) -> tuple[State, Any]:
        readings, truth = step
        state, info = setup.filter.step(setup.params, state, Reading(readings, variance))
        return state, keep(state, info, truth)

    start = setup.filter.init(run.start, setup.start_cov)
    return jax.lax.scan(advance, start, (run.readings, run.truth))[1]


def one_run(setup: Setup, number: Array, judges_consistency: bool = True) -> RunErrors:
    def keep(state: State, info: Info, truth: Array) -> tuple[Any, ...]:
        own = state.mean, info.iterations, info.converged
        if not judges_consistency:
            return *own, None, None
        whole = nees(state.mean - truth, state.cov) if state.has_full_cov else None
        return *own, state.variance, whole

    run, nodes = setup.sampler.draw(setup.seed, number), setup.sampler.measure.nodes
    mean, iterations, converged, variance, normalised = follow(setup, run, keep)
    error = mean - run.truth
    return RunErrors(
        squared_error(error, nodes),
        iterations.sum(),
        (~converged).sum(),
        squared_error(setup.sampler.solved - run.truth, nodes),
        run.unsolved,
        normalised,
        None if variance is None else coverage(error, jnp.sqrt(variance), nodes).mean(axis=0),
    )


def one_unjudged_run(setup: Setup, number: Array) -> RunErrors:
    return one_run(setup, number, judges_consistency=False)


@dataclass(frozen=True)
class Experiment:
    """A scenario on a grid, ready for any filter. Make and use it inside `computing`.

    Attributes:
        judges_consistency: Whether runs give the NEES and the coverage, which take a little time.
    """

    grid: Grid
    scenario: Scenario
    sampler: Sampler
    seed: int
    machine: Machine
    meters: Meters
    start_variance: float
    judges_consistency: bool = False
    _filters: dict[Any, Filter] = field(default_factory=dict)

    @classmethod
    def prepare(
        cls,
        grid: Grid,
        scenario: Scenario,
        steps: int,
        seed: int,
        start_variance: float,
        machine: Machine,
        judges_consistency: bool = False,
    ) -> "Experiment":
        require_job(steps, seed, start_variance)
        meters = scenario_meters(grid, scenario)
        machine.width(1, sparse_run_bytes(state_size(grid), len(meters.port), steps))
        sampler = make_sampler(grid, scenario, steps, start_variance)
        return cls(
            grid, scenario, sampler, seed, machine, meters, start_variance, judges_consistency
        )

    def of(self, scenario: Scenario) -> "Experiment":
        """The same in another scenario. Filters are laid on the grid again only if need be."""
        job = self.steps, self.seed, self.start_variance, self.machine, self.judges_consistency
        other = self.prepare(self.grid, scenario, *job)
        is_alike = other.has_zero_injections == self.has_zero_injections and all(
            map(np.array_equal, other.meters, self.meters)
        )
        return replace(other, _filters=self._filters) if is_alike else other

    @property
    def has_zero_injections(self) -> bool:
        return self.scenario.keeps_zero_injections

    def run_bytes(self, name: str) -> int:
        footprint = sparse_run_bytes if is_sparse(entry(name)) else run_bytes
        return footprint(state_size(self.grid), len(self.meters.port), self.steps)

    @property
    def steps(self) -> int:
        return self.sampler.steps

    def setup(self, name: str, settings: Settings) -> Setup:
        self.machine.width(1, self.run_bytes(name))
        key = name, repr(static_settings(name, settings)), settings.get("zero_injections")
        if key not in self._filters:
            self._filters[key] = vector_filter(
                self.grid, self.meters, name, settings, self.has_zero_injections
            )
        return Setup(
            self._filters[key],
            as_params(name, settings, self.scenario.q, self.scenario.r),
            jnp.asarray(assumed(name, settings, "p0", self.sampler.start_variance), float),
            self.sampler,
            jax.device_put(np.uint32(self.seed)),
        )

    def warn_of_idle(self, choices: Sequence[Choice], swept: Settings) -> None:
        """Of settings that these filters have, but that do nothing in this scenario."""
        is_set = any(
            entry(choice.filter).sparse and "zero_injections" in entry(choice.filter).settings
            for choice in choices
            if "zero_injections" in choice.given | swept
        )
        if is_set and not (self.has_zero_injections and jax.config.values["jax_enable_x64"]):
            warn(
                "setting zero_injections has no effect here: it needs 64 bits, and a truth whose "
                "empty buses draw nothing, as those of a random walk do not"
            )

    def program(self, name: str, settings: Settings, runs: int) -> Program:
        """Begin to compile what `run` needs."""
        numbers = np.zeros(self._runs_per_call(name, runs), np.uint32)
        width = self.machine.width(len(numbers), self.run_bytes(name))
        is_short = self.machine.platform == "cpu" and runs * self._work_per_run(name) <= _SHORT_WORK
        with compiling_for(is_short=is_short):
            work = one_run if self.judges_consistency else one_unjudged_run
            return Program(work, self.machine, width, self.setup(name, settings), numbers)

    def run(
        self,
        name: str,
        settings: Settings,
        runs: int,
        first_run: int = 0,
        on_runs: Callable[[int], None] = lambda done: None,
        skip: Collection[int] = (),
    ) -> Tally:
        """Score a filter on the runs numbered from `first_run`, but for the places in `skip`."""
        limits.require_count(runs, "runs", most=limits.RUNS)
        setup, per_call = self.setup(name, settings), self._runs_per_call(name, runs)
        numbers = np.arange(first_run, first_run + per_call, dtype=np.uint32)
        began = time.perf_counter()
        program = self.program(name, settings, runs)
        program.wait()

        tally = Tally(self.steps, time.perf_counter() - began, left_out=set(skip))
        for done in range(0, runs, per_call):
            began = time.perf_counter()
            outcome = program(setup, numbers + np.uint32(done))
            seconds = time.perf_counter() - began
            outcome = jax.tree.map(itemgetter(slice(runs - done)), outcome)
            counts = outcome.iterations, outcome.unconverged
            tally.add(outcome.squared_error, *counts, seconds, outcome.nees, outcome.coverage)
            tally.solved_case += outcome.solved_case.sum(axis=0, dtype=float)
            tally.unsolved += int(outcome.unsolved.sum())
            on_runs(tally.runs)
        return tally

    def _work_per_run(self, name: str) -> float:
        n, m = state_size(self.grid), len(self.meters.port)
        return self.steps * (_SPARSE_WORK * m if is_sparse(entry(name)) else n * n * m + 1e5)

    def _runs_per_call(self, name: str, runs: int) -> int:
        devices = len(self.machine.devices)
        filling = devices * self.machine.width(runs, self.run_bytes(name))
        by_work = int(devices * _WORK_PER_DEVICE / self._work_per_run(name))
        least = 1 if is_sparse(entry(name)) else _LEAST_RUNS_PER_CALL
        return -(-runs // -(-runs // max(least, filling, by_work)))
