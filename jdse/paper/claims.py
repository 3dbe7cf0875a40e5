"""The paper's claims, and the one rule by which an interval decides each.

They are of the optimisers (Fig. 2), the filters' errors (Sections V-B and V-D) and their cost
(Section V-C). A step is timed once in each scenario, so for a cost the range of the three stands in
for an interval.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jdse.paper import printed
from jdse.paper.optimizer_trials import ranks
from jdse.paper.printed import BASELINE_OPTIMIZERS, PROPOSED
from jdse.paper.results import ADAPTIVE, BY_KERNELS, Errors, Measure, Reproduction
from jdse.simulation.scores import jackknife_margin

Verdict = Literal["holds", "does not hold", "unclear", "not run"]
BEYOND = "beyond the paper"

# The paper gives no figure for a difference that is "not significant".
_SLIGHT = 5.0
_SOURCES = {1: "Figs. 3–4", 2: "Figs. 5–6", 3: "Figs. 7–8"}
_MEASURES: dict[Measure, str] = {"vm": "|V|", "va": "angle", "mean": "mean"}

Seconds = Mapping[str, Mapping[str, float]]
"""The time of a step, by filter and grid."""

# Orders that differ are whole numbers apart, so half of that tells them from equal ones.
_SAME_ORDER = 0.5


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def of_resampled(cls, rows: Float[np.ndarray, " 1+groups"]) -> "Interval":
        """At 95 %, from a statistic over all runs and then without each group."""
        return cls._around(float(rows[0]), float(jackknife_margin(rows[1:])))

    @classmethod
    def of_mean(cls, samples: Float[np.ndarray, " samples"]) -> "Interval":
        """At 95 %, by Student's t."""
        error = samples.std(ddof=1) / math.sqrt(len(samples))
        return cls._around(float(samples.mean()), float(stdtrit(len(samples) - 1, 0.975) * error))

    @classmethod
    def of_range(cls, samples: list[float]) -> "Interval":
        """The first sample, and the range of them all."""
        return cls(samples[0], min(samples), max(samples))

    @classmethod
    def _around(cls, value: float, margin: float) -> "Interval":
        if math.isnan(margin):
            return cls(value, -math.inf, math.inf)
        return cls(value, value - margin, value + margin)


def weakest(cases: Mapping[str, Interval]) -> tuple[Interval, str]:
    """The least of several quantities, which passes a bar only if all do, and whose it is."""
    values, lows, highs = np.array(list(cases.values())).T
    place = int(np.nan_to_num(values, nan=np.inf).argmin())
    return Interval(float(values[place]), float(lows.min()), float(highs.min())), list(cases)[place]


class Claim(NamedTuple):
    """A statement that a quantity lies between `above` and `below`.

    Attributes:
        source: Where the paper makes it, or `BEYOND` if it does not.
        paper: The paper's figure for the quantity, if it gives one.
        ours: None if the grids that it needs were left out.
        case: Which of several comparisons came out weakest.
    """

    source: str
    statement: str
    quantity: str
    unit: str
    paper: float | None
    ours: Interval | None
    case: str = ""
    above: float = 0.0
    below: float = math.inf

    @property
    def verdict(self) -> Verdict:
        if self.ours is None:
            return "not run"
        if self.above < self.ours.low and self.ours.high < self.below:
            return "holds"
        if self.ours.high <= self.above or self.below <= self.ours.low:
            return "does not hold"
        return "unclear"


def assess(results: Reproduction) -> list[Claim]:
    """The paper's claims, and then a few of the same kind that go beyond it."""
    kinds = (_optimizer_claims, _scenario_claims, _table_iii_claims, _cost_claims, _kernel_claims)
    claims = [claim for kind in kinds for claim in kind(results)]
    return sorted(claims, key=lambda claim: claim.source == BEYOND)


def _optimizer_claims(results: Reproduction) -> Iterator[Claim]:
    for name, form in product(("bwb-printed", "bwb"), ("plain", "moved")):
        finals = results.optimizers.finals.loc[[form], [name, *BASELINE_OPTIMIZERS]]
        by_seed = ranks(finals).groupby("seed").mean()
        leads = {
            f"{name} over {other}": Interval.of_mean((by_seed[other] - by_seed[name]).to_numpy())
            for other in BASELINE_OPTIMIZERS
        }
        source = "Fig. 2" if (name, form) == ("bwb-printed", "plain") else BEYOND
        words = f"{name} beats bwo, tsa and pso on the {form} test functions"
        yield Claim(source, words, "least lead in mean rank", "", None, *weakest(leads))


def _scenario_claims(results: Reproduction) -> Iterator[Claim]:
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


def _table_iii_claims(results: Reproduction) -> Iterator[Claim]:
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


def _kernel_claims(results: Reproduction) -> Iterator[Claim]:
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


def _cost_claims(results: Reproduction) -> Iterator[Claim]:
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
