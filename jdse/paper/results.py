"""How much work a reproduction spends, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse import limits
from jdse.errors import InputError, unknown
from jdse.paper import printed
from jdse.paper.optimizer_trials import OptimizerTrials
from jdse.paper.printed import GRIDS, KERNEL_GRIDS

# An interval needs two runs or seeds, and the scenarios' last event is at step 35.
_LEAST = {"runs": 2, "steps": 35, "population": 2, "optimizer_seeds": 2}

ADAPTIVE = "adaptive-ckmmc"
COMPARED = (*printed.FILTERS, ADAPTIVE)
BY_KERNELS = {1: "bwb-ckmc-ukf", 2: printed.PROPOSED, 3: "bwb-ckmmc3-ukf", 4: "bwb-ckmmc4-ukf"}

Measure = Literal["vm", "va", "mean"]
UNITS: dict[Measure, str] = {"vm": "pu", "va": "rad"}
_SHARES = {"vm": (1.0, 0.0), "va": (0.0, 1.0), "mean": (0.5, 0.5)}


class ReproductionBudget(NamedTuple):
    """`population`, `iterations` and `tuning_runs` are a tune's; None leaves one to `tune`."""

    runs: int
    steps: int
    population: int | None
    iterations: int | None
    tuning_runs: int | None
    optimizer_seeds: int
    optimizer_iterations: int = 500
    grids: tuple[str, ...] = GRIDS

    @classmethod
    def plan(cls, full: bool, grids: str | Sequence[str], **counts: Any) -> "ReproductionBudget":
        """Check what was given, and take the counts that are None from the quick or full budget."""
        given = {key: count for key, count in counts.items() if count is not None}
        for key, count in given.items():
            limits.require_count(count, key.replace("_", " "), _LEAST.get(key, 1), limits.STEPS)
        return (FULL if full else QUICK)._replace(grids=_checked_grids(grids), **given)

    @property
    def kernel_grids(self) -> tuple[str, ...]:
        """Where the number of kernels is varied: as in the paper, if any of its grids is run."""
        return tuple(grid for grid in self.grids if grid in KERNEL_GRIDS) or self.grids


QUICK = ReproductionBudget(
    runs=20, steps=50, population=6, iterations=5, tuning_runs=2, optimizer_seeds=5
)
FULL = ReproductionBudget(
    runs=200, steps=100, population=None, iterations=None, tuning_runs=None, optimizer_seeds=10
)


def _checked_grids(grids: str | Sequence[str]) -> tuple[str, ...]:
    names = [name.strip() for name in grids.split(",")] if isinstance(grids, str) else grids
    if not names:
        raise InputError(f"name at least one grid, from {', '.join(GRIDS)}")
    for name in names:
        if name not in GRIDS:
            raise unknown("grid", name, GRIDS)
    return tuple(grid for grid in GRIDS if grid in names)


@dataclass(frozen=True, eq=False)
class Errors:
    """One filter on one grid and scenario. Pairs are |V| in p.u., then the angle in radians.

    `left_out` is the ARMSE without each group of runs in turn. All filters meet the same noise,
    so their rows can be compared one by one.
    """

    rmse: Float[np.ndarray, "steps 2"]
    left_out: Float[np.ndarray, "groups 2"]
    diverged: int
    unconverged: int
    seconds_per_step: float

    def resampled(self, measure: Measure) -> Float[np.ndarray, " 1+groups"]:
        """The ARMSE over all runs, and then without each group."""
        return np.vstack([self.rmse.mean(axis=0), self.left_out]) @ _SHARES[measure]


@dataclass(frozen=True, eq=False)
class Reproduction:
    """The results of the paper's experiments.

    Attributes:
        errors: By grid, scenario and filter.
        tunes: By grid and filter, each as `tune` writes it to PARAMS.json.
        machines: The hardware and versions that did the work; several if it was moved on the way.
        cautions: On the first grid, a row for each case that shows what the scenarios hide.
    """

    budget: ReproductionBudget
    errors: dict[tuple[str, int, str], Errors]
    tunes: dict[tuple[str, str], dict[str, Any]]
    optimizers: OptimizerTrials
    machines: list[str]
    cautions: pd.DataFrame
