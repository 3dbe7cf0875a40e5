"""What the report says and in what order: its sections first, and then their tables."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from jdse.paper import printed
from jdse.paper.claims import BEYOND, Claim, Interval, assess, growth, step_seconds
from jdse.paper.document import Block, Heading, Picture, Strong, TableBlock
from jdse.paper.experiments import OPTIMIZER_POPULATION, START_VARIANCE, WELL_TOLD
from jdse.paper.results import BY_KERNELS, COMPARED, FULL, Errors, Measure, Reproduction

TITLE = "Reproducing the BWB-CKMMC-UKF paper"

_WELL_TOLD_IN_WORDS = (
    f"ukf with r = {WELL_TOLD['r']:g}, q = {WELL_TOLD['q']:g} and a random-walk forecast"
)
_CAUTION_CASES = {
    "solved_case": ("scenario 1", "always the solved case"),
    "pcrlb": ("scenario 1", "the posterior Cramér–Rao bound, from a filter's start"),
    printed.PROPOSED: ("scenario 1", printed.PROPOSED),
    "bwb-ukf": ("scenario 1", "bwb-ukf"),
    "well-told": ("scenario 1", _WELL_TOLD_IN_WORDS),
    "holt": ("a true random walk", "ukf with Holt's forecast"),
    "walk": ("a true random walk", "ukf with a random-walk forecast"),
}
_CAUTION_COLUMNS = {
    "vm_armse": ("|V| ARMSE, p.u.", ".6f"),
    "va_armse": ("angle ARMSE, rad", ".6f"),
    "anees": ("ANEES", ".2f"),
    "va_coverage": ("angle coverage", ".2f"),
}

_NONE = "–"
_STYLES = {"%": ".1f", "rad": ".6f", "": ".2f"}
_COLUMNS: dict[Measure, str] = {"vm": "|V|, p.u.", "va": "angle, rad"}


def report(results: Reproduction) -> Iterator[Block]:
    claims = assess(results)
    yield Heading(TITLE, 1)
    yield f"The experiments of {printed.TITLE}, run by jdse reproduce. {summary(claims)}"
    yield from _setup(results)
    yield from _verdicts(claims)
    yield from _cautions(results.cautions, results.budget.grids[0])
    yield from _accuracy(results)
    yield from _cost(results)
    yield Heading("Figs. 9–10: the number of kernels")
    yield "The rows have one to four kernels, in equal shares. Each has its own tuned widths."
    yield Picture("figures/kernels.png", "Errors with one to four kernels")
    yield _armse_table(results, 1, BY_KERNELS.values(), results.budget.kernel_grids)
    yield Heading("Tuned settings")
    yield "A tune that does worse than its start on fresh runs leaves the starting values in use."
    yield _tune_table(results)


def summary(claims: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims if claim.source != BEYOND)
    tally = ", ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())
    return f"Verdicts on the paper's {counts.total()} claims: {tally}."


def budget_in_words(results: Reproduction) -> str:
    budget = results.budget
    words = f"{budget.runs} runs of {budget.steps} steps on {', '.join(budget.grids)}"
    if budget.runs < FULL.runs or budget.steps < FULL.steps:
        return f"{words}. This is less than the paper's {FULL.runs} runs of {FULL.steps} steps"
    return words


def _setup(results: Reproduction) -> Iterator[Block]:
    budget = results.budget
    tunes = (
        "By bwb, once for each grid, on scenario 1 with noise of their own; scenarios 2 and 3 "
        "reuse them. The last table gives each tune's budget. Other filters keep their defaults"
    )
    search = f"{OPTIMIZER_POPULATION} agents and {budget.optimizer_iterations} iterations"
    rows = [
        ("simulations", budget_in_words(results)),
        ("start", f"Drawn around the true state, with variance {START_VARIANCE:g}"),
        ("tunes", tunes),
        ("optimisers", f"{budget.optimizer_seeds} seeds, with {search}"),
        *(("machine", machine) for machine in results.machines),
    ]
    yield Heading("Budget and machine")
    yield TableBlock(("part", "what was used"), rows)


def _verdicts(claims: Sequence[Claim]) -> Iterator[Block]:
    yield Heading("Verdicts")
    yield (
        "A claim holds if our whole interval agrees with it, does not hold if none of the interval "
        "does, and is unclear otherwise. A claim about several grids or baselines is judged by its "
        "weakest case. The paper leaves parts of its setup open, so a verdict is on the paper as "
        "jdse reads it."
    )
    yield (
        "A gain is the share by which one filter's ARMSE lies below another's on the same noise. "
        "Where the paper does not say which error it means, the mean of the |V| and angle ARMSE is "
        "used. Intervals are at 95 %, over runs or seeds; they leave out the luck of the tune, and "
        "are unbounded where a run diverged. For times, the interval is the range of the three "
        "scenarios, and powers of n count as equal within 0.5."
    )
    yield _verdict_table(claim for claim in claims if claim.source != BEYOND)
    yield Heading("Beyond the paper", 3)
    yield _verdict_table(claim for claim in claims if claim.source == BEYOND)


def _accuracy(results: Reproduction) -> Iterator[Block]:
    yield Heading("Fig. 2: the optimisers")
    yield (
        "bwb-printed is the paper's Algorithm 2, and bwb is jdse's repair of it. Most of the plain "
        "functions have their optimum at the origin or on the diagonal; the moved ones do not. "
        "F8 and F15 have no moved form."
    )
    yield _rank_table(results)
    for form in ("plain", "moved"):
        yield Picture(f"figures/optimizers_{form}.png", f"The optimisers on the {form} functions")
    for scenario, about in printed.SCENARIOS.items():
        yield Heading(f"Figs. {2 * scenario + 1}–{2 * scenario + 2}: scenario {scenario}, {about}")
        yield Picture(f"figures/scenario{scenario}.png", f"Errors by step in scenario {scenario}")
        yield _armse_table(results, scenario, COMPARED, results.budget.grids)
    yield Heading("Table III: the angle error in scenario 1")
    yield _table_iii(results)


def _cost(results: Reproduction) -> Iterator[Block]:
    yield Heading("Table IV: the time of a step")
    yield (
        "Ours is the time of scenario 1's simulation over its runs and steps, with the runs shared "
        "among the cores, and without compiling or tuning. The paper counts tuning in its bwb rows "
        "and used another machine, so compare ratios, not times."
    )
    yield _table_iv(results)
    yield Heading("Table V: how the cost grows")
    yield (
        "The paper's counts for ckmmc-ukf, with n states and m readings. On these grids m is about "
        f"3n, so the whole is of order {printed.ORDER} in n."
    )
    yield _operations_table()
    yield "Measured growth is the slope of the step's time against n, both on log scales."
    yield _growth_table(results)
    yield Picture("figures/cost.png", "The time of a step against the number of states")


def _cautions(figures: pd.DataFrame, grid: str) -> Iterator[Block]:
    angle, holt = figures["va_armse"].map("{:.5f}".format), figures.loc["holt"]
    yield Heading(f"What the scenarios hide, on {grid}")
    yield (
        "In scenario 1 the truth hardly moves. Always answering the solved case has an angle ARMSE "
        f"of {angle['solved_case']}, and {printed.PROPOSED} {angle[printed.PROPOSED]}."
    )
    yield (
        "bwb-ukf is a weak rival, since it tunes only alpha and beta, which do next to nothing. It "
        f"has {angle['bwb-ukf']}, and a plain {_WELL_TOLD_IN_WORDS} has {angle['well-told']}."
    )
    yield (
        "Holt's forecast is overconfident. On a true random walk, with Q and R exactly right, it "
        f"gives ukf an ANEES of {holt['anees']:.1f}, which should be 1, and its 95 % intervals "
        f"hold {holt['va_coverage']:.2f} of the angles' errors."
    )
    rows = [
        [
            *words,
            *(
                _caution_cell(figures.at[case, key], style)
                for key, (_, style) in _CAUTION_COLUMNS.items()
            ),
        ]
        for case, words in _CAUTION_CASES.items()
    ]
    yield TableBlock(
        ["truth", "estimate", *(title for title, _ in _CAUTION_COLUMNS.values())], rows
    )


def _caution_cell(value: float, style: str) -> str:
    return _NONE if math.isnan(value) else format(value, style)


def _verdict_table(claims: Iterable[Claim]) -> TableBlock:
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
    return TableBlock(
        ["where", "claim", "verdict", "paper", "ours [interval]", "what is measured"], rows
    )


def _rank_table(results: Reproduction) -> TableBlock:
    ranks = results.optimizers.ranks
    rows = [[form, *(f"{rank:.2f}" for rank in row)] for form, row in ranks.iterrows()]
    return TableBlock(["mean rank, 1 is best", *ranks.columns], rows)


def _armse_table(
    results: Reproduction, scenario: int, names: Iterable[str], grids: Sequence[str]
) -> TableBlock:
    columns = [(grid, measure) for measure in _COLUMNS for grid in grids]
    rows = [
        [name, *(_armse(results.errors[grid, scenario, name], kind) for grid, kind in columns)]
        for name in names
    ]
    return TableBlock(["ARMSE", *(f"{grid} {_COLUMNS[kind]}" for grid, kind in columns)], rows)


def _table_iii(results: Reproduction) -> TableBlock:
    def cells(name: str, grid: str) -> list[str]:
        paper = printed.ANGLE_ARMSE.get(name, {}).get(grid)
        return [f"{paper:.6f}" if paper else _NONE, _armse(results.errors[grid, 1, name], "va")]

    grids = results.budget.grids
    rows = [[name, *(cell for grid in grids for cell in cells(name, grid))] for name in COMPARED]
    return TableBlock(["angle ARMSE, rad", *_paper_and_ours(grids)], rows)


def _table_iv(results: Reproduction) -> TableBlock:
    def cells(name: str, grid: str) -> list[str]:
        times = (each.get(name, {}).get(grid) for each in (printed.STEP_SECONDS, seconds))
        return [f"{time * 1e6:,.0f}" if time else _NONE for time in times]

    grids, seconds = results.budget.grids, step_seconds(results)
    rows = [[name, *(cell for grid in grids for cell in cells(name, grid))] for name in COMPARED]
    return TableBlock(["µs a step", *_paper_and_ours(grids)], rows)


def _operations_table() -> TableBlock:
    rows = [[str(equation), *counts] for equation, counts in printed.OPERATIONS.items()]
    return TableBlock(["equation", "multiplications and additions", "costlier operations"], rows)


def _growth_table(results: Reproduction) -> TableBlock:
    both = printed.STEP_SECONDS, step_seconds(results)
    rows = [[name, *(_number(growth(each.get(name, {}))) for each in both)] for name in COMPARED]
    return TableBlock(["power of n", "fitted to the paper's Table IV", "ours"], rows)


def _tune_table(results: Reproduction) -> TableBlock:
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
    return TableBlock(["grid", "filter", "settings used", spent, "against its start"], rows)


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
