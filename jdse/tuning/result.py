"""What a search achieved: each key's effect, and a paired score on runs that it never saw.

`Tuning` holds both, and is what a job returns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jdse.filters.settings import Settings
from jdse.io.params import FORMAT
from jdse.simulation.scores import Tally, jackknife_margin
from jdse.tuning.budget import Budget
from jdse.tuning.objective import Objective, fresh_runs
from jdse.tuning.space import Bounds, Points, Space

# A key has no effect if neither of its bounds changes the fitness by this share.
LEAST_EFFECT = 1e-3
Verdict = Literal["better", "unclear", "worse"]


class Figure(NamedTuple):
    """A value, and half the width of its 95 % interval."""

    value: float
    margin: float


class FreshScore(NamedTuple):
    """Each measure, and their mean as `fitness`. Diverged runs are counted and left out."""

    figures: dict[str, Figure]
    diverged: int


class PairedScore(NamedTuple):
    """`change` is the tuned figure over the starting one, less 1, with a paired interval."""

    start: FreshScore
    tuned: FreshScore
    change: dict[str, Figure]

    @property
    def verdict(self) -> Verdict:
        if self.tuned.diverged != self.start.diverged:
            return "better" if self.tuned.diverged < self.start.diverged else "worse"
        value, margin = self.change["fitness"]
        return "better" if value + margin < 0 else "unclear" if value <= 0 else "worse"


def effects(objective: Objective, space: Space, values: Points) -> Points:
    """The largest relative change of the fitness when one key alone is moved to either bound."""
    alone = np.eye(len(space.keys), dtype=bool)
    probes = [np.where(alone, end, values) for end in (space.low, space.high)]
    fitness = objective.fitness(np.vstack([values, *probes]))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.abs(fitness[1:] / fitness[0] - 1).reshape(2, -1).max(axis=0)


def compare(
    objective: Objective, start: Points, tuned: Points, runs: int, on_runs: Callable[[int], None]
) -> PairedScore:
    tallies = Tally(objective.trials.rows), Tally(objective.trials.rows)
    for done in range(0, runs, objective.tasks_per_call):
        on_runs(done)
        numbers = fresh_runs(runs)[done : done + objective.tasks_per_call]
        both = objective.errors(np.stack([start, tuned]), numbers)
        uncounted = np.zeros(len(numbers))
        for tally, errors in zip(tallies, both, strict=True):
            tally.add(errors, iterations=uncounted, unconverged=uncounted, seconds=0)
    on_runs(runs)

    measures = objective.trials.measures
    before, after = (_with_each_group_left_out(tally, len(measures)) for tally in tallies)
    return PairedScore(
        FreshScore(_figures(before, measures), tallies[0].diverged),
        FreshScore(_figures(after, measures), tallies[1].diverged),
        _figures(after / before - 1, measures),
    )


def _with_each_group_left_out(tally: Tally, measures: int) -> np.ndarray:
    """The measures and their mean: over all runs in the first row, then without each group."""
    # A tally has two columns, and a single measure fills both.
    rows = np.vstack([tally.armse(), tally.leaving_out_each_group()])[:, :measures]
    return np.c_[rows, rows.mean(axis=1)]


def _figures(rows: np.ndarray, measures: tuple[str, ...]) -> dict[str, Figure]:
    figures = map(Figure, rows[0].tolist(), jackknife_margin(rows[1:]).tolist())
    return dict(zip((*measures, "fitness"), figures, strict=True))


@dataclass(frozen=True)
class Tuning:
    """A filter's tuned settings, and how far they can be trusted.

    Attributes:
        source: The network, the scenario or recording, the seed and the precision.
        start: The settings that the search began from, and is scored against.
        found: The search's choice for each searched key.
        effects: The largest relative change of the fitness when a key is moved to a bound.
        history: The best fitness on the search's own runs, after each iteration.
        score: `found` against `start`, on runs that the search never saw.
    """

    filter: str
    source: dict[str, Any]
    budget: Budget
    bounds: Bounds
    start: Settings
    found: dict[str, float]
    effects: dict[str, float]
    history: list[float]
    score: PairedScore

    @property
    def params(self) -> Settings:
        """The settings to use: the tuned ones, unless they did worse on the fresh runs."""
        return self.start | ({} if self.score.verdict == "worse" else self.found)

    @property
    def no_effect(self) -> list[str]:
        return [key for key, effect in self.effects.items() if effect < LEAST_EFFECT]

    def as_dict(self) -> dict[str, Any]:
        """The content of PARAMS.json, which `params=` also accepts as it is."""
        search = {"bounds": self.bounds, "start": self.start, "found": self.found}
        return {
            "format": FORMAT,
            "filter": self.filter,
            "params": self.params,
            "score": {
                "verdict": self.score.verdict,
                "start": _score_as_dict(self.score.start),
                "tuned": _score_as_dict(self.score.tuned),
                "change": _figures_as_dict(self.score.change),
            },
            "no_effect": self.no_effect,
            "effects": self.effects,
            "tuning": self.source | self.budget._asdict() | search | {"history": self.history},
        }


def _score_as_dict(score: FreshScore) -> dict[str, Any]:
    return _figures_as_dict(score.figures) | {"diverged": score.diverged}


def _figures_as_dict(figures: dict[str, Figure]) -> dict[str, Any]:
    return {
        name: {"value": value, "interval": [value - margin, value + margin]}
        for name, (value, margin) in figures.items()
    }
