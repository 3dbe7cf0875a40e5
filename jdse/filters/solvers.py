"""Inner solvers, which climb the correntropy from the forecast to a fixed point of Eq. 33."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jdse.filters.ascent import Solution, Stop, climb, preconditioner
from jdse.filters.kernels import Criterion
from jdse.filters.whiten import Regression

Solver = Callable[[Regression, Criterion, ArrayLike, ArrayLike], Solution]


def pinv(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Algorithm 1, with the pseudo-inverse of Eq. 55."""
    forecast, root, slope, _, innovation, *_ = regression
    identity = jnp.eye(len(root), dtype=root.dtype)
    to_white = jax.scipy.linalg.solve_triangular(root, identity).T
    design = jnp.vstack([to_white, slope.T @ to_white])  # D, Eq. 28
    target = design @ forecast + jnp.concatenate([jnp.zeros_like(forecast), innovation])  # L

    def iterate(last: Solution) -> Solution:
        weighted = design.T * jnp.concatenate(regression.weights(criterion, last.z))
        state = jnp.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ target)
        before = forecast + last.z @ root
        settled = jnp.linalg.norm(state - before) <= tol * jnp.linalg.norm(before)  # Eq. 43
        return Solution(to_white @ (state - forecast), last.z, last.iterations + 1, settled)

    start = Solution.at(jnp.zeros_like(forecast))
    return lax.while_loop(lambda last: last.unfinished(max_iter), iterate, start)


def conjugate(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """Conjugate gradients from the forecast, with one factorisation in all."""
    forecast, root = regression.forecast, regression.root
    # Eq. 43. The forecast's spread gives a scale to a state that lies at the origin.
    stop = Stop(root, tol**2 * (forecast @ forecast + root[0] @ root[0]), max_iter)
    guide = preconditioner(regression, criterion)
    return climb(regression, criterion, guide, stop, jnp.zeros_like(forecast))


SOLVERS: dict[str, Solver] = {"auto": conjugate, "pinv": pinv}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(
    solver: Callable[..., Solution], regression: Regression, criterion: Criterion, *controls: Any
) -> Solution:
    """Run a solver. Derivatives come from the condition that its answer meets, not its path."""
    return solver(regression, criterion, *controls)


@fixed_point.defjvp
def _fixed_point_jvp(
    solver: Callable[..., Solution], primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    solution = fixed_point(solver, *primals)

    def gradient(z: Array, regression: Regression, criterion: Criterion) -> Array:  # Eq. 32
        prior_weight, weight = regression.weights(criterion, z)
        return regression.slope @ (weight * regression.residual(z)) - prior_weight * z

    hessian = jax.jacfwd(gradient)(solution.z, *primals[:2])
    _, push = jax.jvp(partial(gradient, solution.z), primals[:2], tangents[:2])
    change = -jnp.linalg.solve(hessian, push)
    fixed = jax.custom_derivatives.zero_from_primal(solution)
    return solution, fixed._replace(z=change, weighed_at=change)
