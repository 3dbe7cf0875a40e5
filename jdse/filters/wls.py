"""`wls`: weighted least squares on each frame alone, by Gauss–Newton."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jdse.filters.linalg import as_matrix, gram
from jdse.filters.linearise import Linear, differentiate
from jdse.filters.types import Function, Info, Params, Reading, State, as_vector
from jdse.filters.whiten import as_reading, whiten

# Moves are counted in this unit, and an exact reading holds the state to a small part of it.
_UNIT = 1e-5
# The start counts as a reading with this σ. It is too weak to move what the readings determine,
# and is the σ reported for what they do not.
_START_STD = 1.0


class _Iterate(NamedTuple):
    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    residual: Float[Array, " m"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """A filter in form only: each step starts from the first guess, which is all it remembers."""

    measure: Function

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = as_vector(mean)
        return State(start, as_matrix(cov, start), start)

    @jax.default_matmul_precision("highest")
    def step(self, params: Params, state: State, reading: Reading | Array) -> tuple[State, Info]:
        frame, start = as_reading(reading), state.memory
        identity = jnp.eye(len(start), dtype=start.dtype)
        blank = jnp.zeros(frame.value.shape, start.dtype)
        last = lax.while_loop(
            lambda last: ~last.converged & (last.iterations < params.max_iter),
            lambda last: self._improve(params, frame, start, last),
            _Iterate(start, identity, blank, jnp.int32(0), jnp.bool_(False)),
        )
        cov = gram(_UNIT * jax.scipy.linalg.solve_triangular(last.root, identity))
        info = Info(last.iterations, last.converged, blank + 1, last.residual)
        return State(last.mean, cov, start), info.masked(frame, last.mean)

    def _improve(self, params: Params, frame: Reading, start: Array, last: _Iterate) -> _Iterate:
        n, unit = len(start), _UNIT * jnp.eye(len(start), dtype=start.dtype)
        linear = Linear(*differentiate(self.measure, last.mean, unit), None)
        regression = whiten(last.mean, unit, linear, frame, params)

        def errors(mean: Array) -> Array:
            residual = regression.scale_readings(frame.value - self.measure(mean))
            return jnp.concatenate([residual, (start - mean) / _START_STD])

        # QR, since the normal equations of a grid with several voltage levels lose every digit.
        design, now = jnp.vstack([regression.slope.T, unit / _START_STD]), errors(last.mean)
        upper = jnp.linalg.qr(jnp.c_[design, now], mode="r")
        root, gain = upper[:n, :n], upper[:n, n]
        move = _UNIT * jax.scipy.linalg.solve_triangular(root, gain)

        rounding = jnp.finfo(start.dtype).eps ** 0.75 * (1 + now @ now)

        def overshoots(length: Array) -> Array:
            after = errors(last.mean + length * move)
            return ~(after @ after <= now @ now + rounding) & (length > 1e-6)

        length = lax.while_loop(overshoots, lambda length: length / 2, jnp.ones((), start.dtype))
        mean = last.mean + jnp.where(length > 1e-6, length * move, 0)
        converged = gain @ gain <= params.tol + rounding
        return _Iterate(mean, root, errors(mean)[:-n], last.iterations + 1, converged)
