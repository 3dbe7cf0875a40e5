"""Inner solvers, which go from the forecast to a maximum of the correntropy (Eq. 33)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.compiling import full_precision
from jdse.filters.kernels import Criterion
from jdse.filters.regression.bfgs import Solution, Stop, anneal, compiled_as_one
from jdse.filters.regression.linalg import diagonal, solve_by_lapack
from jdse.filters.regression.whiten import Regression

Solver = Callable[[Regression, Criterion, ArrayLike, ArrayLike], Solution]

# A forecast is vague if its σ passes that of half the readings, or this many times that of one.
_VAGUE = 10.0
# The forecast's spread explains a reading that lies within this many σ of its innovation.
_GATE = 5.0
# Eq. 43 is relative to the state, so far from the origin it would stop at once. The last step must
# also be small in the readings' σ: 0.03 at the default `tol`.
_SIGMAS_PER_TOL = 3e4


def pinv(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Algorithm 1, with the pseudo-inverse of Eq. 55."""
    forecast, chol, jacobian, _, innovation, *_ = regression
    identity = jnp.eye(len(chol), dtype=chol.dtype)
    to_white = jax.scipy.linalg.solve_triangular(chol, identity).T
    design = jnp.vstack([to_white, jacobian.T @ to_white])  # D, Eq. 28
    target = design @ forecast + jnp.concatenate([jnp.zeros_like(forecast), innovation])  # L

    def iterate(last: Solution) -> Solution:
        weighted = design.T * jnp.concatenate(regression.weights(criterion, last.z))
        state = jnp.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ target)
        before = forecast + last.z @ chol
        settled = jnp.linalg.norm(state - before) <= tol * jnp.linalg.norm(before)  # Eq. 43
        return Solution(to_white @ (state - forecast), last.z, last.iterations + 1, settled)

    start = Solution.at(jnp.zeros_like(forecast))
    return lax.while_loop(lambda last: last.unfinished(max_iter), iterate, start)


def quasi_newton(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """BFGS from the forecast. Unless the forecast is vague, nothing is factorised.

    The kernels measure a reading against its own σ. From a vague forecast a sound reading lies
    many of those away, so its kernel starts as wide as its innovation's variance.
    """
    regression = regression._replace(linearisation_residual=None)
    jacobi, is_vague, weight, widening, stages, in_state = compiled_as_one(
        criterion, _starting_values, regression, criterion, tol
    )
    start = jnp.zeros_like(regression.forecast)

    def factorised(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        information = regression.information(criterion.prior.weight(start), carry[0] * weight)
        return ~carry[0], solve_by_lapack(information, diagonal(start + 1))

    # A loop of no or one pass, since under `vmap` a `cond` would always factorise.
    _, preconditioner = lax.while_loop(lambda carry: carry[0], factorised, (is_vague, jacobi))
    stop = Stop(max_iter, (tol * _SIGMAS_PER_TOL) ** 2, in_state)
    return anneal(regression, criterion, preconditioner, stop, start, widening, stages)


def _starting_values(regression: Regression, criterion: Criterion, tol: Array) -> tuple[Array, ...]:
    """Jacobi's preconditioner, the first weights, how to anneal, and the step at which to stop."""
    forecast, chol, variance = regression.forecast, regression.chol, regression.forecast_variance()
    is_vague, squared = _is_vague(variance), regression.squared(regression.innovation)
    is_explained = squared < _GATE**2 * (1 + variance)
    widening = jnp.where(is_vague & is_explained & (regression.kernel_scale > 0), 1 + variance, 1)
    stages = jnp.ceil(jnp.log10(jnp.nan_to_num(widening.max()))).astype(jnp.int32)

    prior_weight = criterion.prior.weight(jnp.zeros_like(forecast))
    weight = criterion.readings.weight(squared / widening)
    jacobi = diagonal(1 / (prior_weight + regression.jacobian**2 @ weight))
    # Eq. 43. The forecast's spread gives a scale to a state that lies at the origin.
    in_state = tol**2 * (forecast @ forecast + chol[0] @ chol[0])
    return jacobi, is_vague, weight, widening, stages, in_state


def _is_vague(variance: Float[Array, " m"]) -> Array:
    """Whether too few readings lie near the forecast to lead the estimate to the others."""
    return (2 * jnp.sum(variance > 1) >= jnp.sum(variance > 0)) | jnp.any(variance > _VAGUE**2)


SOLVERS: dict[str, Solver] = {"auto": quasi_newton, "pinv": pinv}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(
    solver: Callable[..., Solution], regression: Regression, criterion: Criterion, *controls: Any
) -> Solution:
    """Run a solver. Derivatives come from the condition that its answer meets, not its path."""
    return solver(regression, criterion, *controls)


@fixed_point.defjvp
@full_precision
def _fixed_point_jvp(
    solver: Callable[..., Solution], primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    """The implicit function theorem, applied to a gradient of zero."""
    solution = fixed_point(solver, *primals)

    def gradient(z: Array, regression: Regression, criterion: Criterion) -> Array:  # Eq. 32
        prior_weight, weight = regression.weights(criterion, z)
        return regression.jacobian @ (weight * regression.residual(z)) - prior_weight * z

    hessian = jax.jacfwd(gradient)(solution.z, *primals[:2])
    _, gradient_change = jax.jvp(partial(gradient, solution.z), primals[:2], tangents[:2])
    change = -jnp.linalg.solve(hessian, gradient_change)
    fixed = jax.custom_derivatives.zero_from_primal(solution)
    return solution, fixed._replace(z=change, weighed_at=change)
