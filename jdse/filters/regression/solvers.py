"""The inner solvers of an update, and the derivatives of their answers.

`pinv` and `quasi_newton` go from the forecast to a maximum of the correntropy, where
J W (r - z J) = W₀ z for the weights W and W₀ at z (Eq. 33). The first is iteratively reweighted
least squares. `iterate` repeats any other update until it stands still.

An answer's derivatives come from the condition that it meets, by the implicit function theorem,
and not from its path: Blondel and others, "Efficient and modular implicit differentiation", 2022.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.compiling import Result, full_precision
from jdse.filters.kernels import Criterion
from jdse.filters.regression.bfgs import (
    Ascent,
    Solution,
    Stop,
    anneal,
    compiled_as_one,
    maximise_in_stages,
)
from jdse.filters.regression.linalg import LARGEST_SMALL, diagonal, inverse
from jdse.filters.regression.whiten import Regression, least_prior_weight
from jdse.filters.types import Function, NamedParams
from jdse.sparse.blocks import chosen

Solver = Callable[[Regression, Criterion, ArrayLike, ArrayLike], Solution]

# A forecast is vague if its σ passes that of half the readings, or this many times that of one.
_VAGUE = 10.0
# The forecast's spread explains a reading that lies within this many σ of its innovation.
_GATE = 5.0
# Eq. 43 is relative to the state, so far from the origin it would stop at once. The last step must
# also be small in the readings' σ: 0.03 at the default `tol`.
_SIGMAS_PER_TOL = 3e4
# By this iteration Algorithm 1 has mostly chosen its maximum, and would only crawl towards it.
_REWEIGHTINGS = 20
# Single precision can meet this `tol`, for a state that lies so many σ from the origin.
_SINGLE_TOL = 1e-6
_SINGLE_SIGMAS = 100.0
# Beside a reading this many times as precise, it keeps three digits of the forecast's information.
_SINGLE_VARIANCE = 1e4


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


class _Widening(NamedTuple):
    """How much wider each kernel starts, and in how many stages it narrows."""

    is_vague: Bool[Array, ""]
    factor: Float[Array, " m"]
    stages: Int[Array, ""]

    def only_if(self, condition: Array) -> "_Widening":
        is_vague, factor, stages = self
        return _Widening(is_vague & condition, jnp.where(condition, factor, 1), stages * condition)


def quasi_newton(
    regression: Regression, criterion: Criterion, tol: ArrayLike, max_iter: ArrayLike
) -> Solution:
    """BFGS from the forecast, which in a usual step factorises nothing.

    Two kinds of step are not usual:

    - The kernels measure a reading against its own σ. From a vague forecast a sound reading lies
      many of those away, so its kernel starts as wide as its innovation's variance.
    - Where there are several maxima, BFGS tends to one further from the forecast than Algorithm 1
      does. Most such steps are the first, whose forecast is the widest, and whose errors stay in
      Holt's trend. So those begin with Algorithm 1's own iterations, where these are cheap.

    A large model goes most of the way in float32.
    """
    sets_trend = regression.sets_trend
    regression = regression._replace(linearisation_residual=None, sets_trend=None)
    jacobi, widening, size, fits_single = compiled_as_one(
        criterion, _starting_values, regression, criterion
    )
    start = Ascent(Solution.at(jnp.zeros_like(regression.forecast)), jacobi)
    # The last iteration is always one of BFGS in full precision, and only it can converge.
    spare, reweightings = max_iter - jnp.int32(1), jnp.int32(0)
    if len(jacobi) > LARGEST_SMALL:
        least_size = _SINGLE_SIGMAS**2 * jnp.sum(jnp.diagonal(regression.chol) ** 2)
        rough = _stop(
            fits_single * spare, jnp.maximum(tol, _SINGLE_TOL), jnp.maximum(size, least_size)
        )
        start = _in_single_precision(
            regression, criterion, start, rough, widening.only_if(fits_single)
        )
        widening = widening.only_if(start.solution.iterations == 0)
    elif sets_trend is not None:
        reweightings = (sets_trend & ~widening.is_vague) * jnp.minimum(_REWEIGHTINGS, spare)
    first, inverse_hessian = _reweighted(
        regression, criterion, start, reweightings, tol**2 * size, widening
    )
    stop = _stop(max_iter - first.iterations, tol, size)
    found = anneal(
        regression, criterion, inverse_hessian, stop, first.z, widening.factor, widening.stages
    )
    return found._replace(iterations=first.iterations + found.iterations)


def _stop(max_iter: ArrayLike, tol: ArrayLike, size: Array) -> Stop:
    return Stop(max_iter, (tol * _SIGMAS_PER_TOL) ** 2, tol**2 * size)  # Eq. 43


def _reweighted(
    regression: Regression,
    criterion: Criterion,
    start: Ascent,
    max_iter: ArrayLike,
    in_state: ArrayLike,
    widening: _Widening,
) -> Ascent:
    """Iterations of Algorithm 1, and the inverse of their last normal matrix.

    From a vague forecast there are none, but the matrix is inverted for the widened kernels.
    """
    is_vague = widening.is_vague

    def iterate(carry: tuple[Array, Ascent]) -> tuple[Array, Ascent]:
        last = carry[1].solution
        squared = regression.squared(regression.residual(last.z)) / widening.factor
        weight = criterion.readings.weight(squared)
        prior_weight = criterion.prior.weight(last.z**2) + least_prior_weight(weight)
        inverted = inverse(regression.information(prior_weight, weight))
        z = inverted @ (regression.jacobian @ (weight * regression.innovation))
        move = (z - last.z) @ regression.chol
        moved = Solution(z, z, last.iterations + 1, move @ move <= in_state)
        solution = chosen(is_vague, last, moved)
        return ~is_vague & solution.unfinished(max_iter), Ascent(solution, inverted)

    first = is_vague | jnp.greater(max_iter, 0), start
    return lax.while_loop(lambda carry: carry[0], iterate, first)[1]


def _in_single_precision(
    regression: Regression, criterion: Criterion, start: Ascent, stop: Stop, widening: _Widening
) -> Ascent:
    """The same ascent in float32, which on a large model takes about half the time.

    The answer is dropped if a number was too large for it.
    """
    given = regression, criterion, start, stop, widening
    regression, criterion, first, stop, widening = (
        _in_precision(given, jnp.float32) if criterion.is_built_in else given
    )
    _, preconditioner = _reweighted(regression, criterion, first, 0, 0.0, widening)
    arguments = regression, criterion, preconditioner, stop, first.solution.z, *widening[1:]
    found = compiled_as_one(criterion, maximise_in_stages, *arguments)
    found = _in_precision(found, start.inverse_hessian.dtype)
    z, inverse_hessian = found.solution.z, found.inverse_hessian
    return chosen(jnp.isfinite(z @ inverse_hessian @ z), found, start)


def _in_precision(tree: Result, dtype: Any) -> Result:
    def converted(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(converted, tree)


def _starting_values(
    regression: Regression, criterion: Criterion
) -> tuple[Array, _Widening, Array, Array]:
    """Jacobi's preconditioner, how to anneal, the state's squared size, and if float32 will do."""
    forecast, chol, variance = regression.forecast, regression.chol, regression.forecast_variance()
    is_vague, squared = _is_vague(variance), regression.squared(regression.innovation)
    is_explained = squared < _GATE**2 * (1 + variance)
    widening = jnp.where(is_vague & is_explained & (regression.kernel_scale > 0), 1 + variance, 1)
    stages = jnp.ceil(jnp.log10(jnp.nan_to_num(widening.max()))).astype(jnp.int32)

    prior_weight = criterion.prior.weight(jnp.zeros_like(forecast))
    weight = criterion.readings.weight(squared)
    jacobi = diagonal(1 / (prior_weight + regression.jacobian**2 @ weight))
    # The forecast's spread gives a size to a state that lies at the origin.
    size = forecast @ forecast + chol[0] @ chol[0]
    return jacobi, _Widening(is_vague, widening, stages), size, jnp.all(variance < _SINGLE_VARIANCE)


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


class Root(NamedTuple):
    value: Float[Array, " k"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def iterate(
    improve: Callable[[Array], tuple[Array, Array]],
    condition: Function,
    start: Float[Array, " k"],
    params: NamedParams,
) -> Root:
    """Repeat `improve`, which also gives its squared move, until that is within `params.tol`.

    `condition` is 0 at the root, and serves only for derivatives.
    """
    tol = jnp.maximum(params.tol, jnp.finfo(start.dtype).eps ** 0.75)

    def unfinished(last: tuple[Array, Array, Array]) -> Array:
        _, move, count = last
        return (move > tol) & (count < params.max_iter)

    def solve(_: Function, start: Array) -> tuple[Array, Array]:
        first = start, jnp.array(jnp.inf, start.dtype), jnp.zeros((), start.dtype)
        value, move, count = lax.while_loop(
            unfinished, lambda last: (*improve(last[0]), last[2] + 1), first
        )
        return value, jnp.stack([move, count])

    def solve_linear(linear: Function, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    value, (move, count) = lax.custom_root(condition, start, solve, solve_linear, has_aux=True)
    return Root(value, count.astype(jnp.int32), move <= tol)
