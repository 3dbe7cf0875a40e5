"""Measurement updates: least squares, and maximum correntropy."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.kernels import Criterion
from jdse.filters.regression.linalg import diagonal, forward_solve, gram, inverse, solve
from jdse.filters.regression.solvers import Solver, fixed_point
from jdse.filters.regression.whiten import Regression
from jdse.filters.types import Info, Params


class Posterior(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    info: Info


def kalman_update(regression: Regression) -> Posterior:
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
    return Posterior(forecast + cov_and_move[n, :n], cov_and_move[:n, :n], info)


def correntropy_update(
    regression: Regression, criterion: Criterion, solver: Solver, params: Params
) -> Posterior:
    """The maximum of Eq. 30, with the covariance of Eq. 44."""
    forecast, chol, jacobian, *_ = regression
    solution = fixed_point(solver, regression, criterion, params.tol, params.max_iter)
    prior_weight, weight = regression.weights(criterion, solution.weighed_at)

    # Where nothing has any weight, a trace of the prior's keeps the forecast's covariance.
    prior_weight = prior_weight + jnp.finfo(chol.dtype).eps ** 0.5
    squares = jnp.stack([weight, weight**2])[:, None, :]
    information, noise = jnp.split((jacobian * squares).reshape(2 * len(chol), -1) @ jacobian.T, 2)
    response = solve(information + diagonal(prior_weight), chol)
    cov = response.T @ (noise + diagonal(prior_weight**2)) @ response

    info = Info(solution.iterations, solution.converged, weight, regression.residual(solution.z))
    return Posterior(forecast + solution.z @ chol, cov, info)
