"""The accuracy of the solver `auto` against `pinv`, which follows the paper's Algorithm 1."""

from collections.abc import Iterator
from itertools import product

from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.simulated import KERNELS, prepare, simulating
from jdse.grid.network import Grid
from jdse.io.networks import load_grid
from jdse.runtime.devices import Machine, computing
from jdse.simulation.scores import jackknife_margin

_ABOUT = """\
`ckmmc-ukf` on the same noise with both solvers, each timed once. The wide kernels are about what \
tuning finds. The change is that of `auto` over `pinv`, with a paired 95 % interval."""
_HEADER = ("scenario", "kernels", "ARMSE, `pinv`", "ARMSE, `auto`", "change, %")


def report(plan: Plan) -> Iterator[str]:
    yield f"## The solvers\n\n{_ABOUT}"
    header = (*_HEADER, "µs a step, `pinv` / `auto`", "diverged, `pinv` / `auto`")
    # The scenarios' events need the full hundred steps, even in a smoke run.
    runs, steps = plan.runs or plan.size(30, 2), 100
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("ieee14"):
            rows = _rows(load_grid(network), runs, steps, machine)
            yield f"### {network}, {runs} runs of {steps} steps\n\n{table(header, rows)}"


def _rows(grid: Grid, runs: int, steps: int, machine: Machine) -> Iterator[tuple[object, ...]]:
    for scenario, (kernels, widths) in product((1, 2, 3), KERNELS.items()):
        experiment = prepare(grid, steps, machine, scenario)
        laps = [
            simulating(experiment, "ckmmc-ukf", runs, solver=solver, **widths)()
            for solver in ("pinv", "auto")
        ]
        pinv, auto = (lap.result for lap in laps)
        changes = 100 * (auto.armse() / pinv.armse() - 1)
        margins = 100 * jackknife_margin(
            auto.leaving_out_each_group() / pinv.leaving_out_each_group()
        )
        yield (
            scenario,
            kernels,
            pair(pinv.armse()),
            pair(auto.armse()),
            " / ".join(map("{:+.2f} ± {:.2f}".format, changes, margins)),
            pair(lap.seconds * 1e6 for lap in laps),
            pair((pinv.diverged, auto.diverged)),
        )
