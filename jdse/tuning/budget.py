"""How much work a tuning job spends. The defaults follow the grid's size, never the machine's."""

from typing import NamedTuple

from jdse import limits
from jdse.errors import InputError, unknown, warn
from jdse.optimize import OPTIMIZERS

ADAM = "adam"
PAPER_BUDGET = {"population": 30, "iterations": 500, "runs": 200}
_POPULATION, _ITERATIONS, _ADAM_ITERATIONS = 10, 10, 15
# A run on a larger grid costs far more, and also averages over more buses.
_RUNS_TIMES_STATES_SQUARED, _FEWEST_RUNS, _MOST_RUNS = 28_000, 4, 30
_VALIDATION_RUNS_PER_RUN, _FRESH_RUNS_PER_RUN = 5, 10
_FOLDS = 6


class Budget(NamedTuple):
    """`runs` and `fresh_runs` count folds when the job has a recording.

    `playoff_runs` validate the kernels' widths. Parameter files and checkpoints hold that name.
    """

    optimizer: str
    population: int
    iterations: int
    polish: int
    runs: int
    playoff_runs: int
    fresh_runs: int

    @classmethod
    def plan(
        cls, optimizer: str, states: int, of_recording: bool, **counts: int | None
    ) -> "Budget":
        """Check the counts that were given, and fill in those that are None."""
        if optimizer not in (*OPTIMIZERS, ADAM):
            raise unknown("optimizer", optimizer, (*OPTIMIZERS, ADAM))
        given = {key: count for key, count in counts.items() if count is not None}
        least = {"population": 2, "iterations": 1, "polish": 0, "runs": 1, "fresh_runs": 2}
        for key, count in given.items():
            limits.require_count(count, key.replace("_", " "), least[key], limits.RUNS)

        by_size = min(max(round(_RUNS_TIMES_STATES_SQUARED / states**2), _FEWEST_RUNS), _MOST_RUNS)
        runs = given.get("runs", _FOLDS if of_recording else by_size)
        usual = {
            "population": _POPULATION,
            "iterations": _ADAM_ITERATIONS if optimizer == ADAM else _ITERATIONS,
            "polish": 0,
            "runs": runs,
            "playoff_runs": 0 if of_recording else _VALIDATION_RUNS_PER_RUN * runs,
            "fresh_runs": _FOLDS if of_recording else min(_FRESH_RUNS_PER_RUN * runs, limits.RUNS),
        }
        if optimizer == ADAM:
            if given.get("polish"):
                raise InputError("a polish follows a population search; give adam more iterations")
            if "population" in given:
                warn("adam follows a single point, so the population has no effect")
            given["population"] = 1
        return cls(optimizer, **usual | given)
