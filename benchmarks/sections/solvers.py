"""The accuracy of the solver `auto` against `pinv`, which follows the paper's Algorithm 1."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import ArrayLike

from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.simulated import KERNELS, prepare
from jdse.filters.kernels import Criterion
from jdse.filters.regression.bfgs import Solution
from jdse.filters.regression.solvers import SOLVERS, Solver
from jdse.filters.regression.whiten import Regression
from jdse.filters.settings import resolve
from jdse.io.networks import load_grid
from jdse.runtime.devices import Program, computing
from jdse.simulation.montecarlo import Experiment, one_unjudged_run
from jdse.simulation.scores import Tally, jackknife_margin

_FILTER, _CHECKED_RUNS = "ckmmc-ukf", 4
_ABOUT = """\
`ckmmc-ukf` on the same noise with both solvers. The wide kernels are about what tuning finds, and \
take a fifth of the runs. The change is that of `auto` over `pinv`, with a paired 95 % interval. \
To save time, a Cholesky factor stands in for `pinv`'s pseudo-inverse."""
_HEADER = ("scenario", "kernels", "runs", "ARMSE, `pinv`", "ARMSE, `auto`", "change, %", "diverged")


def report(plan: Plan) -> Iterator[str]:
    yield f"## The solvers\n\n{_ABOUT}"
    # The scenarios' events need the full hundred steps, even in a smoke run.
    runs, steps = plan.runs or plan.size(1000, 2), 100
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("ieee14"):
            experiments = {k: prepare(load_grid(network), steps, machine, k) for k in (1, 2, 3)}
            rows = [
                (scenario, kernels, *_compared(experiment, widths, runs))
                for scenario, experiment in experiments.items()
                for kernels, widths in KERNELS.items()
            ]
            yield f"### {network}, {steps} steps\n\n{table(_HEADER, rows)}"
            real, stand_in = (
                _tally(experiments[1], {}, solver, min(runs, _CHECKED_RUNS)).armse()
                for solver in (SOLVERS["pinv"], _by_cholesky)
            )
            difference = np.abs(stand_in / real - 1).max()
            yield f"In the first runs, the stand-in's ARMSE is within {difference:.0e} of `pinv`'s."


def _compared(experiment: Experiment, widths: dict[str, Any], runs: int) -> tuple[object, ...]:
    runs = max(runs // 5, 2) if widths else runs
    pinv, auto = (
        _tally(experiment, widths, each, runs) for each in (_by_cholesky, SOLVERS["auto"])
    )
    changes = 100 * (auto.armse() / pinv.armse() - 1)
    margins = 100 * jackknife_margin(auto.leaving_out_each_group() / pinv.leaving_out_each_group())
    change = " / ".join(map("{:+.2f} ± {:.2f}".format, changes, margins))
    return (
        runs,
        pair(pinv.armse()),
        pair(auto.armse()),
        change,
        pair((pinv.diverged, auto.diverged)),
    )


def _tally(experiment: Experiment, widths: dict[str, Any], solver: Solver, runs: int) -> Tally:
    """The runs go in calls of one size, so that each solver compiles once for a scenario."""
    setup: Any = experiment.setup(_FILTER, resolve(_FILTER, widths))
    setup = setup._replace(filter=replace(setup.filter, solver=solver))
    machine, tally = experiment.machine, Tally(experiment.steps, 0.0)
    numbers = np.arange(_CHECKED_RUNS if machine.platform == "cpu" else runs, dtype=np.uint32)
    width = machine.width(len(numbers), experiment.run_bytes(_FILTER))
    program = Program(one_unjudged_run, machine, width, setup, numbers)
    for done in range(0, runs, len(numbers)):
        found = program(setup, numbers + np.uint32(done))
        tally.add(*(part[: runs - done] for part in found[:3]), 0.0)
    return tally


def _by_cholesky(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Algorithm 1 where its normal matrix is regular, at a tenth of `pinv`'s cost."""

    def iterate(last: Solution) -> Solution:
        prior_weight, weight = regression.weights(criterion, last.z)
        score = regression.jacobian @ (weight * regression.innovation)
        z = cho_solve(cho_factor(regression.information(prior_weight, weight)), score)
        move, before = (z - last.z) @ regression.chol, regression.state(last.z)
        settled = jnp.linalg.norm(move) <= tol * jnp.linalg.norm(before)  # Eq. 43
        return Solution(z, last.z, last.iterations + 1, settled)

    start = Solution.at(jnp.zeros_like(regression.forecast))
    return lax.while_loop(lambda last: last.unfinished(max_iter), iterate, start)
