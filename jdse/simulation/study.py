"""Comparing filters on a simulated scenario."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse import limits
from jdse.errors import InputError, warn
from jdse.filters.catalog import PAPER_FILTERS
from jdse.filters.settings import Settings, checked
from jdse.io.filter_choice import choose, warn_of_idle_keys
from jdse.io.networks import NetworkSource, load_grid
from jdse.io.params import ParamsSource
from jdse.io.scenario import ScenarioSource, load_scenario
from jdse.runtime.devices import computing
from jdse.runtime.progress import Progress, silent
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.scores import Tally

_MOST_SWEEP_POINTS = 100_000


@dataclass(frozen=True)
class Result:
    """One filter at one sweep point. |V| is in p.u. and angles in radians.

    Intervals are at 95 %. `diverged` counts runs, which are left out of the other figures, and
    `unconverged` counts steps that reached `max_iter`. `vm_rmse` and `va_rmse` are by step.
    """

    filter: str
    params: Settings
    sweep: Settings
    vm_armse: float
    va_armse: float
    vm_interval: tuple[float, float]
    va_interval: tuple[float, float]
    diverged: int
    unconverged: int
    iterations: float
    seconds_per_step: float
    compile_seconds: float
    vm_rmse: Float[np.ndarray, " steps"]
    va_rmse: Float[np.ndarray, " steps"]

    @classmethod
    def of(cls, name: str, settings: Settings, point: Settings, tally: Tally) -> "Result":
        (vm, va), (vm_margin, va_margin) = tally.armse().tolist(), tally.margin().tolist()
        return cls(
            filter=name,
            params=settings,
            sweep=point,
            vm_armse=vm,
            va_armse=va,
            vm_interval=(vm - vm_margin, vm + vm_margin),
            va_interval=(va - va_margin, va + va_margin),
            diverged=tally.diverged,
            unconverged=tally.unconverged,
            iterations=tally.iterations / (tally.finished * tally.steps or np.nan),
            seconds_per_step=tally.seconds / (tally.runs * tally.steps),
            compile_seconds=tally.compile_seconds,
            vm_rmse=tally.rmse()[:, 0],
            va_rmse=tally.rmse()[:, 1],
        )

    @property
    def label(self) -> str:
        return _label(self.filter, self.sweep)


@dataclass(frozen=True)
class Simulation:
    network: str
    scenario: str
    runs: int
    steps: int
    seed: int
    start_variance: float
    precision: int
    results: list[Result]

    def table(self) -> pd.DataFrame:
        """A row for each result, with a column for each swept key."""
        rows = [
            {"filter": result.filter} | result.sweep | asdict(result) for result in self.results
        ]
        return pd.DataFrame(rows).drop(columns=["params", "sweep", "vm_rmse", "va_rmse"])

    def as_dict(self) -> dict[str, Any]:
        """What `--json` writes."""
        return {"format": 1} | asdict(self)


def simulate(
    network: NetworkSource,
    scenario: ScenarioSource = 1,
    filters: str | Sequence[str] | None = None,
    *,
    runs: int = 200,
    steps: int = 100,
    seed: int = 0,
    start_variance: float = 1e-4,
    params: ParamsSource | Sequence[ParamsSource] | None = None,
    settings: Mapping[str, object] | None = None,
    sweep: Mapping[str, Sequence[object]] | None = None,
    precision: int = 64,
    device: str | None = None,
    chunk: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run filters on the same simulated noise, and score each by its ARMSE.

    Args:
        network: A name, a path or a pandapower net.
        scenario: 1, 2 or 3 for the paper's, or a TOML file.
        filters: The paper's five and `adaptive-ckmmc`, unless named here or by `params`.
        start_variance: Each run's first guess is drawn with this variance, and is told so.
        params: A parameter file, or one for each of several filters.
        settings: Overrides such as `{"sigma1": 16}`, for each filter that has the key.
        sweep: Values for some keys. Every combination is run.
        device: `cpu` or `gpu`; JAX's default if left out.
        chunk: How many runs a device takes at once; chosen for the device if left out.
    """
    choices = choose(filters, [*PAPER_FILTERS, "adaptive-ckmmc"], params, settings)
    points = _sweep_points(sweep or {})
    warn_of_idle_keys(points[0], [choice.filter for choice in choices])
    jobs = [(c.filter, c.resolved(point), point) for c in choices for point in points]
    limits.require_count(runs, "runs", most=limits.RUNS)
    plan, grid = load_scenario(scenario), load_grid(network)

    results: list[Result] = []
    tallies: dict[str, Tally] = {}
    with computing(precision, device, chunk) as machine:
        experiment = Experiment.prepare(grid, plan, steps, seed, start_variance, machine)
        for name, resolved, point in jobs:

            def report(done: int, label: str = _label(name, point)) -> None:
                progress(len(results) * runs + done, len(jobs) * runs, label)

            report(0)
            # A filter that lacks a swept key gives the same result at each of its values.
            if (key := repr((name, resolved))) not in tallies:
                tallies[key] = experiment.run(name, resolved, runs, on_runs=report)
            results.append(Result.of(name, resolved, point, tallies[key]))

    for result in results:
        if result.diverged:
            warn(f"{result.label}: {result.diverged} of {runs} runs diverged, and are not in ARMSE")
    return Simulation(grid.name, plan.source, runs, steps, seed, start_variance, precision, results)


def _sweep_points(sweep: Mapping[str, Sequence[object]]) -> list[Settings]:
    values = {key: [checked(key, value, "sweep") for value in sweep[key]] for key in sweep}
    if empty := [key for key in values if not values[key]]:
        raise InputError(f"sweep: {empty[0]} has no values")
    count = np.prod([len(each) for each in values.values()], dtype=object)
    limits.require_at_most(count, _MOST_SWEEP_POINTS, "sweep points")
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _label(name: str, point: Settings) -> str:
    shown = {key: value if isinstance(value, str) else f"{value:g}" for key, value in point.items()}
    return " ".join([name, *(f"{key}={value}" for key, value in shown.items())])
