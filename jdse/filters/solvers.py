"""Inner solvers, which climb the correntropy from the forecast to a fixed point of Eq. 33."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.fusion import as_one_kernel
from jdse.filters.kernels import Mixture
from jdse.filters.linalg import diagonal, gram, inverse
from jdse.filters.whiten import Regression


class Solution(NamedTuple):
    """The last iterate, and the one whose weights go into the covariance."""

    z: Float[Array, " n"]
    weighed_at: Float[Array, " n"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


Solver = Callable[[Regression, Mixture, ArrayLike, ArrayLike], Solution]


def weights(regression: Regression, mixture: Mixture, z: Array) -> tuple[Array, Array]:
    """Θ_P and Θ_R (Eqs. 37 and 38)."""
    residual = regression.innovation - z @ regression.slope
    return mixture.weight(z**2), mixture.weight(regression.squared(residual))


def pinv(regression: Regression, mixture: Mixture, tol: ArrayLike, max_iter: ArrayLike) -> Solution:
    """Algorithm 1, with the pseudo-inverse of Eq. 55."""
    forecast, root, slope, _, innovation, _ = regression
    identity = jnp.eye(len(root), dtype=root.dtype)
    to_white = jax.scipy.linalg.solve_triangular(root, identity).T
    design = jnp.vstack([to_white, slope.T @ to_white])  # D, Eq. 28
    target = design @ forecast + jnp.concatenate([jnp.zeros_like(forecast), innovation])  # L

    def iterate(last: Solution) -> Solution:
        weighted = design.T * jnp.concatenate(weights(regression, mixture, last.z))
        state = jnp.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ target)
        before = forecast + last.z @ root
        settled = jnp.linalg.norm(state - before) <= tol * jnp.linalg.norm(before)  # Eq. 43
        return Solution(to_white @ (state - forecast), last.z, last.iterations + 1, settled)

    return lax.while_loop(partial(_unfinished, max_iter), iterate, _start(forecast))


class _Search(NamedTuple):
    solution: Solution
    residual: Float[Array, " m"]
    direction: Float[Array, " n"]
    ascent: Float[Array, " n"]
    steepness: Float[Array, ""]


def conjugate(
    regression: Regression, mixture: Mixture, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Nonlinear conjugate gradients, preconditioned by the unweighted problem.

    That problem is never singular, and it is the only one factored.
    """
    forecast, root, slope, *_ = regression
    preconditioner = inverse(gram(slope) + diagonal(jnp.ones_like(forecast)))
    # Eq. 43. The forecast's spread gives a scale to a state that lies at the origin.
    least_move = tol**2 * (forecast @ forecast + root[0] @ root[0])
    return as_one_kernel(_climb, regression, mixture, preconditioner, least_move, max_iter)


def _climb(
    regression: Regression,
    mixture: Mixture,
    preconditioner: Float[Array, "n n"],
    least_move: Array,
    max_iter: Array,
) -> Solution:
    forecast, root, slope, _, innovation, _ = regression
    tiny = jnp.finfo(root.dtype).tiny

    def iterate(last: _Search) -> _Search:
        z, residual = last.solution.z, last.residual
        squared = regression.squared(residual)
        prior_weight, weight = mixture.weight(z**2), mixture.weight(squared)
        gradient = slope @ (weight * residual) - prior_weight * z
        ascent = gradient @ preconditioner
        steepness = gradient @ ascent
        momentum = jnp.maximum(steepness - gradient @ last.ascent, 0) / (last.steepness + tiny)
        direction = ascent + momentum * last.direction  # Polak–Ribière
        effect = direction @ slope

        # The weights define a parabola that lies below the correntropy. A step of up to twice
        # the way to its top cannot end lower, so Newton's step is held to that.
        bound = prior_weight @ direction**2 + weight @ effect**2
        newton = mixture.curvature(z**2) @ direction**2 + mixture.curvature(squared) @ effect**2
        length = (gradient @ direction) / (jnp.maximum(newton, bound / 2) + tiny)

        move = direction @ root
        z = z + length * direction
        settled = length**2 * (move @ move) <= least_move
        solution = Solution(z, z, last.solution.iterations + 1, settled)
        return _Search(solution, residual - length * effect, direction, ascent, steepness)

    still = jnp.zeros_like(forecast)
    start = _Search(_start(forecast), innovation, still, still, jnp.ones((), root.dtype))
    return lax.while_loop(
        lambda last: _unfinished(max_iter, last.solution), iterate, start
    ).solution


SOLVERS: dict[str, Solver] = {"auto": conjugate, "pinv": pinv}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(
    solver: Solver, regression: Regression, mixture: Mixture, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Run a solver. Derivatives come from the condition that its answer meets, not its path."""
    return solver(regression, mixture, tol, max_iter)


@fixed_point.defjvp
def _fixed_point_jvp(solver: Solver, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    solution = fixed_point(solver, *primals)

    def gradient(z: Array, regression: Regression, mixture: Mixture) -> Array:  # Eq. 32
        prior_weight, weight = weights(regression, mixture, z)
        residual = regression.innovation - z @ regression.slope
        return regression.slope @ (weight * residual) - prior_weight * z

    hessian = jax.jacfwd(gradient)(solution.z, *primals[:2])
    _, push = jax.jvp(partial(gradient, solution.z), primals[:2], tangents[:2])
    change = -jnp.linalg.solve(hessian, push)
    fixed = jax.custom_derivatives.zero_from_primal(solution)
    return solution, fixed._replace(z=change, weighed_at=change)


def _start(forecast: Array) -> Solution:
    origin = jnp.zeros_like(forecast)
    return Solution(origin, origin, jnp.int32(0), jnp.bool_(False))


def _unfinished(max_iter: ArrayLike, solution: Solution) -> Array:
    return ~solution.converged & (solution.iterations < max_iter)
