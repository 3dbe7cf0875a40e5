"""ARMSE and its confidence interval, gathered in memory that does not grow with the runs."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

# Runs are divided into this many groups, and the interval is a jackknife over the groups.
_GROUPS = 50


@dataclass
class Tally:
    """A filter's runs so far. Errors come in pairs: |V| in p.u., then the angle in radians.

    A diverged run, one with an estimate that is not finite, is counted and kept out of the rest.
    """

    steps: int
    compile_seconds: float = 0.0
    seconds: float = 0.0
    runs: int = 0
    iterations: int = 0
    unconverged: int = 0
    _sums: Float[np.ndarray, "groups steps 2"] = field(init=False)
    _counts: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._sums, self._counts = np.zeros((_GROUPS, self.steps, 2)), np.zeros(_GROUPS, int)

    def add(
        self,
        squared_error: Float[np.ndarray, "runs steps 2"],
        iterations: np.ndarray,
        unconverged: np.ndarray,
        seconds: float,
    ) -> None:
        finite = np.isfinite(squared_error).all(axis=(1, 2))
        group = (self.runs + np.flatnonzero(finite)) % _GROUPS
        np.add.at(self._sums, group, squared_error[finite])
        np.add.at(self._counts, group, 1)
        self.iterations += int(iterations[finite].sum())
        self.unconverged += int(unconverged[finite].sum())
        self.runs += len(finite)
        self.seconds += seconds

    @property
    def finished(self) -> int:
        return int(self._counts.sum())

    @property
    def diverged(self) -> int:
        return self.runs - self.finished

    def rmse(self) -> Float[np.ndarray, "steps 2"]:
        """Over runs and nodes, at each step (Eqs. 56 and 57). NaN if every run diverged."""
        return np.sqrt(self._sums.sum(axis=0) / (self.finished or np.nan))

    def armse(self) -> Float[np.ndarray, " 2"]:
        return self.rmse().mean(axis=0)

    def leaving_out_each_group(self) -> Float[np.ndarray, "groups 2"]:
        """The ARMSE without each group. Tallies of the same runs can be compared row by row."""
        used = slice(min(self.runs, _GROUPS))
        sums, counts = self._sums.sum(axis=0) - self._sums[used], self.finished - self._counts[used]
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(sums / counts[:, None, None]).mean(axis=1)

    def margin(self) -> Float[np.ndarray, " 2"]:
        return jackknife_margin(self.leaving_out_each_group())


def jackknife_margin(left_out: Float[np.ndarray, "groups ..."]) -> Float[np.ndarray, "..."]:
    """Half the width of a 95 % interval, from a statistic θᵢ with each of g groups left out.

    It is Student's t times the root of the jackknife variance, (g - 1) / g Σ (θᵢ - mean θ)².
    """
    degrees = len(left_out) - 1
    return stdtrit(degrees, 0.975) * np.sqrt(degrees * left_out.var(axis=0))
