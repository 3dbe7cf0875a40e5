"""A step's regression (Eqs. 24–29), in coordinates where every error has unit variance."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.kernels import Criterion
from jdse.filters.linalg import forward_solve
from jdse.filters.linearise import Linear
from jdse.filters.types import Params, Reading

# An exact reading is given this fraction of the spread that the forecast leaves it.
_EXACT_FRACTION = 1e-4


class Regression(NamedTuple):
    """innovation ≈ z @ slope and 0 ≈ z, where the state is forecast + z @ root.

    A missing reading's column is zero, so it has no say. `doubt` scales the squared errors that the
    kernel sees, and is 0 for an exact reading, which is never rejected.
    """

    forecast: Float[Array, " n"]
    root: Float[Array, "n n"]
    slope: Float[Array, "n m"]
    bend: Float[Array, "n m"] | None
    innovation: Float[Array, " m"]
    doubt: Float[Array, " m"] | None
    whitener: Float[Array, " m"] | Float[Array, "m m"]

    def scale_readings(self, errors: Float[Array, " m"]) -> Float[Array, " m"]:
        """Errors in the readings' units as errors in σ, with 0 for the missing."""
        return _whitened_errors(errors.astype(self.root.dtype), self.whitener)

    def residual(self, z: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.innovation - z @ self.slope

    def squared(self, residual: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return residual**2 if self.doubt is None else self.doubt * residual**2

    def weights(self, criterion: Criterion, z: Float[Array, " n"]) -> tuple[Array, Array]:
        """Θ_P and Θ_R (Eqs. 37 and 38)."""
        squared = self.squared(self.residual(z))
        return criterion.prior.weight(z**2), criterion.readings.weight(squared)


def as_reading(reading: Reading | Array) -> Reading:
    """A frame in full, with infinite values counted as missing."""
    frame = reading if isinstance(reading, Reading) else Reading(reading)
    return frame._replace(value=jnp.where(jnp.isfinite(frame.value), frame.value, jnp.nan))


def whiten(
    forecast: Array, root: Array, linear: Linear, reading: Reading, params: Params
) -> Regression:
    chex.assert_equal_shape([linear.value, reading.value])
    present = ~jnp.isnan(reading.value)
    innovation = (reading.value - linear.value).astype(forecast.dtype)
    given = params.reading_cov if reading.variance is None else reading.variance
    cov, doubt = jnp.asarray(given, forecast.dtype), None
    if reading.variance is not None:
        spread = jnp.sum(linear.slope**2, axis=0) + jnp.finfo(cov.dtype).eps
        doubt = (cov != 0).astype(cov.dtype)
        cov = jnp.where(cov == 0, _EXACT_FRACTION**2 * spread, cov)

    if cov.ndim < 2:
        whitener = jnp.where(present, jax.lax.rsqrt(jnp.where(present, cov, 1)), 0)
    else:
        identity = jnp.eye(len(cov), dtype=cov.dtype)
        among_present = jnp.where(jnp.outer(present, present), cov, identity)
        whitener = forward_solve(among_present, identity).T * present
    bend = None if linear.bend is None else _whitened(linear.bend, whitener)
    slope, innovation = _whitened(linear.slope, whitener), _whitened_errors(innovation, whitener)
    return Regression(forecast, root, slope, bend, innovation, doubt, whitener)


def _whitened(rows: Float[Array, "... m"], whitener: Array) -> Float[Array, "... m"]:
    return rows * whitener if whitener.ndim == 1 else rows @ whitener


def _whitened_errors(errors: Float[Array, " m"], whitener: Array) -> Float[Array, " m"]:
    is_missing = (whitener if whitener.ndim == 1 else jnp.diag(whitener)) == 0
    return _whitened(jnp.where(is_missing, 0, errors), whitener)
