"""The paper's filters: a forecast, a linearisation and an update."""

from dataclasses import dataclass, field

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.forecasts import Holt, Transition
from jdse.filters.kernels import Kernel, Mixture
from jdse.filters.linalg import as_matrix, cholesky
from jdse.filters.linearise import Linearise
from jdse.filters.solvers import Solver
from jdse.filters.types import Function, Info, Params, Reading, State
from jdse.filters.updates import correntropy_update, kalman_update
from jdse.filters.whiten import as_reading, whiten


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanFilter:
    """A least-squares filter, or with a kernel a maximum-correntropy one (Algorithm 1)."""

    transition: Holt | Transition
    measure: Function
    linearise: Linearise = field(metadata={"static": True})
    kernel: Kernel | None = field(metadata={"static": True})
    solver: Solver = field(metadata={"static": True})

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = jnp.asarray(mean, jnp.result_type(mean, float))
        chex.assert_rank(start, 1)
        return State(start, as_matrix(cov, start), self.transition.remember(start))

    def step(self, params: Params, state: State, reading: Reading | Array) -> tuple[State, Info]:
        frame = as_reading(reading)
        # On a GPU, float32 products would otherwise be rounded to ten bits.
        with jax.default_matmul_precision("highest"):
            forecast = self.transition.forecast(params, state, self.linearise)
            root = cholesky(forecast.cov)
            linear = self.linearise(self.measure, forecast.mean, root, params)
            chex.assert_equal_shape([linear.value, frame.value])
            regression = whiten(forecast.mean, root, linear, frame, params)
            if self.kernel is None:
                mean, cov, info = kalman_update(regression)
            else:
                mixture = Mixture(self.kernel, params.widths, params.mixture).normalised()
                mean, cov, info = correntropy_update(regression, mixture, self.solver, params)
        return State(mean, cov, forecast.memory), info.masked(frame, mean)
