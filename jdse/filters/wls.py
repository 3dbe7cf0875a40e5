"""`wls` on any model: the static estimate of each frame alone, by weighted least squares.

It minimises χ² = (y - h(x))ᵀ R⁻¹ (y - h(x)) by Gauss–Newton steps, each solved by QR. Unlike the
sparse form that a grid gets, it takes correlated readings, any units and float32.

Abur and Gómez Expósito, Power System State Estimation: Theory and Implementation, 2004.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.arguments import as_gaussian
from jdse.filters.catalog import Parts
from jdse.filters.compiling import full_precision
from jdse.filters.model import ModelFunction
from jdse.filters.readings import step_arguments
from jdse.filters.regression.linalg import diagonal, gram
from jdse.filters.regression.linearise import LinearFit, differentiate
from jdse.filters.regression.whiten import whiten
from jdse.filters.types import Function, Info, Params, Reading, State

# Moves are counted in this unit, and an exact reading holds the state to a small part of it.
_UNIT = 1e-5
# The start counts as a reading, whose σ is reported for what the others do not determine. So that
# it moves nothing else in any units, its σ is at least this many times the one that they give.
_START_STD, _START_WEAKNESS = 1.0, 1e5


class _GaussNewtonState(NamedTuple):
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    residual: Float[Array, " m"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussNewton:
    """A filter in form only: each step starts from the first guess, which is all it remembers."""

    measure: Function
    angles: tuple[int, ...] = field(metadata={"static": True})

    is_static: ClassVar[bool] = True

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = as_gaussian(mean, cov)
        return State(*start, start.mean)

    @full_precision
    def step(
        self, params: Params, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(params, state, reading)
        measure, start = self._measure(frame, inputs), state.memory
        identity = jnp.eye(len(start), dtype=start.dtype)
        blank = jnp.zeros(frame.value.shape, start.dtype)
        last = lax.while_loop(
            lambda last: ~last.converged & (last.iterations < params.max_iter),
            lambda last: _gauss_newton_step(measure, params, frame, start, last),
            _GaussNewtonState(start, identity, blank, jnp.int32(0), jnp.bool_(False)),
        )
        cov = gram(_UNIT * jax.scipy.linalg.solve_triangular(last.chol, identity))
        info = Info(last.iterations, last.converged, blank + 1, last.residual)
        return State(last.mean, cov, start), info.masked(frame, last.mean)

    def log_density(self, params: Params, state: State, reading: Reading, inputs: Any) -> Array:
        """The restricted likelihood: the frame's density, integrated over a flat prior."""
        mean = self.step(*lax.stop_gradient((params, state, reading, inputs)))[0].mean
        frame = step_arguments(params, state, reading)[1]
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        value, jacobian = differentiate(self._measure(frame, inputs), mean, identity)
        std = _start_std(whiten(mean, identity, LinearFit(value, jacobian, None), frame).jacobian)
        linear = LinearFit(value, std[:, None] * jacobian, None)
        peak = jnp.log(std * (2 * jnp.pi) ** 0.5).sum()
        return whiten(mean, diagonal(std), linear, frame).log_density() + peak

    def _measure(self, frame: Reading, inputs: Any) -> ModelFunction:
        return ModelFunction(self.measure, inputs, "measure", len(frame.value), self.angles).near(
            frame.value
        )


def build(parts: Parts) -> GaussNewton:
    return GaussNewton(parts.measure, parts.angles)


def _start_std(jacobian: Float[Array, "n m"]) -> Float[Array, " n"]:
    """The start's σ for each entry of the state, from the whitened Jacobian."""
    sensitivity = jnp.linalg.norm(lax.stop_gradient(jacobian), axis=1)
    is_read = sensitivity > 1e-15 * sensitivity.max()  # More than rounding error.
    return jnp.maximum(jnp.where(is_read, _START_WEAKNESS / sensitivity, 0), _START_STD)


def _gauss_newton_step(
    measure: ModelFunction, params: Params, frame: Reading, start: Array, last: _GaussNewtonState
) -> _GaussNewtonState:
    """One Gauss–Newton step, halved until the sum of squares does not rise."""
    n, unit = len(start), _UNIT * jnp.eye(len(start), dtype=start.dtype)
    linear = LinearFit(*differentiate(measure, last.mean, unit), None)
    regression = whiten(last.mean, unit, linear, frame)
    start_std = _start_std(regression.jacobian / _UNIT)

    def errors(mean: Array) -> Array:
        residual = regression.in_sigmas(frame.value - measure(mean))
        return jnp.concatenate([residual, (start - mean) / start_std])

    # QR, since the normal equations of a grid with several voltage levels lose every digit.
    design, now = jnp.vstack([regression.jacobian.T, unit / start_std]), errors(last.mean)
    upper = jnp.linalg.qr(jnp.c_[design, now], mode="r")
    chol, projected = upper[:n, :n], upper[:n, n]
    move = _UNIT * jax.scipy.linalg.solve_triangular(chol, projected)

    rounding = jnp.finfo(start.dtype).eps ** 0.75 * (1 + now @ now)

    def overshoots(length: Array) -> Array:
        after = errors(last.mean + length * move)
        return ~(after @ after <= now @ now + rounding) & (length > 1e-6)

    length = lax.while_loop(overshoots, lambda length: length / 2, jnp.ones((), start.dtype))
    mean = last.mean + jnp.where(length > 1e-6, length * move, 0)
    converged = projected @ projected <= params.tol + rounding
    return _GaussNewtonState(mean, chol, errors(mean)[:-n], last.iterations + 1, converged)
