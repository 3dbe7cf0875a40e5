"""What the paper says of the filters' cost (Section V-C).

A step is timed once in each scenario, so the range of the three stands in for an interval.
"""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jdse.paper import printed
from jdse.paper.printed import PROPOSED
from jdse.paper.results import Reproduction
from jdse.paper.verdicts import Claim, Interval, weakest

Seconds = Mapping[str, Mapping[str, float]]
"""The time of a step, by filter and grid."""

# Orders that differ are whole numbers apart, so half of that tells them from equal ones.
_SAME_ORDER = 0.5


def step_seconds(results: Reproduction, scenario: int = 1) -> Seconds:
    seconds: dict[str, dict[str, float]] = {}
    for (grid, number, name), errors in results.errors.items():
        if number == scenario:
            seconds.setdefault(name, {})[grid] = errors.seconds_per_step
    return seconds


def growth(seconds: Mapping[str, float]) -> float:
    """The power of the number of states that best fits a step's time. NaN for a single grid."""
    if len(seconds) < 2:
        return math.nan
    states = [printed.STATES[grid] for grid in seconds]
    return float(np.polyfit(np.log(states), np.log(list(seconds.values())), 1)[0])


def cost_claims(results: Reproduction) -> Iterator[Claim]:
    baselines = [name for name in printed.STEP_SECONDS if name != PROPOSED]
    yield _slower(results, "A step of ckmmc-ukf takes longer than one of ukf", "ckmmc-ukf", ["ukf"])
    yield _slower(
        results, f"{PROPOSED} has the longest step (timed without tuning)", PROPOSED, baselines
    )

    def order(seconds: Seconds) -> float:
        return growth(seconds["ckmmc-ukf"])

    def excess(seconds: Seconds) -> float:
        return order(seconds) - growth(seconds["ckmc-ukf"])

    for words, quantity, of, above, below in [
        ("is at most cubic", "power of n", order, -math.inf, printed.ORDER + _SAME_ORDER),
        ("grows like ckmc-ukf's", "difference of the powers", excess, -_SAME_ORDER, _SAME_ORDER),
    ]:
        ours = _over_scenarios(results, of) if len(results.budget.grids) > 1 else None
        statement, paper = f"The cost of ckmmc-ukf {words}", of(printed.STEP_SECONDS)
        yield Claim("Table V", statement, quantity, "", paper, ours, "", above, below)


def _slower(results: Reproduction, words: str, name: str, baselines: list[str]) -> Claim:
    def ratio(baseline: str, grid: str) -> Callable[[Seconds], float]:
        return lambda seconds: seconds[name][grid] / seconds[baseline][grid]

    ratios = {
        f"{name} over {baseline}, {grid}": ratio(baseline, grid)
        for grid in results.budget.grids
        for baseline in baselines
    }
    ours, case = weakest({case: _over_scenarios(results, of) for case, of in ratios.items()})
    paper = min(of(printed.STEP_SECONDS) for of in ratios.values())
    return Claim("Table IV", words, "least ratio of step times", "", paper, ours, case, above=1)


def _over_scenarios(results: Reproduction, of: Callable[[Seconds], float]) -> Interval:
    return Interval.of_range([of(step_seconds(results, number)) for number in printed.SCENARIOS])
