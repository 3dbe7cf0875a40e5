"""What the paper says of the filters' errors (Sections V-B and V-D)."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from jdse.paper import printed
from jdse.paper.printed import PROPOSED
from jdse.paper.results import ADAPTIVE, BY_KERNELS, Errors, Measure, Reproduction
from jdse.paper.verdicts import BEYOND, Claim, Interval, weakest

# The paper gives no figure for a difference that is "not significant".
_SLIGHT = 5.0
_SOURCES = {1: "Figs. 3–4", 2: "Figs. 5–6", 3: "Figs. 7–8"}
_MEASURES: dict[Measure, str] = {"vm": "|V|", "va": "angle", "mean": "mean"}


def scenario_claims(results: Reproduction) -> Iterator[Claim]:
    baselines = [name for name in printed.FILTERS if name != PROPOSED]
    for scenario, source in _SOURCES.items():
        ranking = partial(_ranking, results, source, scenario)
        yield ranking(f"{PROPOSED} has the lowest |V| error", [PROPOSED], baselines, "vm")
        yield ranking(f"{PROPOSED} has the lowest angle error", [PROPOSED], baselines, "va")
        yield ranking("at Table II's widths, Cauchy beats Gaussian", ["ckmc-ukf"], ["mcc-ukf"])
        if scenario == 3:
            words = "each correntropy filter beats ekf, ukf and bwb-ukf"
            yield ranking(words, printed.CORRENTROPY, printed.QUADRATIC)
        yield from _printed_gains(results, scenario)
        words = f"{ADAPTIVE} beats all seven"
        yield _ranking(results, BEYOND, scenario, words, [ADAPTIVE], printed.FILTERS)
    yield _growing_advantage(results)


def table_iii_claims(results: Reproduction) -> Iterator[Claim]:
    table = printed.ANGLE_ARMSE
    for grid, figure in table[PROPOSED].items():
        ours = None
        if errors := results.errors.get((grid, 1, PROPOSED)):
            ours = Interval.of_resampled(_if_whole(errors.resampled("va"), errors))
        words = f"Scenario 1, {grid}: {PROPOSED} reaches the printed angle error"
        yield Claim("Table III", words, "angle ARMSE", "rad", figure, ours, "", -np.inf, figure)
    for words, better, worse in [
        ("mcc-ukf beats ukf", "mcc-ukf", "ukf"),
        ("mixing two kernels beats one, at Table II's widths", "ckmmc-ukf", "ckmc-ukf"),
        ("tuning improves ukf", "bwb-ukf", "ukf"),
        ("tuning improves ckmmc-ukf", PROPOSED, "ckmmc-ukf"),
    ]:
        least = min(1 - table[better][grid] / table[worse][grid] for grid in results.budget.grids)
        claim = _ranking(results, "Table III", 1, words, [better], [worse], "va")
        yield claim._replace(paper=100 * least)


def kernel_claims(results: Reproduction) -> Iterator[Claim]:
    (one, two, *more), grids = BY_KERNELS.values(), results.budget.kernel_grids
    words = "two, three and four kernels each beat one, all tuned"
    yield _ranking(results, "Figs. 9–10", 1, words, [two, *more], [one], grids=grids)
    for grid, count in product(grids, (3, 4)):
        words = f"Scenario 1, {grid}: {count} kernels are within {_SLIGHT:g} % of two"
        ours = Interval.of_resampled(_gain(results, grid, 1, BY_KERNELS[count], two))
        yield Claim(
            "Figs. 9–10", words, "gain in mean ARMSE", "%", None, ours, "", -_SLIGHT, _SLIGHT
        )


def _ranking(
    results: Reproduction,
    source: str,
    scenario: int,
    words: str,
    better: Sequence[str],
    worse: Sequence[str],
    measure: Measure = "mean",
    grids: Sequence[str] = (),
) -> Claim:
    """That each of `better` beats each of `worse`, on every grid."""
    gains = {
        f"{one} over {other}, {grid}": _gain(results, grid, scenario, one, other, measure)
        for grid, one, other in product(grids or results.budget.grids, better, worse)
    }
    ours, case = weakest({case: Interval.of_resampled(rows) for case, rows in gains.items()})
    quantity = f"least gain in {_MEASURES[measure]} ARMSE"
    return Claim(source, f"Scenario {scenario}: {words}", quantity, "%", None, ours, case)


def _printed_gains(results: Reproduction, scenario: int) -> Iterator[Claim]:
    grid, shares = printed.GAINS[scenario]
    for baseline, share in shares.items():
        figure, ours = 100 * share, None
        if grid in results.budget.grids:
            ours = Interval.of_resampled(_gain(results, grid, scenario, PROPOSED, baseline))
        words = (
            f"Scenario {scenario}, {grid}: {PROPOSED} beats {baseline} by {figure:.1f} % or more"
        )
        yield Claim("Section V-B", words, "gain in mean ARMSE", "%", figure, ours, above=figure)


def _growing_advantage(results: Reproduction) -> Claim:
    ends, ours = (printed.GRIDS[0], printed.GRIDS[-1]), None
    if set(ends) <= set(results.budget.grids):
        small, large = (_gain(results, grid, 3, "ckmc-ukf", "mcc-ukf") for grid in ends)
        ours = Interval.of_resampled(large - small)
    words = "Scenario 3: the Cauchy kernel's gain over the Gaussian grows with the grid"
    return Claim("Section V-B", words, f"gain on {ends[1]} less that on {ends[0]}", "%", None, ours)


def _gain(
    results: Reproduction, grid: str, scenario: int, of: str, over: str, measure: Measure = "mean"
) -> np.ndarray:
    """By how many per cent one filter's ARMSE is below another's, resampled in pairs."""
    one, other = results.errors[grid, scenario, of], results.errors[grid, scenario, over]
    return _if_whole(100 * (1 - one.resampled(measure) / other.resampled(measure)), one, other)


def _if_whole(rows: np.ndarray, *sources: Errors) -> np.ndarray:
    """An ARMSE without its diverged runs flatters a filter, so it is given no interval."""
    whole = not any(errors.diverged for errors in sources)
    return rows if whole else np.r_[rows[0], np.full(len(rows) - 1, np.nan)]
