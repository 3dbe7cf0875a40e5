"""`simulate`: from a user's arguments to a study of filters on a scenario.

A filter may need tuning first, and tuning rests on this package's runs. So this file only says what
it needs of a `Tuner`, and `jdse.api` supplies one.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jdse import limits
from jdse.errors import InputError, unknown, warn
from jdse.filters.plugins.loading import PluginFiles
from jdse.filters.registry import FILTERS, entry
from jdse.filters.settings import Settings
from jdse.grid.dense.state import state_size
from jdse.gridmodel.stored_grid import load_stored_grid
from jdse.io.filter_choice import Choice, choose, warn_of_unused_keys, with_forecast
from jdse.io.networks import NetworkSource
from jdse.io.params import ParamsSource
from jdse.io.scenario import ScenarioSource, changed, load_scenario
from jdse.runtime.devices import computing
from jdse.runtime.plugins import load_plugins, require_sound_plugins
from jdse.runtime.progress import Progress, silent
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.provenance import provenance, python_call
from jdse.simulation.results import Agreement, Result, Simulation
from jdse.simulation.study import Study, split_point, sweep_points

_NOT_RECORDED = ("self", "network", "progress")


class TuningRequest(NamedTuple):
    """What a study's arguments say of tuning.

    Attributes:
        scenario: As it was named; None if a sweep changes it.
        states: The length of the state.
        fixed: The keys that the user has set, which an equal budget does not search.
        counts: Population, iterations and runs, as given; None if only `bwb-` filters are tuned.
        machine: The arguments of `tune` that say where it runs.
    """

    network: NetworkSource
    scenario: ScenarioSource | None
    seed: int
    states: int
    fixed: Collection[str]
    counts: dict[str, int | None] | None
    bounds: Mapping[str, Sequence[object]]
    machine: dict[str, Any]
    progress: Progress


class Tuner(Protocol):
    """Settles each filter's settings in each scenario. `budget` is the request's counts in full."""

    budget: dict[str, Any] | None

    def require_searchable(self, choices: Sequence[Choice], swept: Collection[str]) -> None:
        """Refuse bounds that no filter would use, before any is tuned."""

    def settle(self, experiment: Experiment, choice: Choice, swept: Settings) -> Settings:
        """A filter's settings in this experiment, with some swept ones."""


@dataclass(frozen=True)
class Simulator:
    make_tuner: Callable[[TuningRequest], Tuner]

    def simulate(
        self,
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
        baseline: str | None = None,
        consistency: bool = True,
        reference: int = 0,
        tune: bool = False,
        bounds: Mapping[str, Sequence[object]] | None = None,
        population: int | None = None,
        iterations: int | None = None,
        tuning_runs: int | None = None,
        forecast: str | None = None,
        plugins: PluginFiles | None = None,
        precision: int = 64,
        device: str | None = None,
        chunk: int | None = None,
        progress: Progress = silent,
    ) -> Simulation:
        """Run filters on the same simulated noise, and score their errors and their consistency.

        Args:
            network: A name, a path or a pandapower net.
            scenario: 1, 2 or 3 for the paper's, `moving-loads`, a TOML file, or a dict of tables.
            filters: The paper's five, `adaptive-ckmmc` and those of `plugins`, unless named here or
                by `params`. `bwb-ckmmc-ukf` and `bwb-ukf` are `ckmmc-ukf` and `ukf` after tuning.
            start_variance: Each run's first guess is drawn with this variance, and is told so.
            params: A parameter file, or one for each of several filters.
            settings: Overrides such as `{"sigma1": 16}`, for each filter that has the key.
            sweep: Values for some settings, or for paths into the scenario such as
                `reading_noise.outliers.weight`. Every combination is run.
            baseline: The filter from which the paired differences are taken; else the first.
            consistency: Without it there is no ANEES or coverage, and a step is a little quicker.
            reference: How many of the first runs to repeat in NumPy, for the filters that it has.
            tune: Tune every filter at each sweep point, `q` and `r` included, on noise that is not
                scored. What is set or swept stays fixed.
            bounds: For `tune`, such as `{"q": (1e-9, 1e-4)}`, for each filter that has the key.
            population: With `iterations` and `tuning_runs`, the budget that `tune` gives each
                filter. Counts that are left out are chosen for the grid.
            forecast: `holt` or `walk`, for every filter that takes a transition.
            plugins: Python files that register filters of your own.
            device: `cpu` or `gpu`; JAX's default if left out.
            chunk: How many runs a device takes at once; chosen for the device if left out.
        """
        arguments = {key: v for key, v in locals().items() if key not in _NOT_RECORDED}
        usual = [name for name, each in FILTERS.items() if each.is_usual] + load_plugins(plugins)
        overrides = with_forecast(settings, forecast)
        choices = choose(filters, usual, params, overrides, tuned=True)
        require_sound_plugins(names := [choice.filter for choice in choices])
        if (baseline := baseline or choices[0].name) not in (listed := [c.name for c in choices]):
            raise unknown("baseline", baseline, listed)
        points = sweep_points(sweep or {}, names)
        paths, swept = split_point(points[0])
        warn_of_unused_keys(swept, choices)
        limits.require_count(runs, "runs", most=limits.RUNS)
        limits.require_count(reference, "reference", 0, runs)
        plan, grid = load_scenario(scenario), load_stored_grid(network)

        counts = {"population": population, "iterations": iterations, "runs": tuning_runs}
        if not tune and (bounds or any(count is not None for count in counts.values())):
            raise InputError("bounds, population, iterations and tuning runs apply only with tune")
        request = TuningRequest(
            network=network,
            scenario=None if paths else scenario,
            seed=seed,
            states=state_size(grid),
            fixed=overrides,
            counts=counts if tune else None,
            bounds=bounds or {},
            machine={"precision": precision, "device": device, "chunk": chunk},
            progress=progress,
        )
        tuner = self.make_tuner(request)
        tuner.require_searchable(choices, swept)

        with computing(precision, device, chunk) as machine:
            job = steps, seed, start_variance, machine, consistency
            first = Experiment.prepare(grid, changed(plan, paths), *job)
            first.warn_of_idle(choices, swept)
            study = Study(plan, first, choices, baseline, points, runs, tuner.settle, progress)
            results = study.results()
            twins = _against_numpy(first, choices, results[:: len(points)], reference, progress)

        call = python_call("simulate", network, grid.name, **_unusual(arguments))
        codes = {name: code for name in names if (code := entry(name).code())}
        return Simulation(
            *(grid.name, plan.source, runs, steps, seed, start_variance, precision, results),
            states=state_size(grid),
            baseline=baseline,
            reference=twins,
            tuning=tuner.budget,
            provenance=provenance(call, plan, codes),
        )


def _against_numpy(
    experiment: Experiment,
    choices: list[Choice],
    results: list[Result],
    runs: int,
    progress: Progress,
) -> list[Agreement]:
    if not runs:
        return []
    from jdse.simulation.agreement import agreement  # Seldom needed.

    twins = [
        agreement(experiment, choice.filter, result, runs, progress)
        for choice, result in zip(choices, results, strict=True)
        if entry(choice.filter).has_reference
    ]
    if not twins:
        having = ", ".join(name for name, each in FILTERS.items() if each.has_reference)
        warn(f"none of these filters has a NumPy reference; {having} have")
    return twins


def _unusual(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those that are not at their defaults."""
    usual = Simulator.simulate.__kwdefaults__ or {}
    return {
        key: v for key, v in arguments.items() if key not in usual or repr(v) != repr(usual[key])
    }
