"""Filters of one Gaussian: a forecast, a linearisation and an update.

The model is xₜ = f(xₜ₋₁) + wₜ and yₜ = h(xₜ) + vₜ, with white noises of covariance Q and R. Each
of the paper's five filters pairs a linearisation of h with a kernel, or with least squares.

Nguyen, Zhao and Hu, arXiv:2509.01163, is "the paper", whose equations and Algorithm 1 are cited.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, cast

import jax
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.arguments import as_gaussian, checked_params
from jdse.filters.catalog import Parts
from jdse.filters.compiling import full_precision
from jdse.filters.kalman.predict import Forecaster, Holt, Link
from jdse.filters.kalman.update import FrameUpdate, correntropy_update, kalman_update
from jdse.filters.kernels import Criterion, Kernel, KernelMixture, cauchy, gaussian
from jdse.filters.model import ModelFunction
from jdse.filters.readings import step_arguments
from jdse.filters.regression.linalg import cholesky
from jdse.filters.regression.linearise import Linearise, first_order, unscented
from jdse.filters.regression.solvers import SOLVERS, Solver
from jdse.filters.regression.whiten import Regression, whiten
from jdse.filters.types import Function, Gaussian, Info, Params, Reading, State


@dataclass(frozen=True)
class GaussianFilter:
    """All but the update. A filter gives `update`, or `step` if one regression is not enough."""

    transition: Forecaster
    measure: Function
    angles: tuple[int, ...] = field(metadata={"static": True})
    linearise = cast(Any, staticmethod(unscented))

    @classmethod
    def build(cls, parts: Parts) -> Self:
        return cls(parts.forecaster, parts.measure, parts.angles)

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = as_gaussian(mean, cov)
        return State(*start, self.transition.remember(start.mean))

    @full_precision
    def step(
        self, params: Any, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(params, state, reading)
        forecast, regression = self.predict(params, state, frame, inputs)
        mean, cov, info = self.update(params, regression)
        return State(mean, cov, forecast.memory), info.masked(frame, mean)

    def predict(
        self, params: Any, state: State, frame: Reading, inputs: Any
    ) -> tuple[State, Regression]:
        """The forecast, and the regression that sets the frame against it."""
        forecast, _ = self._forecast(params, state, frame.elapsed, inputs)
        measure, chol = self.measurement(forecast.mean, frame, inputs), cholesky(forecast.cov)
        linear = self.linearise(measure, forecast.mean, chol, params)
        frame = frame._replace(value=measure.unwrapped(frame.value, linear.value))
        return forecast, whiten(forecast.mean, chol, linear, frame)

    def update(self, params: Any, regression: Regression) -> FrameUpdate:
        return kalman_update(regression)

    def measurement(
        self, forecast: Float[Array, " n"], frame: Reading, inputs: Any
    ) -> ModelFunction:
        measure = ModelFunction(self.measure, inputs, "measure", len(frame.value), self.angles)
        # The jump of 2π goes opposite the forecast, where no sigma point straddles it.
        return measure.near(measure(forecast)) if self.angles else measure

    def for_forecast(self, state: State) -> State:
        """The state with the forecaster's memory alone, for a filter that remembers more."""
        return state

    def log_density(self, params: Any, state: State, reading: Reading, inputs: Any) -> Array:
        params, frame = step_arguments(params, state, reading)
        return self.predict(params, state, frame, inputs)[1].log_density()

    def belief(self, state: State) -> Gaussian:
        return Gaussian(state.mean, state.cov)

    def forecast_between(
        self, params: Any, before: State, after: State, elapsed: Array, inputs: Any
    ) -> tuple[Gaussian, Link]:
        forecast, link = self._forecast(checked_params(params, before), before, elapsed, inputs)
        return self.belief(forecast), link

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        return belief

    def _forecast(
        self, params: Any, state: State, elapsed: ArrayLike, inputs: Any
    ) -> tuple[State, Link]:
        state = self.for_forecast(state)
        return self.transition.predict(params, state, self.linearise, elapsed, inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanFilter(GaussianFilter):
    """The paper's filters: least squares, or with a kernel maximum correntropy (Algorithm 1)."""

    linearise: Linearise = field(metadata={"static": True})
    kernel: Kernel | None = field(metadata={"static": True})
    solver: Solver = field(metadata={"static": True})

    def predict(
        self, params: Params, state: State, frame: Reading, inputs: Any
    ) -> tuple[State, Regression]:
        forecast, regression = super().predict(params, state, frame, inputs)
        if isinstance(self.transition, Holt):
            sets_trend = self.transition.awaits_trend(params, state.memory)
            regression = regression._replace(sets_trend=sets_trend)
        return forecast, regression

    def update(self, params: Params, regression: Regression) -> FrameUpdate:
        if self.kernel is None:
            return kalman_update(regression)
        mixture = KernelMixture(self.kernel, params.widths, params.mixture).normalised()
        return correntropy_update(regression, Criterion(mixture, mixture), self.solver, params)


def _paired(linearise: Linearise, kernel: Kernel | None, parts: Parts) -> KalmanFilter:
    solver = SOLVERS[parts.settings["solver"]]
    return KalmanFilter(
        parts.forecaster, parts.measure, parts.angles, linearise, parts.kernel or kernel, solver
    )


ekf = partial(_paired, first_order, None)
ukf = partial(_paired, unscented, None)
mcc_ukf = partial(_paired, unscented, gaussian)
ckmc_ukf = ckmmc_ukf = partial(_paired, unscented, cauchy)
