"""What `simulate` returns, and its tables for the terminal, a paper or a spreadsheet."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse.errors import InputError, listed
from jdse.filters.registry import NAMESAKE
from jdse.filters.settings import Settings
from jdse.io.output import check_outputs, staged, write_table
from jdse.io.scenario import is_path
from jdse.io.typeset import TextTable, as_latex, as_markdown
from jdse.simulation.provenance import made_by
from jdse.simulation.scores import Interval, Score, nees_band

YARDSTICKS = {"solved_case": "solved case", "pcrlb": "Cramér–Rao bound"}
_FIRST_COLUMNS = (
    *("vm_armse", "va_armse", "vm_interval", "va_interval", "diverged", "unconverged"),
    *("iterations", "seconds_per_step", "compile_seconds"),
)
_NOT_COLUMNS = ("params", "sweep", "vm_rmse", "va_rmse", "nees", *YARDSTICKS)

_SUFFIXES = (".tex", ".md", ".csv")
_MEASURES = {"vm": "|V|", "va": "angle"}
_UNTUNED = "ckmmc-ukf has the paper's untuned widths here; bwb-ckmmc-ukf is the same filter, tuned."
_NONE = "–"

Row = tuple[str, dict[str, Any], dict[str, str]]
"""A name, a sweep point, and the cells by their columns."""

ERRORS = ("|V| ARMSE, p.u.", "angle ARMSE, rad")
COST = ("iterations", "µs a step", "unconverged steps", "diverged runs")
_DIFFERENCES = ("Δ |V| ARMSE", "Δ angle ARMSE")
_CONSISTENCY = ("ANEES", "|V| coverage", "angle coverage")


@dataclass(frozen=True, eq=False)
class Yardstick:
    """An error to hold the filters' against: its ARMSE, and its value at each step."""

    vm_armse: float
    va_armse: float
    vm_rmse: Float[np.ndarray, " steps"]
    va_rmse: Float[np.ndarray, " steps"]

    @classmethod
    def of(cls, rmse: Float[np.ndarray, "steps 2"]) -> "Yardstick":
        vm, va = rmse.T
        return cls(float(vm.mean()), float(va.mean()), vm, va)


@dataclass(frozen=True)
class Result(Score):
    """One filter at one sweep point.

    Attributes:
        unconverged: Counts the steps that reached `max_iter`.
        vm_difference_interval: Of its ARMSE less the baseline's at the same point, on the
            `paired_runs` that both finish.
        solved_case: The error of always answering the solved case, in this point's scenario.
        pcrlb: The posterior Cramér–Rao bound there; None if it is not known.
    """

    filter: str
    params: Settings
    sweep: Settings
    unconverged: int
    iterations: float
    seconds_per_step: float
    compile_seconds: float
    vm_difference_interval: Interval
    va_difference_interval: Interval
    paired_runs: int
    solved_case: Yardstick
    pcrlb: Yardstick | None

    @property
    def label(self) -> str:
        return labelled(self.filter, self.sweep)

    @property
    def is_untuned_namesake(self) -> bool:
        """Whether this is the paper's own filter at the widths of its Table II."""
        widths = [key for key in self.params if getattr(NAMESAKE.setting(key), "is_width", False)]
        is_untuned = all(self.params[key] == NAMESAKE.defaults.get(key) for key in widths)
        return self.filter == NAMESAKE.name and is_untuned


@dataclass(frozen=True)
class Agreement:
    """A filter against its twin in NumPy. `speed_ratio` is NumPy's time a step over jdse's."""

    filter: str
    sweep: Settings
    runs: int
    max_abs_difference: float
    speed_ratio: float


@dataclass(frozen=True)
class Simulation:
    """A result for each filter and sweep point. One made by hand may leave out what follows them.

    Attributes:
        states: The length of the state.
        baseline: The filter from which the differences are taken.
        tuning: The budget that each filter had at each point, if they were tuned.
        provenance: The command, the versions, the scenario's contents and each plugin's hash.
    """

    network: str
    scenario: str
    runs: int
    steps: int
    seed: int
    start_variance: float
    precision: int
    results: list[Result]
    states: int = 0
    baseline: str = ""
    reference: list[Agreement] = field(default_factory=list)
    tuning: dict[str, Any] | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def solved_case(self) -> Yardstick:
        """At the first sweep point, as is `pcrlb`. Each result has its own point's."""
        return self.results[0].solved_case

    @property
    def pcrlb(self) -> Yardstick | None:
        return self.results[0].pcrlb

    @property
    def title(self) -> str:
        return f"{self.network}, scenario {self.scenario}: {self.runs} runs of {self.steps} steps"

    def table(self) -> pd.DataFrame:
        """A row for each result, with a column for each swept key and for each yardstick."""
        rows = [
            {"filter": result.filter, **result.sweep, **dict.fromkeys(_FIRST_COLUMNS)}
            | {key: value for key, value in vars(result).items() if key not in _NOT_COLUMNS}
            | {
                f"{name}_{key}": getattr(getattr(result, name), key, np.nan)
                for name in YARDSTICKS
                for key in _FIRST_COLUMNS[:2]
            }
            for result in self.results
        ]
        return pd.DataFrame(rows)

    def write_table(self, path: str | os.PathLike[str]) -> None:
        """What `--table` writes: LaTeX, Markdown or CSV, by the suffix."""
        _write_results(self, path)

    def as_dict(self) -> dict[str, Any]:
        """What `--json` writes."""
        whole = asdict(self)
        for result in whole["results"]:
            for name in filter(result.get, YARDSTICKS):
                result[name] = {key: result[name][key] for key in _FIRST_COLUMNS[:2]}
        return {"format": 1} | whole | {name: whole["results"][0][name] for name in YARDSTICKS}


def labelled(name: str, point: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"{key}={shown(value)}" for key, value in point.items())])


def shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def check_table_path(path: str | os.PathLike[str] | None) -> None:
    if path is not None and Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a table's name must end in one of {', '.join(_SUFFIXES)}")


def _write_results(simulation: Simulation, path: str | os.PathLike[str]) -> None:
    check_table_path(path)
    check_outputs([path], [])
    suffix, record = Path(path).suffix.lower(), made_by(simulation.provenance)
    with staged(path) as (draft,):
        if suffix == ".csv":
            write_table(_numbers(simulation).assign(made_by=record), draft)
        else:
            table = text_table(simulation, (*ERRORS, *further_columns(simulation), *COST[1::2]))
            draft.write_text(
                (as_latex if suffix == ".tex" else as_markdown)(table, record), "utf-8"
            )


def further_columns(simulation: Simulation) -> tuple[str, ...]:
    """The differences and the consistency, if there are any."""
    has_rivals = {result.filter for result in simulation.results} > {simulation.baseline}
    is_judged = simulation.results[0].va_coverage is not None
    return _DIFFERENCES * has_rivals + _CONSISTENCY * is_judged


def _numbers(simulation: Simulation) -> pd.DataFrame:
    """With an interval's ends in columns of their own."""
    columns: dict[str, Any] = {}
    for name, column in simulation.table().items():
        if name.endswith("_interval") and not is_path(name):
            ends = zip(*(each or (math.nan, math.nan) for each in column), strict=True)
            stem = name.removesuffix("interval")
            columns |= dict(zip((f"{stem}low", f"{stem}high"), ends, strict=True))
        else:
            columns[name] = column
    return pd.DataFrame(columns).assign(baseline=simulation.baseline)


def text_table(simulation: Simulation, columns: Sequence[str]) -> TextTable:
    """With a column for each swept key, and the yardsticks below if it has the errors."""
    decimals = _decimals(simulation)
    rows = [_cells(result, simulation.baseline, decimals) for result in simulation.results]
    if ERRORS[0] in columns:
        rows += _yardstick_rows(simulation, decimals)
    swept = list(simulation.results[0].sweep)
    return TextTable(
        f"{simulation.title}, with 95 % intervals",
        ["filter", *swept, *columns],
        [
            [
                name,
                *(shown(point.get(key, "")) for key in swept),
                *(cells.get(c, "") for c in columns),
            ]
            for name, point, cells in rows
        ],
        list(_notes(simulation)),
    )


def _cells(result: Result, baseline: str, decimals: int) -> Row:
    def figure(interval: Interval | None, decimals: int, middle: float | None = None) -> str:
        low, high = interval or (math.nan, math.nan)
        parts = (low + high) / 2 if middle is None else middle, (high - low) / 2
        return (
            " ± ".join(_number(part, decimals) for part in parts if not math.isnan(part)) or _NONE
        )

    differences = result.vm_difference_interval, result.va_difference_interval
    cells = [
        figure(result.vm_interval, decimals, result.vm_armse),
        figure(result.va_interval, decimals, result.va_armse),
        _number(result.iterations, 1),
        f"{result.seconds_per_step * 1e6:,.1f}",
        str(result.unconverged),
        str(result.diverged),
        *(figure(None if result.filter == baseline else each, decimals) for each in differences),
        figure(result.anees_interval, 2, result.anees),
        *(_number(share, 3) for share in (result.vm_coverage, result.va_coverage)),
    ]
    label = result.filter + " †" * (result.diverged > 0)
    names = *ERRORS, *COST, *_DIFFERENCES, *_CONSISTENCY
    return label, result.sweep, dict(zip(names, cells, strict=True))


def _yardstick_rows(simulation: Simulation, decimals: int) -> Iterator[Row]:
    """A row for each scenario of the sweep, or a single one if they all agree."""
    for name, title in YARDSTICKS.items():
        rows = []
        for result, *_ in _by_scenario(simulation):
            found = getattr(result, name)
            figures = (found.vm_armse, found.va_armse) if found else ()
            cells = [_number(each, decimals) for each in figures] or ["not known"] * 2
            rows.append((title, _scenario_point(result), dict(zip(ERRORS, cells, strict=True))))
        is_one = all(cells == rows[0][2] for *_, cells in rows)
        yield from [(title, {}, rows[0][2])] if is_one else rows


def _notes(simulation: Simulation) -> Iterator[str]:
    results = simulation.results
    if _DIFFERENCES[0] in further_columns(simulation):
        yield f"Δ is a filter's ARMSE less that of {simulation.baseline}, on the runs both finish."
    if simulation.states and any(result.anees is not None for result in results):
        low, high = nees_band(simulation.runs, simulation.states)
        yield f"A consistent filter has an ANEES of 1, and {low:.2f} to {high:.2f} at one step."
    if any(result.diverged for result in results):
        yield "† Its figures leave out the runs on which it diverged, which may be the hard ones."
    if budget := simulation.tuning:
        spent = ", ".join(f"{key} {count}" for key, count in budget.items())
        yield f"Filters were tuned at each point on other noise, with one budget: {spent}."
    for twin in simulation.reference:
        name, difference = labelled(twin.filter, twin.sweep), twin.max_abs_difference
        yield (
            f"{name} differs from the NumPy reference by at most {difference:.1e}, and is "
            f"{twin.speed_ratio:,.1f} times as fast."
            if math.isfinite(difference)
            else f"{name} cannot be compared with the NumPy reference, since one of them diverged."
        )
    yield from _beaten_by_the_solved_case(simulation)
    if any(result.is_untuned_namesake for result in results):
        yield _UNTUNED


def _beaten_by_the_solved_case(simulation: Simulation) -> Iterator[str]:
    """It names the sweep's points, unless that is so at all of them."""
    groups = _by_scenario(simulation)
    measures: dict[str, list[str]] = {}
    for measure, title in _MEASURES.items():
        key = f"{measure}_armse"
        points = [
            labelled("", _scenario_point(group[0])).strip()
            for group in groups
            if not any(getattr(each, key) <= getattr(each.solved_case, key) for each in group)
        ]
        if points:
            where = "" if len(points) == len(groups) else f" at {listed(points, 4)}"
            measures.setdefault(where, []).append(title)
    for where, titles in measures.items():
        beaten = " and ".join(titles)
        yield f"Always answering the solved case beats every filter in {beaten}{where}."


def _by_scenario(simulation: Simulation) -> list[list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in simulation.results:
        groups.setdefault(repr(_scenario_point(result)), []).append(result)
    return list(groups.values())


def _scenario_point(result: Result) -> dict[str, object]:
    return {key: value for key, value in result.sweep.items() if is_path(key)}


def _decimals(simulation: Simulation) -> int:
    """Six, or enough for three digits of the least error."""
    errors = [each for r in simulation.results for each in (r.vm_armse, r.va_armse) if each > 1e-12]
    return max(6, 2 - math.floor(math.log10(min([1, *errors]))))


def _number(value: float | None, decimals: int) -> str:
    if value is None or math.isnan(value):
        return _NONE
    return f"{value:.2e}" if abs(value) >= 1e4 else f"{value:.{decimals}f}"
