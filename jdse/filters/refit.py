"""A robust fit of one frame to a Gaussian forecast, re-linearised until the two agree."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.ascent import Solution, Stop, climb
from jdse.filters.kernels import Criterion, Mixture, quadratic
from jdse.filters.linalg import cholesky, diagonal, forward_solve, gram, inverse
from jdse.filters.linearise import Linear, differentiate
from jdse.filters.types import Function, Params, Reading
from jdse.filters.whiten import Regression, whiten

_MOST_LINEARISATIONS = 20
_NARROWING_STAGES = 5
_ROUGH_TOLERANCE = 0.1
# By how many σ the linear model may miss: for the fit to stand, and for its weights to be kept.
AGREED, NEARLY_AGREED = 0.05, 3.0


class Problem(NamedTuple):
    """One frame. The forecast is in terms of `coordinates(state)`, or else of the state."""

    measure: Function
    coordinates: Function | None
    mixture: Mixture
    params: Params
    frame: Reading
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]

    def criterion(self, prior_weight: float = 1.0) -> Criterion:
        """Kernels for the readings only. The forecast answers for its errors by jumping."""
        one = jnp.ones(1, self.mean.dtype)
        return Criterion(Mixture(quadratic, one, prior_weight * one), self.mixture)


class Local(NamedTuple):
    """The problem as a linear one, in which z stands for the state point + (z - at) @ to_state."""

    regression: Regression
    normal: Float[Array, "n n"]
    to_white: Float[Array, "n n"]
    to_state: Float[Array, "n n"]
    point: Float[Array, " n"]
    at: Float[Array, " n"]

    def state(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.point + (z - self.at) @ self.to_state

    def guide(self, prior_weight: float = 1.0) -> Float[Array, "n n"]:
        return inverse(self.normal + diagonal(jnp.full_like(self.at, prior_weight)))


class Fit(NamedTuple):
    local: Local
    z: Float[Array, " n"]
    mismatch: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def chart(coordinates: Function | None, point: Array, rows: Array) -> tuple[Array, Array]:
    """A state's coordinates, and small changes of them turned into changes of the state."""
    if coordinates is None:
        return point, rows
    value, slope = differentiate(coordinates, point, jnp.eye(len(point), dtype=point.dtype))
    return value, jnp.linalg.solve(slope.T, rows.T).T


def localise(problem: Problem, point: Float[Array, " n"]) -> Local:
    root = cholesky(problem.cov)
    to_white = forward_solve(problem.cov, jnp.eye(len(root), dtype=root.dtype)).T
    value, to_state = chart(problem.coordinates, point, root)
    at = (value - problem.mean) @ to_white
    image, slope = differentiate(problem.measure, point, to_state)
    linear = Linear(image - at @ slope, slope, None)
    regression = whiten(problem.mean, root, linear, problem.frame, problem.params)
    return Local(regression, gram(regression.slope), to_white, to_state, point, at)


def narrow(
    regression: Regression,
    criterion: Criterion,
    guide: Array,
    stop: Stop,
    start: Array,
    widening: ArrayLike,
    from_wide: ArrayLike = True,
) -> Solution:
    """Climb with kernels that start wider by a factor, so that no good reading is locked out."""
    doubt = jnp.ones_like(regression.innovation) if regression.doubt is None else regression.doubt
    log_widening = jnp.log(widening)

    def stage(number: Array, last: Solution) -> Solution:
        left = (1 - number / _NARROWING_STAGES).astype(start.dtype)
        wider = regression._replace(doubt=doubt * jnp.exp(-left * log_widening))
        least = jnp.where(left > 0, _ROUGH_TOLERANCE, stop.least)
        solution = climb(wider, criterion, guide, stop._replace(least=least), last.z)
        return solution._replace(iterations=last.iterations + solution.iterations)

    first = jnp.where(from_wide, 0, _NARROWING_STAGES)
    return lax.fori_loop(first, _NARROWING_STAGES + 1, stage, Solution.at(start))


def refit(problem: Problem, start: Fit) -> Fit:
    """The best fit, found from the state of an earlier one."""

    def once_more(counted: tuple[Array, Fit]) -> tuple[Array, Fit]:
        count, last = counted
        local = localise(problem, last.local.state(last.z))
        regression, afresh = local.regression, last.mismatch > NEARLY_AGREED
        stop = Stop(regression.slope, problem.params.tol, problem.params.max_iter)
        spread = 1 + jnp.sum(regression.slope**2, axis=0)
        z = jnp.where(afresh, 0, local.at)
        found = narrow(regression, problem.criterion(), local.guide(), stop, z, spread, afresh)
        mismatch = _mismatch(problem, local, found.z)
        iterations, converged = last.iterations + found.iterations, found.converged
        return count + 1, Fit(local, found.z, mismatch, iterations, converged & (mismatch < AGREED))

    def unsettled(counted: tuple[Array, Fit]) -> Array:
        return (counted[0] < _MOST_LINEARISATIONS) & (counted[1].mismatch >= AGREED)

    unknown = jnp.full_like(start.mismatch, jnp.inf)
    return lax.while_loop(unsettled, once_more, (jnp.int32(0), start._replace(mismatch=unknown)))[1]


def _mismatch(problem: Problem, local: Local, z: Array) -> Array:
    """The linear model's worst error at z, in σ, over the readings that count and the forecast."""
    regression, state = local.regression, local.state(z)
    residual = regression.residual(z)
    missed = regression.scale_readings(problem.frame.value - problem.measure(state)) - residual
    worst = jnp.max(problem.mixture.weight(regression.squared(residual)) * jnp.abs(missed))
    if problem.coordinates is None:
        return worst
    # The forecast's σ is the wider one, so an error in it counts for less.
    off = (problem.coordinates(state) - problem.mean) @ local.to_white - z
    return jnp.maximum(worst, 0.1 * jnp.abs(off).max())
