"""Time and memory as the grid, the runs and the steps grow."""

from collections.abc import Iterator

import jdse
from benchmarks.isolation import isolated
from benchmarks.plan import Plan
from benchmarks.report import pair, table

_ABOUT = """\
`jdse.simulate` with `ckmmc-ukf` in scenario 1, once for each row, in a fresh process. The peak is \
that process's resident memory, with Python, JAX and the compiler, and without a GPU's own."""
_HEADER = ("grid", "runs", "steps", "µs a step", "compile, s", "peak, MB", "ARMSE", "diverged")
_JOBS = [
    ("ieee14", 200, 100),
    ("ieee14", 2000, 100),
    ("ieee14", 200, 1000),
    ("ieee30", 40, 100),
    ("ieee57", 200, 100),
    ("case118", 4, 50),
    ("case300", 2, 10),
]
_QUICK_JOBS = [("ieee14", 4, 10)]


def report(plan: Plan) -> Iterator[str]:
    yield f"## Growth\n\n{_ABOUT}"
    jobs = _QUICK_JOBS if plan.quick else _JOBS
    if plan.grids:
        jobs = [(network, 2, plan.size(10, 2)) for network in plan.grids]
    rows: list[tuple[object, ...]] = []
    failure = None
    for job in jobs:
        try:
            result, _, peak = isolated(plan.timeout, _simulate, *job, plan.device)
        except (ChildProcessError, TimeoutError) as error:
            failure = error
            rows.append((*job, f"failed: {error}", *[None] * 4))
        else:
            cost = result.seconds_per_step * 1e6, result.compile_seconds, peak
            rows.append((*job, *cost, pair((result.vm_armse, result.va_armse)), result.diverged))
    yield table(_HEADER, rows)
    if failure:
        raise failure


def _simulate(network: str, runs: int, steps: int, device: str | None) -> object:
    return jdse.simulate(network, 1, "ckmmc-ukf", runs=runs, steps=steps, device=device).results[0]
