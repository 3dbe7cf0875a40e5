"""From a user's arguments to a folder with the figures, their data and the report."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from jdse.io.output import check_outputs, make_folder, staged
from jdse.paper.budget import Budget
from jdse.paper.experiments import run_experiments
from jdse.paper.printed import GRIDS, SCENARIOS
from jdse.paper.report.document import as_html, as_markdown
from jdse.paper.report.figures import plot_cost, plot_kernels, plot_optimizers, plot_scenario
from jdse.paper.report.report import TITLE, report
from jdse.paper.results import Reproduction
from jdse.paper.tables import data_tables
from jdse.plots.files import save_figure
from jdse.runtime.progress import Progress, silent

HTML, MARKDOWN = "report.html", "report.md"
_FIGURES: dict[str, Callable[[Reproduction], Figure]] = {
    **{f"optimizers_{form}": partial(plot_optimizers, form=form) for form in ("plain", "moved")},
    **{f"scenario{number}": partial(plot_scenario, scenario=number) for number in SCENARIOS},
    "kernels": plot_kernels,
    "cost": plot_cost,
}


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
    budget = Budget.plan(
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
    for name, table in data_tables(results).items():
        with staged(folder / "data" / f"{name}.csv") as (draft,):
            table.to_csv(draft, index=False, float_format="%.10g")
    for name, plot in _FIGURES.items():
        with staged(folder / "figures" / f"{name}.png") as (draft,):
            save_figure(plot(results), draft)
    blocks = list(report(results))
    with staged(folder / HTML, folder / MARKDOWN) as (html, markdown):
        html.write_text(as_html(TITLE, blocks, folder), encoding="utf-8")
        markdown.write_text(as_markdown(blocks), encoding="utf-8")
