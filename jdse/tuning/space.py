"""Which settings are searched, and the unit cube in which the optimisers move."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from string import digits

import numpy as np
from jaxtyping import Float

from jdse.errors import InputError, listed
from jdse.filters.settings import Settings, checked

Bounds = dict[str, tuple[float, float]]
Points = Float[np.ndarray, "... keys"]

# Below 0.1, alpha's sigma points are too close together for float32.
_USUAL_BOUNDS = {"alpha": (0.1, 1.0), "beta": (0.0, 4.0), "sigma": (1.0, 1e3), "eta": (1.0, 30.0)}
_ON_REQUEST = ("delta", "holt_level", "holt_trend", "forgetting", "jump", "q", "r")
_LOGARITHMIC = ("sigma", "eta", "q", "r")


def family(key: str) -> str:
    """A key without its kernel's number."""
    return key.rstrip(digits)


def search_bounds(
    name: str, start: Settings, fixed: Collection[str], given: Mapping[str, Sequence[object]]
) -> Bounds:
    """The usual keys that are not fixed, and any others that were given bounds."""
    usual = {key: _USUAL_BOUNDS[family(key)] for key in start if family(key) in _USUAL_BOUNDS}
    if not usual:
        raise InputError(
            f"{name} has nothing to tune; choose a filter with sigma points or kernels"
        )
    searchable = [*usual, *(key for key in start if family(key) in _ON_REQUEST)]
    for key in given:
        if key not in searchable:
            raise InputError(
                f"bounds: '{key}' cannot be searched here; choose from {listed(searchable, 16)}"
            )
        if key in fixed:
            raise InputError(f"{key} is both set and given bounds; do one or the other")
    bounds = {key: ends for key, ends in usual.items() if key not in fixed}
    bounds |= {key: _checked_ends(key, ends) for key, ends in given.items()}
    if not bounds:
        raise InputError(f"{listed(usual)} are all set, so nothing is left to tune")
    return bounds


def _checked_ends(key: str, ends: Sequence[object]) -> tuple[float, float]:
    if isinstance(ends, str) or np.ndim(ends) != 1 or len(ends) != 2:  # type: ignore[arg-type]
        raise InputError(f"bounds: {key} needs two numbers, LOW,HIGH")
    low, high = (float(checked(key, end, "bounds")) for end in ends)
    if low >= high:
        raise InputError(f"bounds: {key} needs LOW below HIGH, not {low:g},{high:g}")
    if low == 0 and family(key) in _LOGARITHMIC:
        raise InputError(f"bounds: {key} is searched on a log scale, so LOW must be above 0")
    return low, high


@dataclass(frozen=True)
class Space:
    """Each key's bounds are 0 and 1 on its axis of the cube."""

    keys: tuple[str, ...]
    low: Points
    high: Points
    logarithmic: np.ndarray

    @classmethod
    def of(cls, bounds: Bounds) -> "Space":
        low, high = np.array(list(bounds.values()), float).T
        return cls(tuple(bounds), low, high, np.array([family(k) in _LOGARITHMIC for k in bounds]))

    def values(self, position: Points) -> Points:
        scaled = self._scaled(self.low) + np.asarray(position, float) * self._span()
        return self.clipped(np.exp(scaled, out=scaled, where=self.logarithmic))

    def position(self, values: Points) -> Points:
        return (self._scaled(self.clipped(values)) - self._scaled(self.low)) / self._span()

    def derivative(self, values: Points) -> Points:
        """The derivative of each value along its axis."""
        return np.where(self.logarithmic, values, 1) * self._span()

    def clipped(self, values: Points) -> Points:
        return np.clip(values, self.low, self.high)

    def named(self, values: Points) -> dict[str, float]:
        return dict(zip(self.keys, values.tolist(), strict=True))

    def _scaled(self, values: Points) -> Points:
        return np.log(values, out=values.copy(), where=self.logarithmic)

    def _span(self) -> Points:
        return self._scaled(self.high) - self._scaled(self.low)
