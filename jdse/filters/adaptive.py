"""`adaptive-ckmmc`: a random walk that learns its own size, and a robust update that can jump."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.ascent import Solution
from jdse.filters.jumps import Walk, fit_with_jumps, misfit, weighted_cov
from jdse.filters.kernels import Kernel, Mixture
from jdse.filters.linalg import as_matrix, cholesky
from jdse.filters.refit import NEARLY_AGREED, Fit, Problem, chart, localise
from jdse.filters.solvers import fixed_point
from jdse.filters.types import Function, Gaussian, Info, Params, Reading, State, as_vector
from jdse.filters.volatility import Evidence, Volatility
from jdse.filters.whiten import as_reading

_NEWTON_STEPS = 3


class Memory(NamedTuple):
    """The estimate in the walk's coordinates, and each cause's variance in the step just made."""

    belief: Gaussian
    volatility: Volatility
    used: Float[Array, " causes"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveFilter:
    """The causes of change are the rows of Q's factor, and each group scaling up or down as one."""

    measure: Function
    coordinates: Function | None
    groups: Float[Array, "groups n"] | None
    kernel: Kernel = field(metadata={"static": True})

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = as_vector(mean)
        spread = as_matrix(cov, start)
        value, to_state = chart(self.coordinates, start, cholesky(spread))
        causes = len(start) + (0 if self.groups is None else len(self.groups))
        volatility = Volatility.as_given(causes, start.dtype)
        memory = Memory(Gaussian(value, spread), volatility, volatility.variance)
        return State(start, to_state.T @ to_state, memory)

    @jax.default_matmul_precision("highest")
    def step(self, params: Params, state: State, reading: Reading | Array) -> tuple[State, Info]:
        frame, (belief, volatility, _) = as_reading(reading), state.memory
        elapsed = jnp.asarray(frame.elapsed, state.mean.dtype)
        walk = Walk(self._causes(params, belief), volatility.variance * elapsed)
        mixture = Mixture(self.kernel, params.widths, params.mixture).normalised()
        problem = Problem(self.measure, self.coordinates, mixture, params, frame, *belief)
        fit, extra = _best_fit(problem, walk, state.mean)

        local, regression, root = fit.local, fit.local.regression, fit.local.regression.root
        _, weight = regression.weights(problem.criterion(), fit.z)
        cov = weighted_cov(regression, weight)
        evidence = Evidence.of(walk.causes @ local.to_white, fit.z, cov)
        memory = Memory(
            Gaussian(belief.mean + fit.z @ root, root.T @ cov @ root),
            volatility.learned(evidence, misfit(problem, fit), elapsed, params),
            walk.variance + extra,
        )
        new = State(local.state(fit.z), local.to_state.T @ cov @ local.to_state, memory)

        # A frame that cannot be fitted is reported as unconverged, and leaves the forecast.
        usable = (fit.mismatch < NEARLY_AGREED) & jnp.isfinite(jnp.trace(new.cov))
        new = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, _coasted(state, walk))
        residual = jnp.where(usable, regression.residual(fit.z), jnp.nan)
        info = Info(fit.iterations, fit.converged & usable, jnp.where(usable, weight, 0), residual)
        return new, info.masked(frame, new.mean)

    def belief(self, state: State) -> Gaussian:
        return state.memory.belief

    def forecast_between(
        self, params: Params, before: State, after: State
    ) -> tuple[Gaussian, Array]:
        mean, cov = belief = self.belief(before)
        walk = Walk(self._causes(params, belief), after.memory.used)
        return Gaussian(mean, cov + walk.cov(jnp.zeros_like(walk.variance))), cov

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        identity = jnp.eye(len(near.mean), dtype=near.mean.dtype)
        _, to_state = chart(self.coordinates, near.mean, identity)
        point, place = near.mean, self.coordinates or (lambda state: state)
        for _ in range(_NEWTON_STEPS):
            point = point + (belief.mean - place(point)) @ to_state
        return Gaussian(point, to_state.T @ belief.cov @ to_state)

    def _causes(self, params: Params, belief: Gaussian) -> Float[Array, "causes n"]:
        own = cholesky(as_matrix(params.process_cov, belief.mean))
        return own if self.groups is None else jnp.vstack([own, self.groups * belief.mean])


def _coasted(state: State, walk: Walk) -> State:
    (mean, cov), volatility, _ = state.memory
    wider = cov + walk.cov(jnp.zeros_like(walk.variance))
    growth = jnp.max(jnp.diag(wider) / (jnp.diag(cov) + jnp.finfo(cov.dtype).tiny ** 0.25))
    return State(
        state.mean, growth * state.cov, Memory(Gaussian(mean, wider), volatility, walk.variance)
    )


@jax.custom_jvp
def _best_fit(problem: Problem, walk: Walk, point: Array) -> tuple[Fit, Array]:
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(localise, problem, point))
    zero = jnp.zeros((), point.dtype)
    start = Fit(blank._replace(point=point), blank.at, zero, jnp.int32(0), jnp.bool_(False))
    return fit_with_jumps(problem, walk, start)


@_best_fit.defjvp
def _best_fit_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Derivatives hold the jumps and the point of linearisation fixed."""
    fit, extra = jax.lax.stop_gradient(_best_fit(*primals))

    def found_again(problem: Problem, walk: Walk) -> tuple[Fit, Array]:
        local = localise(problem._replace(cov=problem.cov + walk.cov(extra)), fit.local.point)
        z = fixed_point(_already_solved, local.regression, problem.criterion(), fit.z).z
        return fit._replace(local=local, z=z), extra

    return jax.jvp(found_again, primals[:2], tangents[:2])


def _already_solved(regression: object, criterion: object, z: Array) -> Solution:
    return Solution.at(z)
