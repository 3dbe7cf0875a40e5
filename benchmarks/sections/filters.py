"""jdse's filters against the NumPy reference, filterpy and dynamax."""

from collections.abc import Iterator

from benchmarks.peers.dynamax_ukf import dynamax_ukf
from benchmarks.peers.numpy_filters import filterpy_ukf, reference_ckmmc
from benchmarks.plan import Plan
from benchmarks.report import pair, table
from benchmarks.sections.machine import cores
from benchmarks.simulated import Sample, prepare, simulating
from benchmarks.timing import race
from jdse.io.networks import load_grid
from jdse.runtime.devices import Machine, computing

_ABOUT = """\
Scenario 1 in float64, at Table II's values. jdse's time includes drawing the noise, and the \
peers' does not. The peers take the first of the same runs. ARMSE is of |V| in p.u., then of the \
angle in radians. filterpy has the NumPy measurement function, Holt's forecast and redrawn sigma \
points. dynamax has the same function in JAX. It has no memory for Holt's forecast, so its \
transition is the identity, which is as cheap but gives another ARMSE. Of `lax.map` and `vmap`, \
on one device and on all, with either set of compiler options, its fastest is shown."""
_HEADER = ("filter", "by", "runs × steps", "µs a step", "jdse is faster by", "compile, s", "ARMSE")
_SMALL_GRID = 30


def report(plan: Plan) -> Iterator[str]:
    yield f"## Filters\n\n{_ABOUT}"
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("ieee14", "ieee57"):
            rows = _rows(network, plan, machine)
            yield f"### {network}\n\n{table((*_HEADER, 'jdse on the same runs'), rows)}"


def _rows(network: str, plan: Plan, machine: Machine) -> Iterator[tuple[object, ...]]:
    grid, runs, steps = load_grid(network), plan.runs_or(200), plan.steps
    experiment = prepare(grid, steps, machine)
    # A UKF's steps all cost the same, so its runs can be cut short. The reference's do not.
    small = grid.nodes <= _SMALL_GRID
    sizes = {
        "ckmmc-ukf": (4 if small else 1, steps),
        "ukf": (8, steps) if small else (2, steps // 4),
    }
    samples = {
        name: Sample.of(grid, experiment, min(count, runs), length)
        for name, (count, length) in sizes.items()
    }
    peers = {
        "ckmmc-ukf": [reference_ckmmc(samples["ckmmc-ukf"])],
        "ukf": [peer(samples["ukf"], cores()) for peer in (filterpy_ukf, dynamax_ukf)],
    }
    contenders = {
        (name, by): contender
        for name in peers
        for by, contender in [("jdse", simulating(experiment, name, runs)), *peers[name]]
    }
    laps = race(contenders, plan.rounds)

    for name, sample in samples.items():
        ours, same_runs = laps[name, "jdse"], pair(sample.armse_of_jdse(name))
        speed = ours.seconds * 1e6, None, ours.compile_seconds
        diverged = f", {ours.result.diverged} diverged" if ours.result.diverged else ""
        yield name, "jdse", f"{runs} × {steps}", *speed, pair(ours.result.armse()) + diverged, None
        for by, _ in peers[name]:
            lap, size = laps[name, by], f"{sample.runs} × {sample.steps}"
            figures = lap.seconds * 1e6, lap.seconds / ours.seconds, lap.compile_seconds
            yield name, by, size, *figures, pair(sample.armse(lap.result)), same_runs
