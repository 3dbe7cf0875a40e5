"""Linear stand-ins for a function near a Gaussian: by sigma points, or by its derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.filters.linalg import VECTOR_LANES
from jdse.filters.types import Function, Params


class Linear(NamedTuple):
    """f(mean + z @ root) ≈ value + z @ slope, for z of unit covariance.

    The covariance of f is slopeᵀ slope + bendᵀ bend, where `bend` is what no line explains.
    """

    value: Float[Array, " m"]
    slope: Float[Array, "n m"]
    bend: Float[Array, "n m"] | None


Linearise = Callable[[Function, Array, Array, Params], Linear]


def unscented(
    function: Function, mean: Float[Array, " n"], root: Float[Array, "n n"], params: Params
) -> Linear:
    """The unscented transform (Eqs. 11–21, with λ = 0), as differences of opposite points."""
    n = len(mean)
    reach = params.alpha * n**0.5
    # The centre is repeated until the points fill whole vector registers.
    centres = jnp.zeros((n, VECTOR_LANES - 2 * n % VECTOR_LANES), root.dtype)
    points = mean[:, None] + reach * jnp.hstack([root.T, -root.T, centres])
    images = _on_columns(function)(points)
    averaging = np.r_[np.full(2 * n, 0.5 / n), -1, np.zeros(centres.shape[1] - 1)]
    mean_sag = images @ averaging.astype(images.dtype)
    ahead, behind, centre = images.T[:n], images.T[n : 2 * n], images[:, 2 * n]

    sag = (ahead + behind) / 2 - centre
    # The centre's weight may be negative. Folded into the others, it leaves a sum of squares.
    bend = (sag + (jnp.sqrt(params.beta) / params.alpha - 1) * mean_sag) * (1 / reach)
    return Linear(centre + mean_sag / params.alpha**2, (ahead - behind) * (0.5 / reach), bend)


def _on_columns(function: Function) -> Function:
    """A function that sets `takes_columns` maps a matrix of states itself, faster than `vmap`."""
    return function if getattr(function, "takes_columns", False) else jax.vmap(function, 1, 1)


def tangent(
    function: Function, mean: Float[Array, " n"], root: Float[Array, "n n"], params: Params
) -> Linear:
    """The first-order expansion of the extended Kalman filter."""
    return Linear(*differentiate(function, mean, root), None)


def differentiate(
    function: Function, point: Float[Array, " n"], directions: Float[Array, "k n"]
) -> tuple[Float[Array, " m"], Float[Array, "k m"]]:
    """A function's value, and its slope along each direction."""
    value, derivative = jax.linearize(function, point)
    return value, jax.vmap(derivative)(directions)
