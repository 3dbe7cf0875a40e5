"""`iekf`: the iterated extended Kalman filter.

The update is the Gauss–Newton method on the forecast x̄, of covariance P, and the readings y:

    minimise  (x - x̄)ᵀ P⁻¹ (x - x̄) + (y - h(x))ᵀ R⁻¹ (y - h(x)).

Its first step is the EKF's. Unlike in the source, a step is halved until the cost does not rise.

Bell and Cathey, "The iterated Kalman filter update as a Gauss–Newton method", IEEE Trans.
Automatic Control 38(2), 1993.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jdse.filters.compiling import full_precision
from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.kalman.update import weighted_cov
from jdse.filters.readings import step_arguments
from jdse.filters.regression.linalg import solve
from jdse.filters.regression.linearise import differentiate, first_order
from jdse.filters.regression.solvers import iterate
from jdse.filters.regression.whiten import Regression
from jdse.filters.types import Info, Reading, State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IteratedFilter(GaussianFilter):
    linearise = staticmethod(first_order)

    @full_precision
    def step(
        self, params: Any, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(params, state, reading)
        forecast, first = self.predict(params, state, frame, inputs)
        measure = self.measurement(forecast.mean, frame, inputs)
        ones = jnp.ones_like(forecast.mean), jnp.ones_like(frame.value)

        def state_at(z: Array) -> Array:
            return forecast.mean + z @ first.chol

        def residual(x: Array) -> Array:
            expected = measure(x)
            return first.in_sigmas(measure.unwrapped(frame.value, expected) - expected)

        def cost(z: Array) -> Array:
            return z @ z + jnp.sum(residual(state_at(z)) ** 2)

        def linearised(z: Array) -> Regression:
            left, jacobian = differentiate(residual, state_at(z), -first.chol)
            return first._replace(jacobian=jacobian, innovation=left)

        def gauss_newton(z: Array) -> tuple[Array, Array]:
            here = linearised(z)
            downhill = here.jacobian @ here.innovation - z
            move = solve(here.information(*ones), downhill[:, None])[:, 0]
            gain, epsilon = move @ downhill, jnp.finfo(z.dtype).eps
            now = (z @ z + here.innovation @ here.innovation) * (1 + epsilon**0.75)
            length = lax.while_loop(
                lambda length: ~(cost(z + length * move) <= now) & (length > epsilon),
                lambda length: length / 2,
                jnp.ones((), z.dtype),
            )
            return z + length * move, length * gain

        z, iterations, converged = iterate(gauss_newton, jax.grad(cost), 0 * ones[0], params)
        last, mean = linearised(z), state_at(z)
        info = Info(iterations, converged, ones[1], last.innovation)
        return State(mean, weighted_cov(last, *ones), forecast.memory), info.masked(frame, mean)
