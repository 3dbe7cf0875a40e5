"""Linear stand-ins for a function near a Gaussian: by sigma points, or by its derivative.

The sigma points are the mean ± α√n × each row of the Cholesky factor. The least-squares line
through their images is the statistical linearisation, which gives the unscented filter exactly.

Julier and Uhlmann, "Unscented filtering and nonlinear estimation", Proc. IEEE 92(3), 2004.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.filters.regression.linalg import VECTOR_LANES
from jdse.filters.types import Function, Params, Scalar


class LinearFit(NamedTuple):
    """f(mean + z @ chol) ≈ value + z @ jacobian, for z of unit covariance.

    The covariance of f is JᵀJ + EᵀE, for the Jacobian J and the linearisation residual E.
    """

    value: Float[Array, " m"]
    jacobian: Float[Array, "n m"]
    linearisation_residual: Float[Array, "n m"] | None

    def cov_factor(self) -> Float[Array, "k m"]:
        """Rows whose Gram matrix is the covariance of f."""
        return jnp.vstack([part for part in self[1:] if part is not None])


Linearise = Callable[[Function, Array, Array, Params], LinearFit]


def unscented(
    function: Function, mean: Float[Array, " n"], chol: Float[Array, "n n"], params: Params
) -> LinearFit:
    """The unscented transform (Eqs. 11–21, with λ = 0), from differences of opposite points."""
    return _sigma_points(function, mean, chol, params.alpha, params.beta)


def cubature(
    function: Function, mean: Float[Array, " n"], chol: Float[Array, "n n"], params: Params
) -> LinearFit:
    """The spherical–radial rule, which is the unscented transform with no weight on the centre."""
    return _sigma_points(function, mean, chol, alpha=1.0, beta=0.0)


def _sigma_points(
    function: Function, mean: Array, chol: Array, alpha: Scalar, beta: Scalar
) -> LinearFit:
    """First differences give the Jacobian, and second differences what it leaves unexplained."""
    n = len(mean)
    spread = alpha * n**0.5
    # The centre is repeated until the points fill whole vector registers.
    centres = jnp.zeros((n, VECTOR_LANES - 2 * n % VECTOR_LANES), chol.dtype)
    points = mean[:, None] + spread * jnp.hstack([chol.T, -chol.T, centres])
    images = on_columns(function)(points)
    averaging = np.r_[np.full(2 * n, 0.5 / n), -1, np.zeros(centres.shape[1] - 1)]
    mean_second_difference = images @ averaging.astype(images.dtype)
    ahead, behind, centre = images.T[:n], images.T[n : 2 * n], images[:, 2 * n]

    second_difference = (ahead + behind) / 2 - centre
    # The centre's weight may be negative. Folded into the others, it leaves a sum of squares.
    folded = (jnp.sqrt(beta) / alpha - 1) * mean_second_difference
    return LinearFit(
        centre + mean_second_difference / alpha**2,
        (ahead - behind) * (0.5 / spread),
        (second_difference + folded) * (1 / spread),
    )


def on_columns(function: Function) -> Function:
    """A function that sets `takes_columns` maps a matrix of states itself, faster than `vmap`."""
    return function if getattr(function, "takes_columns", False) else jax.vmap(function, 1, 1)


def first_order(
    function: Function, mean: Float[Array, " n"], chol: Float[Array, "n n"], params: Params
) -> LinearFit:
    """The Taylor expansion of the extended Kalman filter."""
    return LinearFit(*differentiate(function, mean, chol), None)


def differentiate(
    function: Function, point: Float[Array, " n"], directions: Float[Array, "k n"]
) -> tuple[Float[Array, " m"], Float[Array, "k m"]]:
    """A function's value, and its derivative along each direction."""
    value, derivative = jax.linearize(function, point)
    return value, jax.vmap(derivative)(directions)
