"""A tuning job's stages in order: search, polish, validation, each key's effect, and the score."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdse.errors import DivergenceError
from jdse.filters.settings import Settings
from jdse.runtime.devices import Machine
from jdse.runtime.progress import Progress
from jdse.tuning.budget import ADAM, Budget
from jdse.tuning.checkpoint.journal import Journal
from jdse.tuning.objective import FitnessTrials, Objective
from jdse.tuning.result import LEAST_EFFECT, Tuning, compare, effects
from jdse.tuning.searches import (
    LEARNING_RATE,
    POLISH_RATE,
    WIDENINGS,
    Found,
    adam_descent,
    population_search,
    validate_widths,
)
from jdse.tuning.space import Bounds, Points, Space

# Roughly what each key's derivative adds to the cost of a run. It only tells the time left.
_RUNS_PER_DERIVATIVE = 4


class _SearchHistory:
    """Work is counted in runs, so that cheap and costly stages share one bar."""

    def __init__(self, budget: Budget, keys: int, resumed_at: int, progress: Progress) -> None:
        self.best = Found(np.inf, np.empty(0))
        self.best_fitness: list[float] = []
        self._budget, self._resumed_at, self._progress = budget, resumed_at, progress

        descent = budget.runs * (1 + _RUNS_PER_DERIVATIVE * keys)
        search = descent if budget.optimizer == ADAM else budget.population * budget.runs
        self._spent = np.cumsum([0] + [search] * budget.iterations + [descent] * budget.polish)
        checks = len(WIDENINGS) * budget.playoff_runs + (2 * keys + 1) * budget.runs
        self._total = int(self._spent[-1]) + checks + 2 * budget.fresh_runs

    def follow(self, search: Iterator[Found]) -> None:
        self._report_search()
        for found in search:
            self.best = min(self.best, found, key=lambda each: each.fitness)
            self.best_fitness.append(self.best.fitness)
            self._report_search()

    def report_scoring(self, runs_done: int) -> None:
        left = 2 * (self._budget.fresh_runs - runs_done)
        self._progress(self._total - left, self._total, "scoring on fresh runs")

    def _report_search(self) -> None:
        done, planned = len(self.best_fitness), len(self._spent) - 1
        # Iterations that are played back take no time, and would spoil the guess at what is left.
        if done >= self._resumed_at:
            stage = "resumed at iteration" if done == self._resumed_at > 0 else "iteration"
            best = f", best {self.best.fitness:.6g}" if done else ""
            self._progress(
                int(self._spent[done]), self._total, f"{stage} {done} of {planned}{best}"
            )


@dataclass(frozen=True)
class Job:
    filter: str
    start: Settings
    bounds: Bounds
    budget: Budget
    trials: FitnessTrials
    source: dict[str, Any]
    objective: Callable[..., Objective] = Objective

    def identity(self) -> dict[str, Any]:
        """All that the result depends on but the files, which count by their content alone."""
        names = ("network", "scenario", "readings")
        job = {"filter": self.filter} | self.budget._asdict()
        job |= {key: value for key, value in self.source.items() if key not in names}
        # A user's setting may have the name of any of those.
        taken = {*job, "data", "jdse", "revision"}
        return (
            job
            | {f"setting {key}" if key in taken else key: each for key, each in self.start.items()}
            | {"searched keys": list(self.bounds)}
            | {f"bounds of {key}": ends for key, ends in self.bounds.items()}
        )

    def run(self, machine: Machine, journal: Journal, progress: Progress) -> Tuning:
        journal.begin(self.identity(), self.trials.inputs)
        budget, space = self.budget, Space.of(self.filter, self.bounds)
        objective = self.objective(self.trials, space.keys, budget.population, budget.runs, machine)
        start = np.array([self.start[key] for key in space.keys])
        history = _SearchHistory(budget, len(space.keys), journal.resumed_at, progress)

        winner = self._search(objective, space, start, journal, history)
        winner = validate_widths(objective, space, winner, budget.playoff_runs)
        effect = effects(objective, space, winner)
        # Where a key has no effect, the search's value for it is mere chance.
        found = np.where(effect < LEAST_EFFECT, space.clipped(start), winner)
        return Tuning(
            filter=self.filter,
            source=self.source,
            budget=budget,
            bounds=self.bounds,
            start=self.start,
            found=space.named(found),
            effects=space.named(effect),
            history=history.best_fitness,
            score=compare(objective, start, found, budget.fresh_runs, history.report_scoring),
        )

    def _search(
        self,
        objective: Objective,
        space: Space,
        start: Points,
        journal: Journal,
        history: _SearchHistory,
    ) -> Points:
        budget = self.budget
        if budget.optimizer == ADAM:
            history.follow(
                adam_descent(objective, space, start, budget.iterations, LEARNING_RATE, journal)
            )
        else:
            history.follow(
                population_search(objective, space, start, budget, self.source["seed"], journal)
            )
        if history.best.fitness == np.inf:
            journal.discard()
            raise DivergenceError(
                f"{self.filter} diverged with every candidate; try other bounds or settings"
            )
        if budget.polish:
            best = history.best.values
            history.follow(
                adam_descent(objective, space, best, budget.polish, POLISH_RATE, journal)
            )
        return history.best.values
