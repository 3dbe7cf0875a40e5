"""From the printed algorithm in NumPy to jdse on every core, one change at a time.

With `--against`, also this checkout's step beside another's.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.checkouts import ROOT, in_turns, median_micros, simulator, speed_up
from benchmarks.isolation import isolated
from benchmarks.peers.numpy_filters import reference_ckmmc
from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.simulated import SMALL_GRID, Sample, prepare, simulating
from benchmarks.timing import Lap, race
from jdse.io.networks import load_grid
from jdse.runtime.devices import Machine, computing

_FILTER = "ckmmc-ukf"
_TURNS_PER_ROUND = 5
_ABOUT = """\
`ckmmc-ukf` in scenario 1 and float64, at Table II's values. The one-core rows take turns in a \
process that is pinned to one core. Each row takes the first of the same runs. JAX's time \
includes drawing the noise, and NumPy's does not."""
_HEADER = ("by", "solver", "on", "runs", "iterations", "µs a step", "× NumPy, `pinv`")


class StepTime(NamedTuple):
    runs: int
    iterations: float
    seconds: float


def report(plan: Plan) -> Iterator[str]:
    yield from _one_change_at_a_time(plan)
    if plan.against:
        yield _beside(plan.against, plan)


def _beside(checkout: Path, plan: Plan) -> str:
    rows = []
    with simulator(ROOT) as own, simulator(checkout) as other:
        for network in plan.grids_or("ieee14", "ieee57", "case118"):
            # About a quarter of a second's work.
            nodes = load_grid(network).nodes
            runs, steps = max(round(7000 / nodes**2), 1), plan.steps // (1 if nodes < 100 else 5)
            turns = plan.size(_TURNS_PER_ROUND, 1) * plan.rounds
            sides = in_turns([own, other], turns, network, runs, steps)
            rows.append(
                (
                    network,
                    f"{runs} × {steps}",
                    pair(side[0].iterations for side in sides),
                    pair(map(median_micros, sides)),
                    speed_up(*sides),
                )
            )
    header = "grid", "runs × steps", "iterations", "µs a step", "times as fast (quartiles)"
    about = f"Processor time on one core, in {turns} turns. Pairs are this checkout / the other."
    return f"## Beside {checkout.name}\n\n{about}\n\n{table(header, rows)}"


def _one_change_at_a_time(plan: Plan) -> Iterator[str]:
    yield f"## One change at a time\n\n{_ABOUT}"
    for network in plan.grids_or("ieee14", "ieee57"):
        rows = isolated(plan.timeout, _on_one_core, network, plan).value
        with computing(device=plan.device) as machine:
            experiment = prepare(load_grid(network), plan.steps, machine)
            runs = _runs(experiment.grid.nodes, plan)["JAX", "auto"] * len(machine.devices) * 4
            lap = race({_FILTER: simulating(experiment, _FILTER, runs)}, plan.rounds)[_FILTER]
            rows["JAX", "auto", f"{len(machine.devices)} × {machine.platform}"] = _of_jax(lap)
        bases = [rows["NumPy", solver, "one core"].seconds for solver in ("pinv", "auto")]
        lines = [
            (*key, runs, iterations, seconds * 1e6, *(base / seconds for base in bases))
            for key, (runs, iterations, seconds) in rows.items()
        ]
        yield f"### {network}\n\n{table((*_HEADER, '× NumPy, `auto`'), lines)}"


def _runs(nodes: int, plan: Plan) -> dict[tuple[str, str], int]:
    """A fraction of a second's work for each contender, and at least one run."""
    few, some, many = (3, 3, 40) if nodes <= SMALL_GRID else (1, 1, 1)
    many = plan.runs_or(many)
    few, some = min(few, many), min(some, many)
    return {
        ("NumPy", "pinv"): few,
        ("JAX", "pinv"): few,
        ("NumPy", "auto"): some,
        ("JAX", "auto"): many,
    }


def _on_one_core(network: str, plan: Plan) -> dict[tuple[str, ...], StepTime]:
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
        # `pinv` is too slow for many turns, and the two sides of `auto` are the ones that matter.
        rounds = {"pinv": 1, "auto": plan.size(_TURNS_PER_ROUND, 1) * plan.rounds}
        laps = {}
        for solver, count in rounds.items():
            laps |= race({key: each for key, each in contenders.items() if key[1] == solver}, count)
    return {
        (*key, "one core"): _of_jax(lap)
        if key[0] == "JAX"
        else StepTime(sizes[key], float(lap.result.mean()), lap.seconds)
        for key, lap in laps.items()
    }


def _of_jax(lap: Lap) -> StepTime:
    tally = lap.result
    return StepTime(tally.runs, tally.iterations / (tally.finished * tally.steps), lap.seconds)
