"""`simulate`, whose filters may need tuning first. The runs themselves are in `jdse.simulation`."""

from collections.abc import Mapping, Sequence
from functools import partial

from jdse import limits
from jdse.estimation.stored_grid import load_stored_grid
from jdse.filters.catalog import PAPER_FILTERS
from jdse.io.filter_choice import TUNED, choose, warn_of_unused_keys
from jdse.io.networks import NetworkSource
from jdse.io.params import ParamsSource
from jdse.io.scenario import ScenarioSource, load_scenario
from jdse.runtime.devices import computing
from jdse.runtime.progress import Progress, silent
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.study import Simulation, run_study, sweep_points
from jdse.tuning.tuned_filters import shipped_settings, tune_for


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
            `bwb-ckmmc-ukf` and `bwb-ukf` are `ckmmc-ukf` and `ukf` after tuning.
        start_variance: Each run's first guess is drawn with this variance, and is told so.
        params: A parameter file, or one for each of several filters.
        settings: Overrides such as `{"sigma1": 16}`, for each filter that has the key.
        sweep: Values for some keys. Every combination is run.
        device: `cpu` or `gpu`; JAX's default if left out.
        chunk: How many runs a device takes at once; chosen for the device if left out.
    """
    choices = choose(filters, [*PAPER_FILTERS, "adaptive-ckmmc"], params, settings, tuned=True)
    points = sweep_points(sweep or {})
    warn_of_unused_keys(points[0], [choice.filter for choice in choices])
    limits.require_count(runs, "runs", most=limits.RUNS)
    plan, grid = load_scenario(scenario), load_stored_grid(network)

    with computing(precision, device, chunk) as machine:
        experiment = Experiment.prepare(grid, plan, steps, seed, start_variance, machine)
        tune = partial(tune_for, experiment, precision=precision, device=device, chunk=chunk)
        for place, choice in enumerate(choices):
            if choice.name in TUNED:
                shipped = shipped_settings(network, scenario, choice.filter, seed)
                found = shipped or tune(choice.name, progress)
                choices[place] = choice._replace(given=found | choice.given)
        results = run_study(experiment, choices, points, runs, progress)
    return Simulation(grid.name, plan.source, runs, steps, seed, start_variance, precision, results)
