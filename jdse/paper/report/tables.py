"""The report's tables, with their numbers put into words."""

import math
from collections.abc import Iterable, Sequence

from jdse.paper import printed
from jdse.paper.cost_claims import growth, step_seconds
from jdse.paper.report.document import Strong, Table
from jdse.paper.results import COMPARED, Errors, Measure, Reproduction
from jdse.paper.verdicts import Claim, Interval

_NONE = "–"
_STYLES = {"%": ".1f", "rad": ".6f", "": ".2f"}
_COLUMNS: dict[Measure, str] = {"vm": "|V|, p.u.", "va": "angle, rad"}


def verdict_table(claims: Iterable[Claim]) -> Table:
    rows: list[list[str | Strong]] = [
        [
            claim.source,
            claim.statement,
            Strong(claim.verdict),
            _number(claim.paper, claim.unit),
            _interval(claim.ours, claim.unit),
            f"{claim.quantity} ({claim.case})" if claim.case else claim.quantity,
        ]
        for claim in claims
    ]
    return Table(
        ["where", "claim", "verdict", "paper", "ours [interval]", "what is measured"], rows
    )


def rank_table(results: Reproduction) -> Table:
    ranks = results.optimizers.ranks
    rows = [[form, *(f"{rank:.2f}" for rank in row)] for form, row in ranks.iterrows()]
    return Table(["mean rank, 1 is best", *ranks.columns], rows)


def armse_table(
    results: Reproduction, scenario: int, names: Iterable[str], grids: Sequence[str]
) -> Table:
    columns = [(grid, measure) for measure in _COLUMNS for grid in grids]
    rows = [
        [name, *(_armse(results.errors[grid, scenario, name], kind) for grid, kind in columns)]
        for name in names
    ]
    return Table(["ARMSE", *(f"{grid} {_COLUMNS[kind]}" for grid, kind in columns)], rows)


def table_iii(results: Reproduction) -> Table:
    def cells(name: str, grid: str) -> list[str]:
        paper = printed.ANGLE_ARMSE.get(name, {}).get(grid)
        return [f"{paper:.6f}" if paper else _NONE, _armse(results.errors[grid, 1, name], "va")]

    grids = results.budget.grids
    rows = [[name, *(cell for grid in grids for cell in cells(name, grid))] for name in COMPARED]
    return Table(["angle ARMSE, rad", *_paper_and_ours(grids)], rows)


def table_iv(results: Reproduction) -> Table:
    def cells(name: str, grid: str) -> list[str]:
        times = (each.get(name, {}).get(grid) for each in (printed.STEP_SECONDS, seconds))
        return [f"{time * 1e6:,.0f}" if time else _NONE for time in times]

    grids, seconds = results.budget.grids, step_seconds(results)
    rows = [[name, *(cell for grid in grids for cell in cells(name, grid))] for name in COMPARED]
    return Table(["µs a step", *_paper_and_ours(grids)], rows)


def operations_table() -> Table:
    rows = [[str(equation), *counts] for equation, counts in printed.OPERATIONS.items()]
    return Table(["equation", "multiplications and additions", "costlier operations"], rows)


def growth_table(results: Reproduction) -> Table:
    both = printed.STEP_SECONDS, step_seconds(results)
    rows = [[name, *(_number(growth(each.get(name, {}))) for each in both)] for name in COMPARED]
    return Table(["power of n", "fitted to the paper's Table IV", "ours"], rows)


def tune_table(results: Reproduction) -> Table:
    rows = [
        [
            grid,
            name,
            ", ".join(f"{key} {tune['params'][key]:.4g}" for key in tune["tuning"]["found"]),
            "{population} × {iterations} × {runs}".format(**tune["tuning"]),
            tune["score"]["verdict"],
        ]
        for (grid, name), tune in results.tunes.items()
    ]
    spent = "candidates × iterations × runs"
    return Table(["grid", "filter", "settings used", spent, "against its start"], rows)


def _paper_and_ours(grids: Sequence[str]) -> list[str]:
    return [f"{grid}, {whose}" for grid in grids for whose in ("paper", "ours")]


def _armse(errors: Errors, measure: Measure) -> str:
    value, _, high = Interval.of_resampled(errors.resampled(measure))
    text = f"{value:.5f} ± {high - value:.5f}" if math.isfinite(high) else _NONE
    return f"{text} ({errors.diverged} diverged)" if errors.diverged else text


def _number(value: float | None, unit: str = "") -> str:
    if value is None or math.isnan(value):
        return _NONE
    return f"{value:{_STYLES[unit]}}\N{NO-BREAK SPACE}{unit}".strip()


def _interval(ours: Interval | None, unit: str) -> str:
    if ours is None:
        return _NONE
    low, high = (format(end, _STYLES[unit]) for end in (ours.low, ours.high))
    return f"{_number(ours.value, unit)} [{low},\N{NO-BREAK SPACE}{high}]"
