"""`reproduce`: from a user's arguments to a folder with the figures, their data and the report.

The data are tables of plain numbers, with a row for each observation.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jdse.io.output import check_outputs, make_folder, staged
from jdse.paper import printed
from jdse.paper.claims import Interval, assess
from jdse.paper.document import as_html, as_markdown
from jdse.paper.experiments import run_experiments
from jdse.paper.figures import plot_cost, plot_kernels, plot_optimizers, plot_scenario
from jdse.paper.optimizer_trials import final_errors
from jdse.paper.printed import GRIDS, SCENARIOS
from jdse.paper.report import TITLE, report
from jdse.paper.results import UNITS, Reproduction, ReproductionBudget
from jdse.plots.files import save_figure
from jdse.runtime.progress import Progress, silent

HTML, MARKDOWN = "report.html", "report.md"
_FIGURES: dict[str, Callable[[Reproduction], Figure]] = {
    **{f"optimizers_{form}": partial(plot_optimizers, form=form) for form in ("plain", "moved")},
    **{f"scenario{number}": partial(plot_scenario, scenario=number) for number in SCENARIOS},
    "kernels": plot_kernels,
    "cost": plot_cost,
}

_CASE = ["grid", "scenario", "filter"]


def reproduce(
    folder: str | os.PathLike[str],
    *,
    full: bool = False,
    grids: str | Sequence[str] = GRIDS,
    runs: int | None = None,
    steps: int | None = None,
    population: int | None = None,
    iterations: int | None = None,
    tuning_runs: int | None = None,
    optimizer_seeds: int | None = None,
    optimizer_iterations: int | None = None,
    progress: Progress = silent,
) -> Reproduction:
    """Run the paper's experiments, judge its claims, and write the report.

    Counts that are left out come from the quick budget, or with `full` from the full one.

    Args:
        folder: Gets `report.html`, `report.md`, `figures/` and `data/`. Finished work is kept in
            `pieces/`, and a later call with the same budget carries on from there.
        full: The paper's 200 runs of 100 steps, and tunes at `tune`'s default budget.
        grids: Any of `ieee14`, `ieee30` and `ieee57`.
        population: Candidates in each iteration of a tune.
        iterations: Of each tune.
        tuning_runs: For each candidate of a tune.
        optimizer_seeds: Searches of each test function by each optimiser.
        optimizer_iterations: In each of those searches.
    """
    budget = ReproductionBudget.plan(
        full,
        grids,
        runs=runs,
        steps=steps,
        population=population,
        iterations=iterations,
        tuning_runs=tuning_runs,
        optimizer_seeds=optimizer_seeds,
        optimizer_iterations=optimizer_iterations,
    )
    folder = Path(folder)
    for each in (folder, folder / "figures", folder / "data"):
        make_folder(each)
    check_outputs([folder / HTML, folder / MARKDOWN], [])
    results = run_experiments(folder / "pieces", budget, progress)
    progress(1, 1, "drawing the figures")
    _write(results, folder)
    return results


def _write(results: Reproduction, folder: Path) -> None:
    for name, table in _data_tables(results).items():
        with staged(folder / "data" / f"{name}.csv") as (draft,):
            table.to_csv(draft, index=False, float_format="%.10g")
    for name, plot in _FIGURES.items():
        with staged(folder / "figures" / f"{name}.png") as (draft,):
            save_figure(plot(results), draft)
    blocks = list(report(results))
    with staged(folder / HTML, folder / MARKDOWN) as (html, markdown):
        html.write_text(as_html(TITLE, blocks, folder), encoding="utf-8")
        markdown.write_text(as_markdown(blocks), encoding="utf-8")


def _data_tables(results: Reproduction) -> dict[str, pd.DataFrame]:
    return {
        "verdicts": _verdicts(results),
        "scores": _scores(results),
        "rmse_by_step": _rmse_by_step(results),
        "tuned": _tuned(results),
        "cautions": results.cautions.reset_index(),
        "optimizer_finals": results.optimizers.finals.reset_index(),
        "optimizer_errors_by_iteration": final_errors(results.optimizers.history).reset_index(),
    }


def _verdicts(results: Reproduction) -> pd.DataFrame:
    rows = [
        claim._asdict()
        | dict(zip(("ours", "low", "high"), claim.ours or [np.nan] * 3, strict=True))
        | {"verdict": claim.verdict}
        for claim in assess(results)
    ]
    about = ["source", "statement", "verdict", "quantity", "unit", "case"]
    return pd.DataFrame(rows)[[*about, "paper", "ours", "low", "high", "above", "below"]]


def _scores(results: Reproduction) -> pd.DataFrame:
    rows = []
    for (grid, scenario, name), errors in results.errors.items():
        row: dict[str, object] = {"grid": grid, "scenario": scenario, "filter": name}
        for measure, unit in UNITS.items():
            columns = (f"{measure}_{part}_{unit}" for part in ("armse", "low", "high"))
            row |= zip(columns, Interval.of_resampled(errors.resampled(measure)), strict=True)
        row |= {"diverged_runs": errors.diverged, "unconverged_steps": errors.unconverged}
        row |= {"states": printed.STATES[grid], "seconds_per_step": errors.seconds_per_step}
        if scenario == 1:
            row["paper_va_armse_rad"] = printed.ANGLE_ARMSE.get(name, {}).get(grid)
            row["paper_seconds_per_step"] = printed.STEP_SECONDS.get(name, {}).get(grid)
        rows.append(row)
    return pd.DataFrame(rows)


def _rmse_by_step(results: Reproduction) -> pd.DataFrame:
    steps = pd.RangeIndex(1, results.budget.steps + 1)
    by_case = {
        case: pd.DataFrame(errors.rmse, steps, ["vm_rmse_pu", "va_rmse_rad"])
        for case, errors in results.errors.items()
    }
    return pd.concat(by_case, names=[*_CASE, "step"]).reset_index()


def _tuned(results: Reproduction) -> pd.DataFrame:
    rows = [
        (grid, name, key, tune["tuning"]["start"][key], tune["params"][key])
        for (grid, name), tune in results.tunes.items()
        for key in tune["tuning"]["found"]
    ]
    return pd.DataFrame(rows, columns=["grid", "filter", "key", "start", "tuned"])
