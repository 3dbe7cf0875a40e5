"""Measurement updates: least squares, and maximum correntropy.

Both fit the whitened regression 0 = z + noise, r = z J + noise. Least squares gives Kalman's
update, here in the information form of Anderson and Moore, Optimal Filtering, 1979. The other
maximises a sum of kernels over the same errors, so that an outlier loses its weight: Chen, Liu,
Zhao and Príncipe, "Maximum correntropy Kalman filter", Automatica 76, 2017.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdse.filters.kernels import Criterion
from jdse.filters.regression.linalg import (
    LARGEST_SMALL,
    cholesky,
    diagonal,
    forward_solve,
    gram,
    inverse,
    solve,
    symmetric_product,
    triangular_product,
)
from jdse.filters.regression.solvers import Solver, fixed_point
from jdse.filters.regression.whiten import Regression, least_prior_weight
from jdse.filters.types import Info, Params


class FrameUpdate(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    info: Info


def kalman_update(regression: Regression) -> FrameUpdate:
    """The Kalman update in information form, so that no matrix has the order of the readings.

    For the whitened Jacobian J and innovation r, z = (I + JJᵀ)⁻¹ J r with covariance (I + JJᵀ)⁻¹.
    A linearisation residual E widens the readings' covariance from I to I + EᵀE.
    """
    forecast, chol, jacobian, unexplained, innovation, *_ = regression
    n = len(forecast)
    identity = jnp.eye(n, dtype=chol.dtype)
    if unexplained is None:
        information, score = gram(jacobian) + identity, jacobian @ innovation
    else:
        # The linearisation residual acts as n more unknowns, which are eliminated first.
        rows = jnp.where(jnp.arange(2)[:, None, None] == 0, unexplained, jacobian).reshape(
            2 * n, -1
        )
        normal, right = gram(rows), rows @ innovation
        coupling = forward_solve(normal[:n, :n] + identity, jnp.c_[normal[:n, n:], right[:n]])
        explained = gram(coupling.T)
        information = normal[n:, n:] + identity - explained[:n, :n]
        score = right[n:] - explained[n, :n]

    solved = forward_solve(information, jnp.c_[chol, score])
    cov_and_move = gram(solved.T)
    residual = regression.residual(score @ inverse(information))
    info = Info(jnp.int32(1), jnp.bool_(True), jnp.ones_like(innovation), residual)
    return FrameUpdate(forecast + cov_and_move[n, :n], cov_and_move[:n, :n], info)


def correntropy_update(
    regression: Regression, criterion: Criterion, solver: Solver, params: Params
) -> FrameUpdate:
    """The maximum of Eq. 30, with the covariance of Eq. 44."""
    solution = fixed_point(solver, regression, criterion, params.tol, params.max_iter)
    prior_weight, weight = regression.weights(criterion, solution.weighed_at)
    info = Info(solution.iterations, solution.converged, weight, regression.residual(solution.z))
    cov = sandwich_cov(regression, prior_weight, weight, weight**2)
    return FrameUpdate(regression.state(solution.z), cov, info)


def weighted_cov(regression: Regression, prior_weight: Array, weight: Array) -> Float[Array, "n n"]:
    """The state's covariance, were the weights true precisions: the normal matrix's inverse."""
    return gram(forward_solve(regression.information(prior_weight, weight), regression.chol).T)


def sandwich_cov(
    regression: Regression, prior_weight: Array, weight: Array, power: Array
) -> Float[Array, "n n"]:
    """The state's covariance after a fit with these weights, which is Joseph's form (Eq. 44).

    For z it is A⁻¹ B A⁻¹, where A is the normal matrix and B the same for the `power`, which
    is the variance of each reading's weighted error.
    """
    chol, jacobian, epsilon = regression.chol, regression.jacobian, jnp.finfo(weight.dtype).eps
    prior_weight = prior_weight + least_prior_weight(weight)
    squares = jnp.stack([weight, power])[:, None, :]
    information, noise = symmetric_product(jacobian * squares, jacobian.T)
    response = solve(information + diagonal(prior_weight), chol)
    noise += diagonal(prior_weight**2)

    def as_squares() -> Array:
        return gram(triangular_product(cholesky(noise), response).T)

    # The plain product is quicker only if small. It errs by ε‖A‖², which after a vague forecast is
    # every digit.
    if len(chol) > LARGEST_SMALL:
        return as_squares()
    is_large = jnp.max(information) > epsilon**-0.25
    return lax.cond(is_large, as_squares, lambda: response.T @ noise @ response)
