"""`adaptive-ckmmc`: fit the frame, with any jumps, and learn the process noise.

The model is a random walk c(xₜ) = c(xₜ₋₁) + wₜ in some coordinates c, read as yₜ = h(xₜ) + vₜ.
The noise w is a sum of directions, whose variances are learned and may jump for one step. The
errors v may be outliers, and are weighed by a mixture of kernels.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.errors import InputError
from jdse.filters.adaptive.iterated import (
    LARGEST_USABLE_ERROR,
    FrameModel,
    IteratedFit,
    change_of_coordinates,
    linearise_at,
)
from jdse.filters.adaptive.jumps import (
    Jumps,
    fit_with_jumps,
    posterior_cov,
    variance_factor,
)
from jdse.filters.adaptive.process_noise import NoiseScale, ProcessNoise, ScoreTest
from jdse.filters.arguments import as_gaussian
from jdse.filters.catalog import Parts
from jdse.filters.compiling import full_precision
from jdse.filters.kalman.predict import Link
from jdse.filters.kernels import Kernel, KernelMixture, cauchy
from jdse.filters.model import ModelFunction
from jdse.filters.readings import step_arguments
from jdse.filters.regression.bfgs import Solution
from jdse.filters.regression.linalg import as_matrix, cholesky
from jdse.filters.regression.solvers import fixed_point
from jdse.filters.types import Function, Gaussian, Info, Params, Reading, State
from jdse.sparse.blocks import chosen

_NEWTON_STEPS = 3


class AdaptiveMemory(NamedTuple):
    """Saved streams hold these fields by name.

    Attributes:
        belief: The estimate, in the coordinates of the random walk.
        volatility: The learned scale of the process noise.
        used: Each direction's variance in the step just made, with any jump.
    """

    belief: Gaussian
    volatility: NoiseScale
    used: Float[Array, " directions"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveFilter:
    """The noise's directions are the rows of Q's factor, and each group scaling as one."""

    measure: Function
    coordinates: Function | None
    groups: Float[Array, "groups n"] | None
    kernel: Kernel = field(metadata={"static": True})
    angles: tuple[int, ...] = field(metadata={"static": True})

    @full_precision
    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start, start_cov = as_gaussian(mean, cov)
        if self.groups is not None and self.groups.shape[1:] != start.shape:
            raise InputError(f"groups must have shape (k, {len(start)}), not {self.groups.shape}")
        value, to_state = change_of_coordinates(self.coordinates, start, cholesky(start_cov))
        directions = len(start) + (0 if self.groups is None else len(self.groups))
        scale = NoiseScale.as_given(directions, start.dtype)
        memory = AdaptiveMemory(Gaussian(value, start_cov), scale, scale.variance)
        return State(start, to_state.T @ to_state, memory)

    @full_precision
    def step(
        self, params: Params, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        model, noise = self._predict(params, state, reading, inputs)
        fit, jumps = _best_fit(model, noise, state.mean)

        linear, regression = fit.linearised, fit.linearised.regression
        _, weight = regression.weights(model.criterion(), fit.z)
        cov, chol = posterior_cov(regression, weight), regression.chol
        directions = noise.directions @ linear.to_white
        test = ScoreTest.of(directions, fit.z, cov)
        cov += ProcessNoise(directions, jumps.deferred).cov()
        scale = state.memory.volatility.learned(
            test, variance_factor(model, fit), model.frame.elapsed, model.params
        )
        belief = Gaussian(model.mean + fit.z @ chol, chol.T @ cov @ chol)
        memory = AdaptiveMemory(belief, scale, noise.variance + jumps.taken)
        new = State(linear.state(fit.z), linear.to_state.T @ cov @ linear.to_state, memory)

        # A frame that cannot be fitted is reported as unconverged, and leaves the forecast.
        usable = (fit.linearisation_error < LARGEST_USABLE_ERROR) & jnp.isfinite(jnp.trace(new.cov))
        new = chosen(usable, new, _forecast(state, noise))
        residual = jnp.where(usable, regression.residual(fit.z), jnp.nan)
        info = Info(fit.iterations, fit.converged & usable, jnp.where(usable, weight, 0), residual)
        return new, info.masked(model.frame, new.mean)

    def log_density(self, params: Params, state: State, reading: Reading, inputs: Any) -> Array:
        model, noise = self._predict(params, state, reading, inputs)
        return linearise_at(model.with_noise(noise.cov()), state.mean).regression.log_density()

    def belief(self, state: State) -> Gaussian:
        return state.memory.belief

    def forecast_between(
        self, params: Params, before: State, after: State, elapsed: Array, inputs: Any
    ) -> tuple[Gaussian, Link]:
        mean, cov = belief = self.belief(before)
        noise = ProcessNoise(self._directions(params, belief), after.memory.used).cov()
        return Gaussian(mean, cov + noise), Link(1.0, noise)

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        """Invert the coordinates by Newton's method, with the Jacobian at `near`."""
        identity = jnp.eye(len(near.mean), dtype=near.mean.dtype)
        _, to_state = change_of_coordinates(self.coordinates, near.mean, identity)
        point, place = near.mean, self.coordinates or (lambda state: state)
        for _ in range(_NEWTON_STEPS):
            point = point + (belief.mean - place(point)) @ to_state
        return Gaussian(point, to_state.T @ belief.cov @ to_state)

    def _predict(
        self, params: Params, state: State, reading: Reading | Array, inputs: Any
    ) -> tuple[FrameModel, ProcessNoise]:
        params, frame = step_arguments(params, state, reading)
        belief, scale, _ = state.memory
        measure = ModelFunction(self.measure, inputs, "measure", len(frame.value), self.angles)
        mixture = KernelMixture(self.kernel, params.widths, params.mixture).normalised()
        return (
            FrameModel(
                measure.near(frame.value), self.coordinates, mixture, params, frame, *belief
            ),
            ProcessNoise(self._directions(params, belief), scale.variance * frame.elapsed),
        )

    def _directions(self, params: Params, belief: Gaussian) -> Float[Array, "directions n"]:
        own = cholesky(as_matrix(params.process_cov, belief.mean))
        if self.groups is None:
            return own
        return jnp.vstack([own, self.groups.astype(own.dtype) * belief.mean])


def build(parts: Parts) -> AdaptiveFilter:
    kernel = parts.kernel or cauchy
    return AdaptiveFilter(parts.measure, parts.coordinates, parts.groups, kernel, parts.angles)


def _forecast(state: State, noise: ProcessNoise) -> State:
    """After a step without readings. `cov` grows by as much as any variance of the belief."""
    (mean, cov), scale, _ = state.memory
    wider = cov + noise.cov()
    growth = jnp.max(jnp.diag(wider) / (jnp.diag(cov) + jnp.finfo(cov.dtype).tiny ** 0.25))
    return State(
        state.mean, growth * state.cov, AdaptiveMemory(Gaussian(mean, wider), scale, noise.variance)
    )


@jax.custom_jvp
def _best_fit(model: FrameModel, noise: ProcessNoise, point: Array) -> tuple[IteratedFit, Jumps]:
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise_at, model, point))
    zero = jnp.zeros((), point.dtype)
    start = IteratedFit(blank._replace(point=point), blank.at, zero, jnp.int32(0), jnp.bool_(False))
    return fit_with_jumps(model, noise, start)


@_best_fit.defjvp
@full_precision
def _best_fit_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Derivatives hold the jumps and the point of linearisation fixed."""
    fit, jumps = jax.lax.stop_gradient(_best_fit(*primals))

    def refitted(model: FrameModel, noise: ProcessNoise) -> tuple[IteratedFit, Jumps]:
        linear = linearise_at(model.with_noise(noise.cov(jumps.taken)), fit.linearised.point)
        z = fixed_point(_already_solved, linear.regression, model.criterion(), fit.z).z
        return fit._replace(linearised=linear, z=z), jumps

    return jax.jvp(refitted, primals[:2], tangents[:2])


def _already_solved(regression: object, criterion: object, z: Array) -> Solution:
    return Solution.at(z)
