"""Refusal of a search that cannot work. Traced values have only their shapes checked."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdse.errors import InputError, listed


def require_shape(array: Array, shape: tuple[int, ...], what: str) -> None:
    if array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, not {array.shape}")


def require_bounds(lower: Array, upper: Array) -> None:
    if lower.ndim != 1 or lower.size == 0:
        raise InputError(f"lower must list one bound per dimension, but has shape {lower.shape}")
    require_shape(upper, lower.shape, "upper")
    _require_everywhere(jnp.isfinite(upper - lower), "the bounds are not finite")
    _require_everywhere(lower <= upper, "lower is above upper")


def require_start(start: Array, lower: Array, upper: Array) -> None:
    require_shape(start, lower.shape, "start")
    _require_everywhere((lower <= start) & (start <= upper), "start is outside the bounds")


def _require_everywhere(holds: Array, complaint: str) -> None:
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise InputError(f"{complaint} in dimension {listed(np.flatnonzero(~holds))}")
