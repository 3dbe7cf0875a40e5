"""From the printed algorithm in NumPy to jdse on every core, one change at a time."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.isolation import isolated
from benchmarks.peers.numpy_filters import reference_ckmmc
from benchmarks.plan import Plan
from benchmarks.report import table
from benchmarks.simulated import SMALL_GRID, Sample, prepare, simulating
from benchmarks.timing import Lap, race
from jdse.io.networks import load_grid
from jdse.runtime.devices import Machine, computing

_FILTER = "ckmmc-ukf"
_ABOUT = """\
`ckmmc-ukf` in scenario 1 and float64, at Table II's values. The one-core rows take turns in a \
process that is pinned to one core. Each row takes the first of the same runs. JAX's time \
includes drawing the noise, and NumPy's does not."""
_HEADER = ("by", "solver", "on", "runs", "iterations", "µs a step", "× NumPy, `pinv`")


class Row(NamedTuple):
    runs: int
    iterations: float
    seconds: float


def report(plan: Plan) -> Iterator[str]:
    yield f"## One change at a time\n\n{_ABOUT}"
    for network in plan.grids_or("ieee14", "ieee57"):
        rows = isolated(plan.timeout, _on_one_core, network, plan).value
        with computing(device=plan.device) as machine:
            experiment = prepare(load_grid(network), plan.steps, machine)
            runs = _runs(experiment.grid.nodes, plan)["JAX", "auto"] * len(machine.devices)
            lap = race({_FILTER: simulating(experiment, _FILTER, runs)}, plan.rounds)[_FILTER]
            rows["JAX", "auto", f"{len(machine.devices)} × {machine.platform}"] = _of_jax(lap)
        bases = [rows["NumPy", solver, "one core"].seconds for solver in ("pinv", "auto")]
        lines = [
            (*key, runs, iterations, seconds * 1e6, *(base / seconds for base in bases))
            for key, (runs, iterations, seconds) in rows.items()
        ]
        yield f"### {network}\n\n{table((*_HEADER, '× NumPy, `auto`'), lines)}"


def _runs(nodes: int, plan: Plan) -> dict[tuple[str, str], int]:
    """About a second's work for each contender, and at least one run."""
    few, some, many = (3, 20, 100) if nodes <= SMALL_GRID else (1, 4, 4)
    many = plan.runs_or(many)
    few, some = min(few, many), min(some, many)
    return {
        ("NumPy", "pinv"): few,
        ("JAX", "pinv"): few,
        ("NumPy", "auto"): some,
        ("JAX", "auto"): many,
    }


def _on_one_core(network: str, plan: Plan) -> dict[tuple[str, ...], Row]:
    # One device alone would still hand parts of its work to other threads.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with computing(device="cpu") as machine:
        grid = load_grid(network)
        experiment, sizes = (
            prepare(grid, plan.steps, Machine(machine.devices[:1])),
            _runs(grid.nodes, plan),
        )
        contenders = {
            (by, solver): simulating(experiment, _FILTER, runs, solver=solver)
            if by == "JAX"
            else reference_ckmmc(Sample.of(grid, experiment, runs, plan.steps), solver)
            for (by, solver), runs in sizes.items()
        }
        laps = race(contenders, plan.rounds)
    return {
        (*key, "one core"): _of_jax(lap)
        if key[0] == "JAX"
        else Row(sizes[key], float(lap.result.mean()), lap.seconds)
        for key, lap in laps.items()
    }


def _of_jax(lap: Lap) -> Row:
    tally = lap.result
    return Row(tally.runs, tally.iterations / (tally.finished * tally.steps), lap.seconds)
