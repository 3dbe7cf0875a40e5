"""Climbing the correntropy by nonlinear conjugate gradients. No iteration goes downhill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.compiling import as_one_kernel
from jdse.filters.kernels import Criterion, cauchy, gaussian
from jdse.filters.linalg import diagonal, inverse
from jdse.filters.whiten import Regression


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


class Stop(NamedTuple):
    """A climb ends when the squared length of move @ metric falls to `least`."""

    metric: Float[Array, "n k"]
    least: ArrayLike
    max_iter: ArrayLike


class _Search(NamedTuple):
    solution: Solution
    residual: Float[Array, " m"]
    direction: Float[Array, " n"]
    ascent: Float[Array, " n"]
    steepness: Float[Array, ""]


def preconditioner(regression: Regression, criterion: Criterion) -> Float[Array, "n n"]:
    """The inverse of the normal matrix at the forecast, where it is never singular.

    The first direction is then Algorithm 1's, so the two mostly end at the same maximum.
    """
    prior_weight, weight = regression.weights(criterion, jnp.zeros_like(regression.forecast))
    return inverse((regression.slope * weight) @ regression.slope.T + diagonal(prior_weight))


def climb(
    regression: Regression, criterion: Criterion, guide: Array, stop: Stop, start: Array
) -> Solution:
    """From `start` to a maximum, with `guide` as the preconditioner."""
    if criterion.readings.kernel not in (cauchy, gaussian):
        # A user's kernel may hold operations that cannot be compiled that way.
        return _climb(regression, criterion, guide, stop, start)
    return as_one_kernel(_climb, regression, criterion, guide, stop, start)


def _climb(
    regression: Regression, criterion: Criterion, guide: Array, stop: Stop, start: Array
) -> Solution:
    prior, readings = criterion
    tiny = jnp.finfo(start.dtype).tiny

    def iterate(last: _Search) -> _Search:
        z, squared = last.solution.z, regression.squared(last.residual)
        prior_weight, weight = prior.weight(z**2), readings.weight(squared)
        gradient = regression.slope @ (weight * last.residual) - prior_weight * z
        ascent = gradient @ guide
        steepness = gradient @ ascent
        momentum = jnp.maximum(steepness - gradient @ last.ascent, 0) / (last.steepness + tiny)
        direction = ascent + momentum * last.direction  # Polak–Ribière
        effect = direction @ regression.slope

        # The weights define a parabola that lies below the correntropy. A step of up to twice
        # the way to its top cannot end lower, so Newton's step is held to that.
        bound = prior_weight @ direction**2 + weight @ effect**2
        newton = prior.curvature(z**2) @ direction**2 + readings.curvature(squared) @ effect**2
        length = (gradient @ direction) / (jnp.maximum(newton, bound / 2) + tiny)

        move = direction @ stop.metric
        z = z + length * direction
        settled = length**2 * (move @ move) <= stop.least
        solution = Solution(z, z, last.solution.iterations + 1, settled)
        return _Search(solution, last.residual - length * effect, direction, ascent, steepness)

    still, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = _Search(Solution.at(start), regression.residual(start), still, still, one)
    return lax.while_loop(lambda s: s.solution.unfinished(stop.max_iter), iterate, first).solution
