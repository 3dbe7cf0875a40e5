"""The paper's filters: a forecast, a linearisation and an update."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.forecasts import Holt, Transition
from jdse.filters.kernels import Criterion, Kernel, Mixture
from jdse.filters.linalg import as_matrix, cholesky
from jdse.filters.linearise import Linearise
from jdse.filters.solvers import Solver
from jdse.filters.types import Function, Gaussian, Info, Params, Reading, State, as_vector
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
        start = as_vector(mean)
        return State(start, as_matrix(cov, start), self.transition.remember(start))

    # On a GPU, float32 products would otherwise be rounded to ten bits.
    @jax.default_matmul_precision("highest")
    def step(self, params: Params, state: State, reading: Reading | Array) -> tuple[State, Info]:
        frame = as_reading(reading)
        forecast, _ = self.transition.forecast(params, state, self.linearise)
        root = cholesky(forecast.cov)
        linear = self.linearise(self.measure, forecast.mean, root, params)
        regression = whiten(forecast.mean, root, linear, frame, params)
        if self.kernel is None:
            mean, cov, info = kalman_update(regression)
        else:
            mixture = Mixture(self.kernel, params.widths, params.mixture).normalised()
            criterion = Criterion(mixture, mixture)
            mean, cov, info = correntropy_update(regression, criterion, self.solver, params)
        return State(mean, cov, forecast.memory), info.masked(frame, mean)

    def belief(self, state: State) -> Gaussian:
        return Gaussian(state.mean, state.cov)

    def forecast_between(
        self, params: Params, before: State, after: State
    ) -> tuple[Gaussian, Array]:
        forecast, cross_cov = self.transition.forecast(params, before, self.linearise)
        return self.belief(forecast), cross_cov

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        return belief
