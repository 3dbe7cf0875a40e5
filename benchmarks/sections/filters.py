"""jdse's UKF against filterpy's and dynamax's."""

from collections.abc import Iterator

from benchmarks.peers.dynamax_ukf import dynamax_ukf
from benchmarks.peers.numpy_filters import filterpy_ukf
from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.sections.machine import cores
from benchmarks.simulated import SMALL_GRID, Sample, prepare, simulating
from benchmarks.timing import race
from jdse.io.networks import load_grid
from jdse.runtime.devices import Machine, computing

_ABOUT = """\
`ukf` in scenario 1 and float64, on every core. jdse's time includes drawing the noise, and the \
peers' does not. The peers take the first of the same runs. ARMSE is of |V| in p.u., then of the \
angle in radians. filterpy has the NumPy measurement function, Holt's forecast and redrawn sigma \
points. dynamax has the same function in JAX. It has no memory for Holt's forecast, so its \
transition is the identity, which is as cheap but gives another ARMSE. Of `lax.map` and `vmap`, \
on one device and on all, with either set of compiler options, its fastest is shown."""
_HEADER = ("by", "runs × steps", "µs a step", "jdse is faster by", "compile, s", "ARMSE")


def report(plan: Plan) -> Iterator[str]:
    yield f"## Filters\n\n{_ABOUT}"
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("ieee14", "ieee57"):
            rows = _rows(network, plan, machine)
            yield f"### {network}\n\n{table((*_HEADER, 'jdse on the same runs'), rows)}"


def _rows(network: str, plan: Plan, machine: Machine) -> Iterator[tuple[object, ...]]:
    grid, steps = load_grid(network), plan.steps
    experiment = prepare(grid, steps, machine)
    # A UKF's steps all cost the same, so the peers' runs can be cut short.
    most, few, length = (200, 8, steps) if grid.nodes <= SMALL_GRID else (20, 2, steps // 4)
    runs = plan.runs_or(most)
    sample = Sample.of(grid, experiment, min(few, runs), length)
    peers = dict(peer(sample, cores()) for peer in (filterpy_ukf, dynamax_ukf))
    laps = race({"jdse": simulating(experiment, "ukf", runs), **peers}, plan.rounds)

    ours, same_runs = laps.pop("jdse"), pair(sample.armse_of_jdse("ukf"))
    speed = ours.seconds * 1e6, None, ours.compile_seconds
    diverged = f", {ours.result.diverged} diverged" if ours.result.diverged else ""
    yield "jdse", f"{runs} × {steps}", *speed, pair(ours.result.armse()) + diverged, None
    for by, lap in laps.items():
        figures = lap.seconds * 1e6, lap.seconds / ours.seconds, lap.compile_seconds
        size = f"{sample.runs} × {sample.steps}"
        yield by, size, *figures, pair(sample.armse(lap.result)), same_runs
