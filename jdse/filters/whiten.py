"""A step's regression (Eqs. 24–29), in coordinates where every error has unit variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdse.filters.linalg import forward_solve
from jdse.filters.linearise import Linear
from jdse.filters.types import Params, Reading

# An exact reading is given this fraction of the spread that the forecast leaves it.
_EXACT_FRACTION = 1e-4


class Regression(NamedTuple):
    """innovation ≈ z @ slope and 0 ≈ z, where the state is forecast + z @ root.

    A missing reading's column is zero, so it has no say.
    """

    forecast: Float[Array, " n"]
    root: Float[Array, "n n"]
    slope: Float[Array, "n m"]
    bend: Float[Array, "n m"] | None
    innovation: Float[Array, " m"]
    exact: Bool[Array, " m"] | None

    def squared(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """The squared errors that a kernel sees. It never doubts an exact reading."""
        return residual**2 if self.exact is None else jnp.where(self.exact, 0, residual**2)


def as_reading(reading: Reading | Array) -> Reading:
    """A frame in full, with infinite values counted as missing."""
    frame = reading if isinstance(reading, Reading) else Reading(reading)
    return frame._replace(value=jnp.where(jnp.isfinite(frame.value), frame.value, jnp.nan))


def whiten(
    forecast: Array, root: Array, linear: Linear, reading: Reading, params: Params
) -> Regression:
    present = ~jnp.isnan(reading.value)
    innovation = jnp.where(present, reading.value - linear.value, 0).astype(forecast.dtype)
    given = params.reading_cov if reading.variance is None else reading.variance
    cov = jnp.asarray(given, forecast.dtype)
    exact = None if reading.variance is None else present & (cov == 0)
    if exact is not None:
        spread = jnp.sum(linear.slope**2, axis=0) + innovation**2 + jnp.finfo(cov.dtype).eps ** 2
        cov = jnp.where(exact, _EXACT_FRACTION**2 * spread, cov)

    def scaled(rows: Array) -> Array:
        if cov.ndim < 2:
            return rows * jnp.where(present, jnp.where(present, cov, 1) ** -0.5, 0)
        cov_present = jnp.where(
            jnp.outer(present, present), cov, jnp.eye(len(cov), dtype=cov.dtype)
        )
        return forward_solve(cov_present, jnp.where(present, rows, 0).T).T

    bend = None if linear.bend is None else scaled(linear.bend)
    return Regression(
        forecast, root, scaled(linear.slope), bend, scaled(innovation[None])[0], exact
    )
