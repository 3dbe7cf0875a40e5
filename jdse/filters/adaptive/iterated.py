"""The iterated update: a robust fit of one frame, linearised again until it converges.

It maximises Σ κ(eⱼ²) - ‖z‖², for the readings' whitened errors e and the forecast's z. With a
quadratic κ that is the iterated extended Kalman filter of Bell and Cathey, IEEE Trans. Automatic
Control 38(2), 1993.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.kernels import Criterion, KernelMixture, quadratic
from jdse.filters.model import ModelFunction
from jdse.filters.regression.bfgs import Stop, anneal
from jdse.filters.regression.linalg import cholesky, diagonal, forward_solve, gram, inverse
from jdse.filters.regression.linearise import LinearFit, differentiate
from jdse.filters.regression.whiten import Regression, whiten
from jdse.filters.types import Function, Params, Reading

_MOST_LINEARISATIONS = 20
ANNEALING_STAGES = 5
# By how many σ the linear model may miss: for the fit to stand, and for its weights to be kept.
_LINEARISATION_TOLERANCE, LARGEST_USABLE_ERROR = 0.05, 3.0


class FrameModel(NamedTuple):
    """A frame and its forecast, which is in terms of `coordinates(state)`, or else of the state."""

    measure: ModelFunction
    coordinates: Function | None
    mixture: KernelMixture
    params: Params
    frame: Reading
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]

    def criterion(self, prior_weight: float = 1.0) -> Criterion:
        """Kernels for the readings only. The forecast's large errors are modelled as jumps."""
        one = jnp.ones(1, self.mean.dtype)
        return Criterion(KernelMixture(quadratic, one, prior_weight * one), self.mixture)

    def with_noise(self, process_cov: Float[Array, "n n"]) -> "FrameModel":
        return self._replace(cov=self.cov + process_cov)


class Linearised(NamedTuple):
    """The model as a regression, in which z stands for the state point + (z - at) @ to_state."""

    regression: Regression
    normal: Float[Array, "n n"]
    to_white: Float[Array, "n n"]
    to_state: Float[Array, "n n"]
    point: Float[Array, " n"]
    at: Float[Array, " n"]

    def state(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.point + (z - self.at) @ self.to_state

    def preconditioner(self, prior_weight: float = 1.0) -> Float[Array, "n n"]:
        """The inverse of the information matrix, with every reading at full weight."""
        return inverse(self.normal + diagonal(jnp.full_like(self.at, prior_weight)))


class IteratedFit(NamedTuple):
    linearised: Linearised
    z: Float[Array, " n"]
    linearisation_error: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def change_of_coordinates(
    coordinates: Function | None, point: Array, rows: Array
) -> tuple[Array, Array]:
    """A state's coordinates, and small changes of them turned into changes of the state."""
    if coordinates is None:
        return point, rows
    model = ModelFunction(coordinates, None, "coordinates", len(point))
    value, jacobian = differentiate(model, point, jnp.eye(len(point), dtype=point.dtype))
    return value, jnp.linalg.solve(jacobian.T, rows.T).T


def linearise_at(model: FrameModel, point: Float[Array, " n"]) -> Linearised:
    """The first-order expansion around a state, as in the iterated extended Kalman filter."""
    chol = cholesky(model.cov)
    to_white = forward_solve(model.cov, jnp.eye(len(chol), dtype=chol.dtype)).T
    value, to_state = change_of_coordinates(model.coordinates, point, chol)
    at = (value - model.mean) @ to_white
    y_hat, jacobian = differentiate(model.measure, point, to_state)
    regression = whiten(
        model.mean, chol, LinearFit(y_hat - at @ jacobian, jacobian, None), model.frame
    )
    return Linearised(regression, gram(regression.jacobian), to_white, to_state, point, at)


def iterated_fit(model: FrameModel, start: IteratedFit) -> IteratedFit:
    """The maximum of the correntropy (Eq. 30), found from the state of an earlier fit.

    Each pass linearises at the last estimate and maximises, until the linear model holds there.
    """

    def relinearised(counted: tuple[Array, IteratedFit]) -> tuple[Array, IteratedFit]:
        count, last = counted
        linear = linearise_at(model, last.linearised.state(last.z))
        afresh = last.linearisation_error > LARGEST_USABLE_ERROR
        stages = jnp.where(afresh, ANNEALING_STAGES, 0).astype(jnp.int32)
        found = anneal(
            linear.regression,
            model.criterion(),
            linear.preconditioner(),
            Stop(model.params.max_iter * (stages + 1.0), model.params.tol),
            start=jnp.where(afresh, 0, linear.at),
            widening=1 + linear.regression.forecast_variance(),
            stages=stages,
        )
        error = _linearisation_error(model, linear, found.z)
        converged = found.converged & (error < _LINEARISATION_TOLERANCE)
        return count + 1, IteratedFit(
            linear, found.z, error, last.iterations + found.iterations, converged
        )

    def unconverged(counted: tuple[Array, IteratedFit]) -> Array:
        count, fit = counted
        is_nonlinear = fit.linearisation_error >= _LINEARISATION_TOLERANCE
        return (count < _MOST_LINEARISATIONS) & is_nonlinear

    first = start._replace(linearisation_error=jnp.full_like(start.linearisation_error, jnp.inf))
    return lax.while_loop(unconverged, relinearised, (jnp.int32(0), first))[1]


def _linearisation_error(model: FrameModel, linear: Linearised, z: Array) -> Array:
    """The linear model's worst error at z, in σ, over the readings that count and the forecast."""
    regression, state = linear.regression, linear.state(z)
    residual = regression.residual(z)
    missed = regression.in_sigmas(model.frame.value - model.measure(state)) - residual
    worst = jnp.max(model.mixture.weight(regression.squared(residual)) * jnp.abs(missed))
    if model.coordinates is None:
        return worst
    # The forecast's σ is the wider one, so an error in it counts for less.
    off = (model.coordinates(state) - model.mean) @ linear.to_white - z
    return jnp.maximum(worst, 0.1 * jnp.abs(off).max())
