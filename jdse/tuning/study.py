"""From a user's arguments to a tuning job."""

import os
from collections.abc import Mapping, Sequence

from jdse import limits
from jdse.errors import InputError, warn
from jdse.estimation.loading import load_inputs
from jdse.filters.plugins.loading import PluginFiles
from jdse.filters.registry import DEFAULT, NAMESAKE, entry
from jdse.grid.dense.state import state_size
from jdse.gridmodel.dense import is_small
from jdse.gridmodel.models import models_for
from jdse.io.filter_choice import choose, warn_of_r, warn_unless_named, with_forecast
from jdse.io.networks import NetworkSource, load_grid
from jdse.io.params import ParamsSource
from jdse.io.readings import with_every
from jdse.io.scenario import ScenarioSource, load_scenario
from jdse.io.tables import ReadOptions, TableSource
from jdse.runtime.devices import computing
from jdse.runtime.plugins import load_plugins, require_sound_plugins
from jdse.runtime.progress import Progress, silent
from jdse.simulation.montecarlo import Experiment
from jdse.tuning.budget import Budget
from jdse.tuning.checkpoint.journal import Journal
from jdse.tuning.holdout import Recorded
from jdse.tuning.job import Job
from jdse.tuning.objective import Objective, simulated_trials
from jdse.tuning.result import Tuning
from jdse.tuning.space import search_bounds

_NO_OPTIONS = ReadOptions()


def tune(
    network: NetworkSource,
    filter: str | None = None,
    *,
    scenario: ScenarioSource | None = None,
    readings: TableSource | None = None,
    meters: TableSource | None = None,
    positions: TableSource | None = None,
    every: str | None = None,
    options: ReadOptions = _NO_OPTIONS,
    optimizer: str = "bwb",
    population: int | None = None,
    iterations: int | None = None,
    polish: int = 0,
    runs: int | None = None,
    fresh_runs: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    start_variance: float | None = None,
    params: ParamsSource | None = None,
    settings: Mapping[str, object] | None = None,
    bounds: Mapping[str, Sequence[object]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_checkpoint: bool = False,
    forecast: str | None = None,
    plugins: PluginFiles | None = None,
    precision: int = 64,
    device: str | None = None,
    chunk: int | None = None,
    progress: Progress = silent,
) -> Tuning:
    """Search for a filter's best settings, and score them on runs that the search never saw.

    Args:
        network: A name, a path or a pandapower net.
        filter: `ckmmc-ukf`, unless named here or by `params`. For a recording with positions, or
            of a grid too large for a dense filter, `sparse-ckmmc`.
        scenario: 1 (the default), 2, 3 or `moving-loads`, a TOML file, or its tables as a dict.
        readings: A recording, in place of a scenario. A run is then a fold of hidden readings.
        positions: The recording's statuses, taps and steps, as for `estimate`.
        every: An interval such as `5min`, to gather each device's own stamps into frames.
        optimizer: `bwb`, `bwb-printed`, `bwo`, `tsa`, `pso` or `adam`.
        polish: Iterations of Adam after a population search.
        runs: For each candidate. Counts that are left out are chosen for the grid.
        fresh_runs: For the final score.
        steps: In each run, or the frames to take from the start of a recording.
        params: A parameter file to start from, in place of the filter's defaults.
        settings: Values that are fixed, and so not searched.
        bounds: Such as `{"sigma1": (5, 50)}`. They also add a key to the search.
        checkpoint: A file to resume from and to write as the search goes.
        keep_checkpoint: Leave that file in place when the job ends.
        forecast: `holt` or `walk`, for a filter that takes a transition.
        plugins: Python files that register filters of your own.
    """
    options = with_every(options, every)
    _require_one_source(scenario, readings, start_variance, meters, positions, options)
    limits.require_count(seed, "seed", 0, limits.SEED)
    offered, settings = load_plugins(plugins), with_forecast(settings, forecast)
    default, recording = NAMESAKE, None
    if readings is not None:
        grid, recording = load_inputs(network, readings, meters, positions, options, progress)
        if len(recording.positions) or not is_small(grid, len(recording.meters)):
            default = DEFAULT
    (choice,) = choose([filter] if filter else None, [default.name], params, settings)
    require_sound_plugins([choice.filter])
    warn_unless_named(filter or params, choice, offered)
    counts = {"population": population, "iterations": iterations, "polish": polish}
    counts |= {"runs": runs, "fresh_runs": fresh_runs}

    with computing(precision, device, chunk) as machine:
        journal = Journal(checkpoint, choice)
        name, start = choice.filter, journal.start
        if recording is None:
            plan, grid = load_scenario(1 if scenario is None else scenario), load_grid(network)
            budget = Budget.plan(optimizer, state_size(grid), of_recording=False, **counts)
            steps = 100 if steps is None else steps
            variance = 1e-4 if start_variance is None else start_variance
            experiment = Experiment.prepare(grid, plan, steps, seed, variance, machine)
            experiment.warn_of_idle([choice], {})
            trials, objective = simulated_trials(experiment, name, start), Objective
        else:
            warn_of_r(name, start)
            models = models_for(grid, name, start)
            models.is_differentiated = True
            recorded = Recorded.of(models, recording, steps)
            counts["runs"] = recorded.usual_folds if runs is None else runs
            budget = Budget.plan(optimizer, state_size(grid), of_recording=True, **counts)
            trials, objective = recorded.trials(budget, seed)

        searched = search_bounds(name, trials.assumed | start, settings, bounds or {})
        start |= {key: trials.assumed[key] for key in searched if key not in start}
        source = {"network": grid.name, **trials.description, "seed": seed, "precision": precision}
        source |= {"code": code} if (code := entry(name).code()) else {}
        job = Job(name, start, searched, budget, trials, source, objective)
        tuning = job.run(machine, journal, progress)

    if diverged := tuning.score.tuned.diverged:
        warn(f"with the tuned settings {diverged} of {budget.fresh_runs} fresh runs diverged")
    if not keep_checkpoint:
        journal.discard()
    return tuning


def _require_one_source(
    scenario: object,
    readings: object,
    variance: object,
    meters: object,
    positions: object,
    options: ReadOptions,
) -> None:
    if readings is None and (meters is not None or options != _NO_OPTIONS):
        raise InputError("meters and the options for reading files apply only to readings")
    if readings is None and positions is not None:
        raise InputError("positions apply only to readings")
    if readings is not None and scenario is not None:
        raise InputError("give a scenario or readings, not both")
    if readings is not None and variance is not None:
        raise InputError("the start variance is a scenario's; with readings, set p0")
