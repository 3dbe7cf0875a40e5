"""Every experiment in turn, each taken from the store if it is already there.

There are four kinds of work: `tune_filter`, `run_filter`, `try_cautions` and `try_optimizers`. Each
returns plain data, ready to be stored.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdse.api import simulate
from jdse.errors import InputError, warn
from jdse.filters.settings import Settings, resolve
from jdse.io.networks import load_grid
from jdse.io.scenario import ScenarioSource, load_scenario
from jdse.paper import printed
from jdse.paper.optimizer_trials import OptimizerTrials, mean_ranks, optimizer_trials
from jdse.paper.results import BY_KERNELS, COMPARED, Errors, Reproduction, ReproductionBudget
from jdse.paper.store import Record, Store
from jdse.runtime.devices import computing
from jdse.runtime.progress import Progress, silent
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.results import YARDSTICKS, Result
from jdse.tuning import tune
from jdse.tuning.checkpoint import first_release

# The filter behind each tuned one, and the settings that its tune leaves fixed.
_TUNED: dict[str, tuple[str, Settings]] = {
    "bwb-ukf": ("ukf", {}),
    BY_KERNELS[1]: ("ckmc-ukf", {}),
    BY_KERNELS[2]: ("ckmmc-ukf", {}),
    BY_KERNELS[3]: ("ckmmc-ukf", {"kernels": 3}),
    BY_KERNELS[4]: ("ckmmc-ukf", {"kernels": 4}),
}
# Rough costs, which serve only to tell the time left.
_RUNS_COST = dict(zip(printed.GRIDS, (1, 2, 6), strict=True))
_RUNS_PER_TUNE, _OPTIMIZERS_COST, _CAUTIONS_COST = 6, 60, 5

OPTIMIZER_POPULATION = 30
START_VARIANCE = 1e-4
# Tunes draw other noise than the runs on which their results are judged.
_SIMULATION_SEED, _TUNING_SEED = 0, 1
# r is the variance of scenario 1's mixture, and q is near that of its steps.
WELL_TOLD: Settings = {"r": 0.108, "q": 1e-9, "forecast": "walk"}
_CAUTION_FIGURES = ("vm_armse", "va_armse", "anees", "va_coverage")


class _Case(NamedTuple):
    grid: str
    scenario: int
    label: str

    @property
    def is_tuned_on(self) -> bool:
        return self.scenario == 1 and self.label in _TUNED

    @property
    def cost(self) -> int:
        return _RUNS_COST[self.grid] * (1 + _RUNS_PER_TUNE * self.is_tuned_on)


def run_experiments(
    folder: Path, budget: ReproductionBudget, progress: Progress = silent
) -> Reproduction:
    """Keep each finished piece in `folder`, and do only those that are not there."""
    store, cases = Store(folder), list(_cases(budget))
    done, total = 0, sum(case.cost for case in cases) + _OPTIMIZERS_COST + _CAUTIONS_COST
    errors, tunes = {}, {}
    for case in cases:
        grid, scenario, label = case
        if case.is_tuned_on:
            progress(done, total, f"{grid}: tuning {label}")
            tunes[grid, label] = _tune(store, budget, grid, label)
        progress(done, total, f"{grid}, scenario {scenario}: {label}")
        chosen = tunes.get((grid, label)) or {"filter": label, "params": resolve(label)}
        errors[grid, scenario, label] = _errors(store, budget, case, chosen)
        done += case.cost
    progress(done, total, "the optimisers on the test functions")
    optimizers = _optimizers(store, budget)
    progress(total - _CAUTIONS_COST, total, "what the scenarios hide")
    cautions = _cautions(store, budget, tunes)
    return Reproduction(budget, errors, tunes, optimizers, sorted(store.machines), cautions)


def _cases(budget: ReproductionBudget) -> Iterator[_Case]:
    for grid in budget.grids:
        for scenario in printed.SCENARIOS:
            yield from (_Case(grid, scenario, label) for label in COMPARED)
        if grid in budget.kernel_grids:
            yield from (
                _Case(grid, 1, name) for name in BY_KERNELS.values() if name not in COMPARED
            )


def _tune(store: Store, budget: ReproductionBudget, grid: str, label: str) -> Record:
    name, (filter, settings) = f"{grid}-tune-{label}", _TUNED[label]
    job: Record = {"network": grid, "filter": filter, "settings": settings, "steps": budget.steps}
    job |= {"population": budget.population, "iterations": budget.iterations}
    job |= {"runs": budget.tuning_runs}
    checkpoint = store.path(name, job, ".checkpoint")
    tuning = store.recall(name, job, lambda: tune_filter(checkpoint, **job))
    checkpoint.unlink(missing_ok=True)
    return tuning


def _errors(store: Store, budget: ReproductionBudget, case: _Case, chosen: Record) -> Errors:
    grid, scenario, label = case
    job: Record = {"network": grid, "scenario": scenario, "filter": chosen["filter"]}
    job |= {"settings": chosen["params"], "runs": budget.runs, "steps": budget.steps}
    name = f"{grid}-scenario{scenario}-{label}"
    piece = store.recall(name, job, lambda: run_filter(**job), _as_first_released(job, label))
    if diverged := piece["diverged"]:
        warn(f"{grid}, scenario {scenario}, {label}: {diverged} of {budget.runs} runs diverged")
    arrays: Record = {key: np.array(piece[key], float) for key in ("rmse", "left_out")}
    return Errors(**piece | arrays)


def _as_first_released(job: Record, label: str) -> Record | None:
    """An untuned filter's job lists its defaults, to which later versions may add."""
    if label not in first_release.DEFAULTS:
        return None
    shares = {"delta1": 0.5, "delta2": 0.5, "kernels": 2} if "kernels" in job["settings"] else {}
    return job | {"settings": first_release.DEFAULTS[label] | shares}


def _cautions(
    store: Store, budget: ReproductionBudget, tunes: dict[tuple[str, str], Record]
) -> pd.DataFrame:
    grid = budget.grids[0]
    chosen = (tunes[grid, label] for label in (printed.PROPOSED, "bwb-ukf"))
    job: Record = {"network": grid, "tuned": {each["filter"]: each["params"] for each in chosen}}
    job |= {"runs": budget.runs, "steps": budget.steps}
    piece = store.recall(f"{grid}-cautions", job, lambda: try_cautions(**job))
    return pd.DataFrame(piece, dtype=float).T.rename_axis("case")


def _optimizers(store: Store, budget: ReproductionBudget) -> OptimizerTrials:
    job = {"seeds": budget.optimizer_seeds, "iterations": budget.optimizer_iterations}
    piece = store.recall("optimizers", job, lambda: try_optimizers(**job))
    finals = pd.DataFrame(piece["finals"]).set_index(["form", "function", "seed"])
    history = pd.DataFrame(piece["history"]).set_index(["form", "function", "iteration"])
    return OptimizerTrials(finals, history, mean_ranks(finals))


def tune_filter(checkpoint: Path, **job: Any) -> Record:
    """Tune on scenario 1. The checkpoint stays, for the caller to delete once this is stored."""
    job |= {"seed": _TUNING_SEED, "checkpoint": checkpoint, "keep_checkpoint": True}
    try:
        return tune(**job).as_dict()
    except InputError as error:
        if not (checkpoint.is_file() and str(error).startswith(f"{checkpoint}:")):
            raise
    warn(f"{checkpoint}: this checkpoint cannot be used, so the tune starts again")
    checkpoint.unlink()
    return tune(**job).as_dict()


def run_filter(
    network: str, scenario: int, filter: str, settings: Settings, runs: int, steps: int
) -> Record:
    """As `simulate`, but keeping what a paired comparison of two filters needs."""
    grid, plan = load_grid(network), load_scenario(scenario)
    with computing() as machine:
        experiment = Experiment.prepare(
            grid, plan, steps, _SIMULATION_SEED, START_VARIANCE, machine
        )
        tally = experiment.run(filter, settings, runs)
    return {
        "rmse": tally.rmse().tolist(),
        "left_out": tally.leaving_out_each_group().tolist(),
        "diverged": tally.diverged,
        "unconverged": tally.unconverged,
        "seconds_per_step": tally.seconds / (runs * steps),
    }


def try_cautions(network: str, tuned: dict[str, Settings], runs: int, steps: int) -> Record:
    """Three things that the paper's experiments hide. `tuned` has settings for two filters."""
    job: Record = {"runs": runs, "steps": steps, "seed": _SIMULATION_SEED}

    def figures(scenario: ScenarioSource, filter: str, settings: Settings) -> tuple[Record, Result]:
        (result,) = simulate(network, scenario, filter, settings=settings, **job).results
        return {key: getattr(result, key) for key in _CAUTION_FIGURES}, result

    record = {}
    for filter, settings in tuned.items():
        record[f"bwb-{filter}"], result = figures(1, filter, settings)
    for name in YARDSTICKS:
        record[name] = {key: getattr(getattr(result, name), key) for key in _CAUTION_FIGURES[:2]}
    record["well-told"] = figures(1, "ukf", WELL_TOLD)[0]
    for forecast in ("holt", "walk"):
        # With no section for them, both noises are Gaussian and just as the filter assumes.
        record[forecast] = figures({"name": "true walk"}, "ukf", {"forecast": forecast})[0]
    return record


def try_optimizers(seeds: int, iterations: int) -> Record:
    trials = optimizer_trials(range(seeds), OPTIMIZER_POPULATION, iterations)
    tables = {"finals": trials.finals, "history": trials.history}
    return {name: table.reset_index().to_dict("list") for name, table in tables.items()}
