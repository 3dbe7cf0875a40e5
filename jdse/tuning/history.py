"""The best that a search has seen, and reports of how far the job has come."""

from collections.abc import Iterator

import numpy as np

from jdse.runtime.progress import Progress
from jdse.tuning.budget import ADAM, Budget
from jdse.tuning.searches import WIDENINGS, Found

# Roughly what each key's derivative adds to the cost of a run. It only tells the time left.
_RUNS_PER_DERIVATIVE = 4


class History:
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
