"""A simulation's errors and consistency, by step or against a swept key, in a journal's column."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jdse.errors import unknown
from jdse.filters.registry import tuned_names
from jdse.io.scenario import is_path
from jdse.plots.style import filter_line, legend_below, panels, plain
from jdse.simulation.provenance import made_by
from jdse.simulation.results import YARDSTICKS, Result, Simulation, labelled
from jdse.simulation.scores import nees_band

_STEP = "step"
# In inches and points.
_COLUMN, _PANEL, _LEGEND_ROW, _TEXT = 3.5, 1.55, 0.16, 8
_LONGEST_IN_TWO_COLUMNS = 20
_MEASURES = {"vm": "|V| (p.u.)", "va": "angle (rad)"}
_SWEPT_FIGURES = {"vm_armse": "vm_interval", "va_armse": "va_interval", "anees": "anees_interval"}
# A factor.
_FAR = 10
_RING: dict[str, Any] = {"ms": 10, "mfc": "none", "mec": "black", "label": "some runs diverged"}
_YARDSTICK_LOOKS: dict[str, dict[str, Any]] = {
    "solved_case": {"color": "0.7", "linewidth": 2.5, "zorder": 1},
    "pcrlb": {"color": "0.55", "linewidth": 2.5, "zorder": 1, "linestyle": (0, (1, 1))},
}
_BAND: dict[str, Any] = {"color": "0.82", "linewidth": 0, "zorder": 0, "label": "95 % χ² band"}


def plot_simulation(simulation: Simulation, against: str | None = None) -> Figure:
    """The errors of |V| and of the angle beside the yardsticks, and the NEES in its χ² band.

    Args:
        against: `step`, or a swept key. If left out, the first key that has several values, with
            those of the scenario before the filters' settings; or else `step`.
    """
    results = simulation.results
    swept = sorted(results[0].sweep, key=lambda key: not is_path(key))
    varied = [key for key in swept if len({result.sweep[key] for result in results}) > 1]
    against = against or [*varied, _STEP][0]
    if against not in (_STEP, *swept):
        raise unknown("axis", against, (_STEP, *swept))
    has_nees = any(np.isfinite(result.anees or np.nan) for result in results)

    with rc_context({"font.size": _TEXT, "lines.linewidth": 1.1}):
        figure, axes = panels(2 + has_nees, 1, (_COLUMN, _PANEL), sharex=True)
        if against == _STEP:
            _by_step(axes, simulation)
        else:
            _by_sweep(axes, simulation, against)
        if has_nees and simulation.states:
            axes[2].axhspan(*nees_band(simulation.runs, simulation.states), **_BAND)
        for each in axes:
            _scale(each)
        axes[-1].set_xlabel(plain(against))
        figure.suptitle(plain(simulation.title), size=_TEXT, wrap=True)
        labels = {label for each in axes for label in each.get_legend_handles_labels()[1]}
        columns = 1 if max(map(len, labels)) > _LONGEST_IN_TWO_COLUMNS else 2
        legend_below(figure, columns)
    figure.set_figheight(len(axes) * _PANEL + _LEGEND_ROW * (3 + len(labels) / columns))
    figure.set_label(made_by(simulation.provenance))
    return figure


def _by_step(axes: Any, simulation: Simulation) -> None:
    steps = np.arange(1, simulation.steps + 1)
    for (result,), label, look in _lines(axes[0], simulation, None):
        for each, values in zip(axes, (result.vm_rmse, result.va_rmse, result.nees), strict=False):
            if values is not None and np.isfinite(values).all():
                each.plot(steps, values, label=label, **look)
    for each, (measure, quantity) in zip(axes, _MEASURES.items(), strict=False):
        each.set_ylabel(f"RMSE of {quantity}")
        for name in YARDSTICKS:
            found = dict.fromkeys(getattr(result, name) for result in simulation.results)
            curves = [(steps, getattr(one, f"{measure}_rmse")) for one in found if one]
            _yardstick(each, name, curves)
    for each in axes[2:]:
        each.set_ylabel("NEES / states")


def _by_sweep(axes: Any, simulation: Simulation, key: str) -> None:
    values = [result.sweep[key] for result in simulation.results]
    are_numbers = all(type(value) in (int, float) for value in values)
    if are_numbers and min(values) > 0 and max(values) > 30 * min(values):
        axes[0].set_xscale("log")

    lines = []
    for line, label, look in _lines(axes[0], simulation, key):
        line = sorted(line, key=lambda result: result.sweep[key]) if are_numbers else line
        x = np.array([result.sweep[key] for result in line], float if are_numbers else str)
        lost = np.array([result.diverged > 0 for result in line])
        for each, (figure, interval) in zip(axes, _SWEPT_FIGURES.items(), strict=False):
            y = np.array([getattr(result, figure) for result in line], float)
            ends = [getattr(result, interval) or (np.nan, np.nan) for result in line]
            each.plot(x, y, label=label, **look | {"markevery": 1})
            # A logarithmic axis has no room for an interval that reaches 0.
            each.vlines(x, *np.maximum(np.transpose(ends), y / _FAR), look["color"], linewidth=0.8)
            if lost.any():
                each.plot(x[lost], y[lost], "o", **_RING)
        lines.append((x, line))
    for each, (measure, quantity) in zip(axes, _MEASURES.items(), strict=False):
        each.set_ylabel(f"ARMSE of {quantity}")
        for name in YARDSTICKS:
            curves = [
                (x, np.array([getattr(getattr(r, name), f"{measure}_armse", np.nan) for r in line]))
                for x, line in lines
            ]
            _yardstick(each, name, curves)
    for each in axes[2:]:
        each.set_ylabel("ANEES")


def _yardstick(axes: Axes, name: str, curves: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """One that lies far below the filters would squash them, and is given as a number."""
    distinct = {y.tobytes(): (x, y) for x, y in curves if np.isfinite(y).any()}.values()
    if distinct and max(np.nanmax(y) for _, y in distinct) * _FAR < axes.dataLim.ymin:
        mean = np.nanmean(np.concatenate([y for _, y in distinct]))
        said = f"{axes.get_title('right')}  ↓ {YARDSTICKS[name]}: {mean:.2g}"
        axes.set_title(said, loc="right", size=_TEXT - 1, pad=2)
        return
    for x, y in distinct:
        axes.plot(x, y, label=YARDSTICKS[name], **_YARDSTICK_LOOKS[name])


def _lines(
    legend: Axes, simulation: Simulation, along: str | None
) -> Iterator[tuple[list[Result], str, dict[str, Any]]]:
    """The results that differ only in the key `along`, with their label and look."""
    lines: dict[tuple[Any, ...], list[Result]] = {}
    for place, result in enumerate(simulation.results):
        others = tuple(item for item in result.sweep.items() if item[0] != along)
        lines.setdefault((result.filter, others, along or place), []).append(result)
    drawn: Counter[str] = Counter()
    for (name, others, _), line in lines.items():
        label = plain(labelled(name, dict(others)))
        if all(result.diverged == simulation.runs for result in line):
            legend.plot([], [], " ", label=f"{label}: every run diverged")
            continue
        if all(result.is_untuned_namesake for result in line):
            label += " (the paper's untuned widths)"
        elif behind := tuned_names().get(name):
            label += f" ({behind}, tuned)"
        if along is None and line[0].diverged:
            label += f" ({line[0].diverged} diverged)"
        yield line, label, filter_line(name, drawn[name]) | {"ms": 4}
        drawn[name] += 1


def _scale(axes: Axes) -> None:
    """Logarithmic, since a yardstick may lie decades from the filters."""
    if not axes.dataLim.ymax > 0:
        return
    axes.set_yscale("log")
    decades = np.ptp(np.log10(axes.get_ylim()))
    if decades < 2.5:
        marks = (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 4, 5, 6, 8)
        axes.yaxis.set_major_locator(LogLocator(subs=marks))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(which="both", labelsize=_TEXT)
