"""How much work a reproduction spends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jdse import limits
from jdse.errors import InputError, unknown
from jdse.paper.printed import GRIDS, KERNEL_GRIDS

# An interval needs two runs or seeds, and the scenarios' last event is at step 35.
_LEAST = {"runs": 2, "steps": 35, "population": 2, "optimizer_seeds": 2}


class Budget(NamedTuple):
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
    def plan(cls, full: bool, grids: str | Sequence[str], **counts: Any) -> "Budget":
        """Check what was given, and take the counts that are None from the quick or full budget."""
        given = {key: count for key, count in counts.items() if count is not None}
        for key, count in given.items():
            limits.require_count(count, key.replace("_", " "), _LEAST.get(key, 1), limits.STEPS)
        return (FULL if full else QUICK)._replace(grids=_checked_grids(grids), **given)

    @property
    def kernel_grids(self) -> tuple[str, ...]:
        """Where the number of kernels is varied: as in the paper, if any of its grids is run."""
        return tuple(grid for grid in self.grids if grid in KERNEL_GRIDS) or self.grids


QUICK = Budget(runs=20, steps=50, population=6, iterations=5, tuning_runs=2, optimizer_seeds=5)
FULL = Budget(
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
