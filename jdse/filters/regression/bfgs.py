"""Maximising the correntropy by the quasi-Newton method BFGS. No iteration goes downhill.

The objective is Σ κ(zᵢ²) + Σ κ(eⱼ²), for the forecast's errors z and the residuals e = r - z J.
A step goes along H g, for the gradient g and an inverse Hessian H that is learned from the change
of g. Its length is Newton's, held within a parabola that lies below the objective.

Nocedal and Wright, Numerical Optimization, 2nd edition, 2006.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.batching import narrowing_while_loop
from jdse.filters.compiling import Result, as_one_kernel
from jdse.filters.kernels import Criterion
from jdse.filters.regression.whiten import Regression

# Where the correntropy is flat, a step may change the weighted errors by this many σ. Longer ones
# often pass over the maximum that Algorithm 1 would stop at.
_TRUST_RADIUS = 0.3
# A step updates the Hessian only if it met this share of the curvature that its weights stand for.
_LEAST_CURVATURE = 0.2
_MOST_SELF_SCALING = 1.3
_ROUGH_TOLERANCE = 0.1


class Solution(NamedTuple):
    """The last iterate, and the one whose weights go into the covariance."""

    z: Float[Array, " n"]
    weighed_at: Float[Array, " n"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]

    @classmethod
    def at(cls, start: Float[Array, " n"]) -> "Solution":
        return cls(start, start, jnp.int32(0), jnp.bool_(False))

    def unfinished(self, max_iter: ArrayLike) -> Array:
        return ~self.converged & (self.iterations < max_iter)


class Ascent(NamedTuple):
    """How far BFGS has come, and the inverse Hessian to go on with."""

    solution: Solution
    inverse_hessian: Float[Array, "n n"]


class Stop(NamedTuple):
    """The squared step at which to stop: in the readings' σ and, if given, in the state's units."""

    max_iter: ArrayLike
    in_sigmas: ArrayLike
    in_state: ArrayLike | None = None


class _Climb(NamedTuple):
    regression: Regression
    criterion: Criterion
    prior_scale: Float[Array, ""]
    stop: Stop


class _BfgsState(NamedTuple):
    """`step` is the last change of z, and `bound` the curvature of the lower bound along it."""

    solution: Solution
    residual: Float[Array, " m"]
    inverse_hessian: Float[Array, "n n"]
    gradient: Float[Array, " n"]
    direction: Float[Array, " n"]
    step: Float[Array, " n"]
    bound: Float[Array, ""]


def anneal(
    regression: Regression,
    criterion: Criterion,
    preconditioner: Float[Array, "n n"],
    stop: Stop,
    start: Float[Array, " n"],
    widening: ArrayLike,
    stages: ArrayLike,
) -> Solution:
    """The solution of `maximise_in_stages`, compiled as one kernel."""
    regression = regression._replace(linearisation_residual=None)
    arguments = regression, criterion, preconditioner, stop, start, widening, jnp.int32(stages)
    return compiled_as_one(criterion, lambda *given: maximise_in_stages(*given)[0], *arguments)


def compiled_as_one(
    criterion: Criterion, function: Callable[..., Result], *arguments: Any
) -> Result:
    """Call a function as one XLA kernel, unless a user's own operations might forbid that."""
    return as_one_kernel(function, *arguments) if criterion.is_built_in else function(*arguments)


def maximise_in_stages(
    regression: Regression,
    criterion: Criterion,
    preconditioner: Array,
    stop: Stop,
    start: Array,
    widening: ArrayLike,
    stages: Array,
) -> Ascent:
    """Maximise with kernels that start wider by a factor, so that no good reading is locked out.

    This is graduated non-convexity (Blake and Zisserman, 1987). The kernels narrow geometrically
    in `stages` rough solves, before the last at their own width. All share `stop.max_iter`.
    The forecast's kernel starts as wide as the widest, or an outlier would overrule the forecast.
    """

    def stage(number: Array, last: Ascent) -> Ascent:
        left = ((stages - number) / jnp.maximum(stages, 1)).astype(start.dtype)
        is_rough = number < stages

        def narrowed(factor: ArrayLike) -> Array:
            return jnp.exp(-left * jnp.log(factor)).astype(start.dtype)

        scale, prior_scale = lax.cond(
            is_rough,
            lambda: (regression.kernel_scale * narrowed(widening), narrowed(jnp.max(widening))),
            lambda: (regression.kernel_scale, jnp.ones((), start.dtype)),
        )
        limits = Stop(
            stop.max_iter - (stages - number) * (stop.max_iter // (stages + 1)),
            jnp.where(is_rough, _ROUGH_TOLERANCE, stop.in_sigmas),
            None if stop.in_state is None else jnp.where(is_rough, jnp.inf, stop.in_state),
        )
        resumed = last.solution._replace(converged=jnp.bool_(False))
        widened = regression._replace(kernel_scale=scale)
        return maximise(widened, criterion, prior_scale, preconditioner, limits, resumed)

    return lax.fori_loop(
        jnp.int32(0), stages + 1, stage, Ascent(Solution.at(start), preconditioner)
    )


def maximise(
    regression: Regression,
    criterion: Criterion,
    prior_scale: Float[Array, ""],
    preconditioner: Float[Array, "n n"],
    stop: Stop,
    start: Solution,
) -> Ascent:
    """From `start` to a maximum of Eq. 30. The preconditioner is the first inverse Hessian.

    `prior_scale` multiplies the squared errors that the forecast's kernel sees.
    """
    zero = jnp.zeros_like(start.z)
    first = _BfgsState(
        start, regression.residual(start.z), preconditioner, zero, zero, zero, zero[0]
    )
    problem = _Climb(regression, criterion, prior_scale, stop)
    last = narrowing_while_loop(_is_unfinished, _iterate, problem, first)
    return Ascent(last.solution, last.inverse_hessian)


def _is_unfinished(problem: _Climb, last: _BfgsState) -> Array:
    return last.solution.unfinished(problem.stop.max_iter)


def _iterate(problem: _Climb, last: _BfgsState) -> _BfgsState:
    regression, (prior, readings), prior_scale, stop = problem
    tiny = jnp.finfo(last.residual.dtype).tiny
    z, squared = last.solution.z, regression.squared(last.residual)
    prior_squared = prior_scale * z**2
    prior_weight, weight = prior.weight(prior_squared), readings.weight(squared)
    gradient = regression.jacobian @ (weight * last.residual) - prior_weight * z  # Eq. 32
    inverse_hessian, direction = _updated(last, gradient)
    effect = direction @ regression.jacobian

    # The weights define a parabola that lies below the correntropy, so a step of up to twice
    # the way to its top is safe. A longer one is taken only if the correntropy rises.
    derivative = gradient @ direction
    by_reading = jnp.stack([weight, readings.curvature(squared), jnp.ones_like(weight)])
    bound, newton, squared_effect = by_reading @ effect**2
    bound += prior_weight @ direction**2 + tiny
    newton += prior.curvature(prior_squared) @ direction**2
    safe = derivative / (jnp.maximum(newton, bound / 2) + tiny)
    longer = jnp.minimum(
        derivative / (jnp.maximum(newton, bound / 1e3) + tiny), _TRUST_RADIUS * lax.rsqrt(bound)
    )
    length = lax.cond(
        longer > safe,
        lambda: jnp.where(
            _increase(problem, z, last.residual, longer * direction, longer * effect) > 0,
            longer,
            safe,
        ),
        lambda: safe,
    )

    settled = length**2 * squared_effect <= stop.in_sigmas
    if stop.in_state is not None:
        # Eq. 43 judges the move that reweighting would make, which is to the parabola's top.
        move = derivative / bound * (direction @ regression.chol)
        settled &= move @ move <= stop.in_state
    step = length * direction
    solution = Solution(z + step, z + step, last.solution.iterations + 1, settled)
    residual = last.residual - length * effect
    return _BfgsState(
        solution, residual, inverse_hessian, gradient, direction, step, length**2 * bound
    )


def _increase(problem: _Climb, z: Array, residual: Array, step: Array, effect: Array) -> Array:
    """Of the correntropy, by a step whose `effect` is the fall of the residual."""
    regression, (prior, readings), prior_scale, _ = problem
    tiny = jnp.finfo(z.dtype).tiny
    before, after = regression.squared(residual), regression.squared(residual - effect)
    # An exact reading is weighed by least squares, and the others as if by their own kernel.
    scale = regression.kernel_scale
    by_kernel = (readings.similarity(after) - readings.similarity(before)) / (scale + tiny)
    of_readings = jnp.where(scale > 0, by_kernel, effect * (2 * residual - effect))
    old, new = (prior.similarity(prior_scale * errors**2) for errors in (z, z + step))
    return of_readings.sum() + (new - old).sum() / prior_scale


def _updated(last: _BfgsState, gradient: Array) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The inverse Hessian after the last step, and the next direction.

    This is the BFGS update, with the self-scaling of Oren and Luenberger (1974).
    """
    s, y = last.step, last.gradient - gradient
    preconditioned = gradient @ last.inverse_hessian
    mapped, curvature = last.direction - preconditioned, s @ y
    is_updated = curvature > _LEAST_CURVATURE * last.bound + jnp.finfo(s.dtype).tiny ** 0.5
    rho = jnp.where(is_updated, 1 / curvature, 0)
    expected = y @ mapped
    scaling = jnp.where(is_updated, jnp.clip(curvature / expected, 1, _MOST_SELF_SCALING), 1)
    u = rho * ((1 + rho * scaling * expected) / 2 * s - scaling * mapped)
    inverse_hessian = scaling * last.inverse_hessian + jnp.outer(u, s) + jnp.outer(s, u)
    return inverse_hessian, scaling * preconditioned + (s @ gradient) * u + (u @ gradient) * s
