"""`gm-ukf`: the generalised maximum-likelihood UKF.

Each meter is a point in a plane: its standardised innovations at the last step and at this one.
A point's projection statistic PS says how far it lies outside the cloud of the others. Beyond the
97.5 % point of χ² it gets the weight ϖ = min(1, d² / PS²), for the `cutoff` d. The update minimises

    Σ ϖᵢ² ρ(eᵢ / (s ϖᵢ))

over the whitened errors e of the forecast and the readings, for Huber's ρ with its `threshold`,
and a robust scale s. The covariance is that of the estimate's influence function. The forecast's
rows have ϖ = 1, since the entries of a state share no unit and so form no cloud. As in
`huber-ukf`, their errors stay squared unless `robust_forecast` is 1.

Zhao and Mili, "Robust unscented Kalman filter for power system dynamic state estimation with
unknown noise statistics", IEEE Trans. Smart Grid 10(2), 2019.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf, erfc
from jaxtyping import Array, ArrayLike, Bool, Float

from jdse.errors import InputError
from jdse.filters.compiling import full_precision
from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.kalman.update import sandwich_cov
from jdse.filters.readings import step_arguments
from jdse.filters.regression.solvers import fixed_point, quasi_newton
from jdse.filters.rivals.huber import huber_criterion
from jdse.filters.types import Info, Reading, State

_OUTLYING = 7.378  # χ² with two degrees of freedom, at 97.5 %.
_MAD_TO_STD = 1.4826
# PS is a maximum over all directions. In a plane, this many even ones miss none by more than 6°.
_DIRECTIONS = 16


class InnovationMemory(NamedTuple):
    """The forecaster's memory, and the last standardised innovations, with 0 for the missing."""

    forecast: Any
    innovation: Float[Array, " m"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GeneralisedFilter(GaussianFilter):
    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start, meters = super().init(mean, cov), 1
        # A function that needs inputs cannot say yet how many meters there are. See `sized`.
        with suppress(TypeError, ValueError, LookupError, InputError):
            meters = jax.eval_shape(lambda x: jnp.asarray(self.measure(x)), start.mean).size
        return start._replace(
            memory=InnovationMemory(start.memory, jnp.zeros(meters, start.mean.dtype))
        )

    def sized(self, state: State, meters: int) -> State:
        """The state for this many meters. Innovations of another number of them are dropped."""
        memory = state.memory
        if memory.innovation.shape == (meters,):
            return state
        return state._replace(
            memory=InnovationMemory(memory.forecast, jnp.zeros(meters, state.mean.dtype))
        )

    def for_forecast(self, state: State) -> State:
        return state._replace(memory=state.memory.forecast)

    @full_precision
    def step(
        self, params: Any, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(params, state, reading)
        forecast, regression = self.predict(params, state, frame, inputs)
        counts = ~jnp.isnan(frame.value) & (regression.kernel_scale > 0)
        innovation = regression.innovation * lax.rsqrt(1 + regression.forecast_variance())
        before = self.sized(state, len(counts)).memory.innovation

        outlying = projection_statistics(jnp.stack([before, innovation]), counts) ** 2
        trust = params.cutoff**2 / jnp.maximum(outlying, _OUTLYING)
        least = jnp.finfo(trust.dtype).eps ** 0.5
        trust = jnp.where(counts & (outlying > _OUTLYING), jnp.clip(trust, least, 1), 1)
        # The scale is that of all the errors at the forecast, where the forecast's own are 0.
        scale = _spread(jnp.abs(innovation)[None], counts, zeros=len(forecast.mean))[0]

        criterion = huber_criterion(params.threshold * scale, params.robust_forecast)
        regression = regression._replace(kernel_scale=regression.kernel_scale / trust**2)
        fit = fixed_point(quasi_newton, regression, criterion, params.tol, params.max_iter)

        slope, power = _huber_moments(params.threshold * scale * trust)
        slope, power = jnp.where(counts, slope, 1), jnp.where(counts, power, 1)
        cov = sandwich_cov(regression, jnp.ones_like(fit.z), slope, power)
        mean, weight = regression.state(fit.z), regression.weights(criterion, fit.z)[1]
        info = Info(fit.iterations, fit.converged, weight, regression.residual(fit.z))
        return State(mean, cov, InnovationMemory(forecast.memory, innovation)), info.masked(
            frame, mean
        )


def projection_statistics(
    points: Float[Array, "2 m"], counts: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """Each point's largest distance from the median along any direction, in robust σ."""
    turns = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    projected = np.c_[np.cos(turns), np.sin(turns)].astype(points.dtype) @ points
    distance = jnp.abs(projected - _median(projected, counts)[:, None])
    return jnp.max(distance / _spread(distance, counts)[:, None], axis=0)


def _spread(distance: Float[Array, "k m"], counts: Array, zeros: int = 0) -> Float[Array, " k"]:
    """σ from the median distance. It is at least the model's own, since that of a few may be 0."""
    return jnp.maximum(_MAD_TO_STD * _median(distance, counts, zeros), 1)


def _median(rows: Float[Array, "k m"], counts: Array, zeros: int = 0) -> Float[Array, " k"]:
    """Each row's low median, of the entries that count and of some `zeros` below them.

    It is found bit by bit, in a key that orders as the floats do. XLA's sort is ten times slower.
    """
    place, columns = (counts.sum() + zeros - 1) // 2 - zeros, jnp.where(counts, rows, jnp.inf).T
    bits, top = lax.bitcast_convert_type(columns.astype("float32"), "uint32"), np.uint32(1 << 31)
    key = jnp.where(bits >= top, ~bits, bits | top)

    def with_next_bit(number: Array, found: Array) -> Array:
        tried = found | (top >> number.astype("uint32"))
        return jnp.where(jnp.sum(key < tried, axis=0, dtype="int32") <= place, tried, found)

    found = lax.fori_loop(0, 32, with_next_bit, jnp.zeros(len(rows), "uint32"))
    return jnp.where(place >= 0, jnp.min(jnp.where(key >= found, columns, jnp.inf), axis=0), 0)


def _huber_moments(threshold: Array) -> tuple[Array, Array]:
    """E ψ′ and E ψ² for a standard normal error, where ψ = ρ′."""
    inside, outside = erf(threshold / 2**0.5), erfc(threshold / 2**0.5)
    edge = 2 * threshold * jax.scipy.stats.norm.pdf(threshold)
    return inside, jnp.maximum(inside - edge, 0) + threshold**2 * outside
