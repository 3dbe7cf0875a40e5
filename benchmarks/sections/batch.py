"""How long a wide batch waits for its slowest run, as counts that no hardware changes.

With `--against`, also such a batch's time on one core, beside another checkout's.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Array

from benchmarks.checkouts import ROOT, in_turns, median_micros, simulator, speed_up
from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.simulated import KERNELS, prepare
from jdse.filters.batching import batch_widths
from jdse.filters.driver import run_filter
from jdse.filters.settings import resolve
from jdse.io.networks import load_grid
from jdse.runtime.devices import Program, computing
from jdse.simulation.montecarlo import Setup

_FILTER = "ckmmc-ukf"
_ABOUT = """\
`ckmmc-ukf` in scenario 1. Runs that go side by side, as on a GPU, wait for the slowest, so the \
passes of a step are the most iterations that any run needs in it. The batch narrows as runs \
finish, and its work counts each pass by its width. Algorithm 1's iterations in the first two \
steps count as those of BFGS."""
_HEADER = (
    "kernels",
    "iterations of the mean run",
    "passes",
    "work, in whole passes",
    "unconverged steps",
)


def report(plan: Plan) -> Iterator[str]:
    yield f"## A wide batch\n\n{_ABOUT}"
    numbers = np.arange(plan.runs_or(200), dtype=np.uint32)
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("ieee14"):
            experiment, rows = prepare(load_grid(network), plan.steps, machine), []
            width = machine.width(len(numbers), experiment.run_bytes(_FILTER))
            for kernels, widths in KERNELS.items():
                setup = experiment.setup(_FILTER, resolve(_FILTER, widths))
                counts, converged = Program(_counted, machine, width, setup, numbers)(
                    setup, numbers
                )
                rows.append(
                    (
                        kernels,
                        counts.mean(),
                        counts.max(0).mean(),
                        _work(counts),
                        int((~converged).sum()),
                    )
                )
            title = f"{network}, {len(numbers)} runs of {plan.steps} steps"
            yield f"### {title}\n\n{table(_HEADER, rows)}"
            if plan.against:
                yield _beside(plan.against, plan.rounds, network, len(numbers), plan.steps // 4)


def _work(counts: np.ndarray) -> float:
    """For iterations by run and step. A width lasts until the runs that are left fit the next."""
    widths, slowest_first = batch_widths(len(counts)), -np.sort(-counts, axis=0)
    ends = [slowest_first[room].mean() for room in (*widths[1:], 0)]
    return float(np.diff(ends, prepend=0) @ widths / len(counts))


def _beside(checkout: Path, turns: int, network: str, runs: int, steps: int) -> str:
    with simulator(ROOT) as own, simulator(checkout) as other:
        sides = in_turns([own, other], turns, network, runs, steps, runs)
    return (
        f"All side by side on one core, for {steps} steps: {pair(map(median_micros, sides))} µs a "
        f"step here / at {checkout.name}, which is {speed_up(*sides)} times as fast."
    )


def _counted(setup: Setup, number: Array) -> tuple[Array, Array]:
    run = setup.sampler.draw(setup.seed, number)
    start = setup.filter.init(run.start, setup.start_cov)
    info = run_filter(setup.filter, setup.params, start, run.readings)[1].info
    return info.iterations, info.converged
