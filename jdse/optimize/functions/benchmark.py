"""A test function together with its bounds and its known optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Array, Float, Scalar

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Benchmark:
    """Call it on a point to get the function's value, which is `minimum` at `optimum`."""

    title: str
    formula: Callable[[Float[Array, " dim"]], Scalar]
    lower: Float[np.ndarray, " dim"]
    upper: Float[np.ndarray, " dim"]
    optimum: Float[np.ndarray, " dim"]
    minimum: float
    shift: Float[np.ndarray, " dim"]

    @property
    def dim(self) -> int:
        return self.optimum.size

    def __call__(self, x: Float[Array, " dim"]) -> Scalar:
        return self.formula(x - self.shift)

    def moved(self) -> Self:
        """The same landscape, slid so that its optimum is off the origin and off the diagonal."""
        # Multiples of the golden ratio spread evenly and never repeat, and need no seed.
        spread = np.arange(1, self.dim + 1) * _GOLDEN_RATIO % 1
        optimum = self.lower + (0.1 + 0.8 * spread) * (self.upper - self.lower)
        return replace(self, optimum=optimum, shift=self.shift + optimum - self.optimum)
