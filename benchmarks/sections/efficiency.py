"""`ckmmc-ukf` in both precisions and under tuning, beside the machine's peak."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.sections.machine import cores
from benchmarks.simulated import prepare, simulating
from benchmarks.timing import Contender, Lap, race, timed, with_blas_threads
from jdse.filters.settings import resolve
from jdse.grid.dense.state import state_size
from jdse.grid.network import Grid
from jdse.io.networks import load_grid
from jdse.runtime.devices import computing
from jdse.simulation.metering import scenario_meters
from jdse.simulation.scores import Tally
from jdse.tuning.objective import Objective, fresh_runs, simulated_trials

_FILTER = "ckmmc-ukf"
_ABOUT = """\
`ckmmc-ukf` in scenario 1. Tuning's program, which takes pairs of a candidate and a run, gets \
Table II's values and the same runs as `simulate`. Operations are counted by formula: with n \
states, m meters and k iterations, a step has 4mn² + 7n³ + k(4mn + 8n²). That is four matrix \
products, two Cholesky factorisations and two triangular solves, and for each iteration four \
products with a vector and an update of rank two. It leaves out the measurement function, the \
kernels and the noise. The peak is the best product of two large matrices, by XLA or NumPy."""
_HEADER = ("job", "runs", "µs a step", "relative speed", "compile, s", "ARMSE", "diverged")


def report(plan: Plan) -> Iterator[str]:
    yield f"## Precision, tuning and arithmetic\n\n{_ABOUT}"
    peaks = {bits: _peak_gflops(bits, plan) for bits in (64, 32)}
    for network in plan.grids_or("ieee14", "ieee57"):
        rows = _rows(load_grid(network), plan, peaks)
        yield f"### {network}\n\n{table((*_HEADER, 'GFLOP/s', 'peak GFLOP/s'), rows)}"


def _rows(grid: Grid, plan: Plan, peaks: dict[int, float]) -> Iterator[tuple[object, ...]]:
    runs = plan.runs_or(200 if grid.nodes <= 30 else 20)
    jobs = {("simulate", bits): _simulating(grid, plan, runs, bits) for bits in peaks}
    with computing(device=plan.device) as machine:
        experiment = prepare(grid, plan.steps, machine)
        trials = simulated_trials(experiment, _FILTER, resolve(_FILTER))
        objective = Objective(trials, ("alpha", "sigma1"), 1, runs, machine)
        laps = race(jobs | {("tune", 64): _tuning(objective)}, plan.rounds)

    n, m = state_size(grid), len(scenario_meters(grid, experiment.scenario).port)
    for (job, bits), (seconds, tally, compile_seconds, _) in laps.items():
        k = tally.iterations / (tally.finished * tally.steps or np.nan)
        operations = 4 * m * n**2 + 7 * n**3 + k * (4 * m * n + 8 * n**2)
        arithmetic = (operations / seconds / 1e9, peaks[bits]) if job == "simulate" else ("", "")
        speed = seconds * 1e6, laps["simulate", 64].seconds / seconds, compile_seconds
        accuracy = pair(tally.armse()), tally.diverged
        yield f"{job}, float{bits}", tally.runs, *speed, *accuracy, *arithmetic


def _simulating(grid: Grid, plan: Plan, runs: int, bits: int) -> Contender:
    def lap() -> Lap:
        with computing(bits, plan.device) as machine:
            return simulating(prepare(grid, plan.steps, machine), _FILTER, runs)()

    return lap


def _tuning(objective: Objective) -> Contender:
    candidates = np.array([[resolve(_FILTER)[key] for key in objective.keys]])
    score = timed(
        lambda: objective.errors(candidates, fresh_runs(objective.runs)), objective.steps_per_call
    )
    began = time.perf_counter()
    objective._errors  # noqa: B018  (compiles)
    compile_seconds = time.perf_counter() - began

    def lap() -> Lap:
        seconds, errors, *_ = score()
        tally, uncounted = Tally(objective.trials.rows), np.zeros(objective.tasks_per_call)
        tally.add(errors[0], uncounted, uncounted, seconds)
        return Lap(seconds, tally, compile_seconds)

    return lap


def _peak_gflops(bits: int, plan: Plan) -> float:
    size = plan.size(8192 if plan.device == "gpu" else 2048, 256)
    matrix = np.random.default_rng(0).random((2, size, size)).astype(f"float{bits}")
    with computing(bits, plan.device):
        left, right = jnp.asarray(matrix)
        product = jax.jit(lambda a, b: jnp.matmul(a, b, precision="highest"))
        by_xla = timed(lambda: product(left, right).block_until_ready(), 2 * size**3)
        by_numpy = with_blas_threads(timed(lambda: matrix[0] @ matrix[1], 2 * size**3), cores())
        return 1e-9 / min(lap().seconds for lap in [by_xla] * 4 + [by_numpy] * 3)
