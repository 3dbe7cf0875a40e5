"""How a search's best fitness fell, and what that was worth on fresh runs."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jdse.plots.style import legend_below, nth_line, panels, plain
from jdse.tuning import Tuning

_SEARCH_LOOK, _POLISH_LOOK = 4, 7


def plot_convergence(tuning: Tuning) -> Figure:
    """The panels have their own scales, since they show different runs."""
    figure, (search, fresh) = panels(1, 2, (9, 4.2), width_ratios=(3, 1))
    budget, best = tuning.budget, np.array(tuning.history)
    iteration = np.arange(1, len(best) + 1)
    stages = [(budget.optimizer, slice(budget.iterations), _SEARCH_LOOK)]
    if budget.polish:
        stages.append(("polish with adam", slice(budget.iterations - 1, None), _POLISH_LOOK))
    for label, part, look in stages:
        line = nth_line(look) | {"markevery": max(len(best) // 25, 1)}
        search.step(iteration[part], best[part], where="post", label=label, **line)
    measure = "mean ARMSE" if "scenario" in tuning.source else "miss of hidden readings (σ)"
    search.set(xlabel="iteration", ylabel=measure, title="best so far, on the search's runs")
    search.xaxis.set_major_locator(MaxNLocator(integer=True))
    search.ticklabel_format(axis="y", useOffset=False)

    scores = tuning.score.start, tuning.score.tuned
    values, margins = zip(*(score.figures["fitness"] for score in scores), strict=True)
    fresh.errorbar(["start", "tuned"], values, margins, fmt="ko", capsize=4, label="95 % interval")
    fresh.set(title="on fresh runs", xlim=(-0.6, 1.6), ylim=(0, None))
    figure.suptitle(plain(f"{tuning.filter} on {tuning.source['network']}"))
    legend_below(figure)
    return figure
