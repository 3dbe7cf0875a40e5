"""A tuning job's stages in order: search, polish, playoff, each key's effect, and the score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdse.errors import ComputationError
from jdse.filters.settings import Settings
from jdse.runtime.devices import Machine
from jdse.runtime.progress import Progress
from jdse.tuning.budget import ADAM, Budget
from jdse.tuning.journal import Journal
from jdse.tuning.judge import Judge
from jdse.tuning.record import Record
from jdse.tuning.result import Tuning
from jdse.tuning.scoring import LEAST_EFFECT, compare, effects
from jdse.tuning.searches import DESCENT_STRIDE, POLISH_STRIDE, descend, playoff, swarm
from jdse.tuning.space import Bounds, Points, Space
from jdse.tuning.trials import Trials


@dataclass(frozen=True)
class Job:
    filter: str
    start: Settings
    bounds: Bounds
    budget: Budget
    trials: Trials
    source: dict[str, Any]

    def identity(self) -> dict[str, Any]:
        """All that the result depends on but the files, which count by their content alone."""
        names = ("network", "scenario", "readings")
        return (
            {"filter": self.filter}
            | self.budget._asdict()
            | {key: value for key, value in self.source.items() if key not in names}
            | self.start
            | {"searched keys": list(self.bounds)}
            | {f"bounds of {key}": ends for key, ends in self.bounds.items()}
        )

    def run(self, machine: Machine, journal: Journal, progress: Progress) -> Tuning:
        journal.begin(self.identity(), self.trials.inputs)
        budget, space = self.budget, Space.of(self.bounds)
        judge = Judge(self.trials, space.keys, budget.population, budget.runs, machine)
        start = np.array([self.start[key] for key in space.keys])
        record = Record(budget, len(space.keys), journal.resumed_at, progress)

        winner = self._search(judge, space, start, journal, record)
        winner = playoff(judge, space, winner, budget.playoff_runs)
        effect = effects(judge, space, winner)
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
            history=record.history,
            score=compare(judge, start, found, budget.fresh_runs, record.report_scoring),
        )

    def _search(
        self, judge: Judge, space: Space, start: Points, journal: Journal, record: Record
    ) -> Points:
        budget = self.budget
        if budget.optimizer == ADAM:
            record.follow(descend(judge, space, start, budget.iterations, DESCENT_STRIDE, journal))
        else:
            record.follow(swarm(judge, space, start, budget, self.source["seed"], journal))
        if record.best.fitness == np.inf:
            journal.discard()
            raise ComputationError(
                f"{self.filter} diverged with every candidate; try other bounds or settings"
            )
        if budget.polish:
            best = record.best.values
            record.follow(descend(judge, space, best, budget.polish, POLISH_STRIDE, journal))
        return record.best.values
