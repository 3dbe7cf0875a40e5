"""The paper's figures, drawn from a reproduction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jdse.paper import printed
from jdse.paper.claims import step_seconds
from jdse.paper.optimizer_trials import BENCHMARKS, TOLERANCE, final_errors
from jdse.paper.results import BY_KERNELS, COMPARED, Reproduction
from jdse.plots.style import filter_line, legend_below, nth_line, panels

_Looks = Mapping[str, dict[str, Any]]
_QUANTITIES = ("|V| (p.u.)", "angle (rad)")
_OPTIMIZER_LOOKS = {"bwb": 4, "bwb-printed": 7, "bwo": 2, "tsa": 3, "pso": 5}
# The paper's number for a panel, by grid and row.
_SCENARIO_PANELS = {
    1: {("ieee30", 0): 3, ("ieee57", 1): 4},
    2: {("ieee14", 0): 5},
    3: {("ieee57", 1): 7},
}
_KERNEL_PANELS = {("ieee14", 0): 9, ("ieee57", 1): 10}


def plot_optimizers(results: Reproduction, form: str) -> Figure:
    errors = final_errors(results.optimizers.history).xs(form).clip(lower=TOLERANCE)
    figure, all_axes = panels(4, 6, (15, 10))
    for axes in all_axes:
        axes.set_visible(False)
    for axes, (function, curves) in zip(
        all_axes, errors.groupby("function", sort=False), strict=False
    ):
        for name, curve in curves.droplevel("function").items():
            axes.semilogy(curve, label=name, linewidth=1.2, **nth_line(_OPTIMIZER_LOOKS[name]))
        axes.set_title(f"{function}: {BENCHMARKS[form, function].title}", fontsize=10)
        # Whole decades, so that even a narrow range has two labels without slow minor ticks.
        low, high = np.log10(axes.get_ylim())
        decades = 10 ** np.floor(low), 10 ** np.ceil(high)
        axes.set(visible=True, xlabel="iteration", ylim=decades)
        axes.minorticks_off()
    seeds = results.budget.optimizer_seeds
    figure.supylabel(f"best value less the minimum (no unit), down to {TOLERANCE:g}")
    figure.suptitle(f"The optimisers on the {form} test functions, median of {seeds} seeds")
    legend_below(figure, len(_OPTIMIZER_LOOKS))
    return figure


def plot_scenario(results: Reproduction, scenario: int) -> Figure:
    looks = {name: filter_line(name) | {"label": name} for name in COMPARED}
    figure = _over_steps(results, scenario, results.budget.grids, looks, _SCENARIO_PANELS[scenario])
    title = f"Scenario {scenario}: {printed.SCENARIOS[scenario]}, {results.budget.runs} runs"
    figure.suptitle(title)
    return figure


def plot_kernels(results: Reproduction) -> Figure:
    # Two kernels are the proposed filter itself, and the others are variants of it.
    looks = {
        name: filter_line(printed.PROPOSED, variant) | {"label": f"kernels: {count}"}
        for (count, name), variant in zip(BY_KERNELS.items(), (2, 0, -3, -1), strict=True)
    }
    figure = _over_steps(results, 1, results.budget.kernel_grids, looks, _KERNEL_PANELS)
    figure.suptitle(f"One to four kernels, each tuned: scenario 1, {results.budget.runs} runs")
    return figure


def plot_cost(results: Reproduction) -> Figure:
    figure, (ours, theirs) = panels(1, 2, (10, 4.8))
    for axes, seconds in ((ours, step_seconds(results)), (theirs, printed.STEP_SECONDS)):
        for name in (name for name in COMPARED if name in seconds):
            states = [printed.STATES[grid] for grid in seconds[name]]
            look = filter_line(name) | {"markevery": 1, "label": name}
            axes.loglog(states, list(seconds[name].values()), **look)
        ticks = list(printed.STATES.values())
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="states, n", ylabel="time of a step (s)")
    ours.set_title("measured here")
    theirs.set_title("the paper's Table IV")
    legend_below(figure)
    return figure


def _over_steps(
    results: Reproduction,
    scenario: int,
    grids: Sequence[str],
    looks: _Looks,
    numbers: Mapping[tuple[str, int], int],
) -> Figure:
    """A column for each grid, with |V| above the angle."""
    figure, all_axes = panels(2, len(grids), (max(4.4 * len(grids), 8), 8))
    steps = np.arange(1, results.budget.steps + 1)
    for (row, column), axes in np.ndenumerate(all_axes.reshape(2, -1)):
        grid = grids[column]
        for name, look in looks.items():
            rmse = results.errors[grid, scenario, name].rmse[:, row]
            # If every run diverged there is no line, and Matplotlib cannot space markers on it.
            if np.isfinite(rmse).all():
                axes.semilogy(steps, rmse, **look)
        number = numbers.get((grid, row))
        title = f"{grid} (the paper's Fig. {number})" if number else grid
        axes.set(xlabel="step", ylabel=f"RMSE of {_QUANTITIES[row]}", title=title)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 6, 8)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    legend_below(figure)
    return figure
