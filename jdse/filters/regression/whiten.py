"""A step's regression (Eqs. 24–29), in coordinates where every error has unit variance.

The forecast counts as n pseudo-measurements of the state, beside the m readings. Dividing each
kind by the Cholesky factor of its covariance leaves errors that are independent and alike, so any
estimator of a linear regression can serve as the update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jdse.filters.compiling import computed_once
from jdse.filters.kernels import Criterion
from jdse.filters.regression.linalg import (
    cholesky,
    diagonal,
    forward_solve,
    gram,
    solve,
    symmetric_product,
)
from jdse.filters.regression.linearise import LinearFit
from jdse.filters.types import Reading

# An exact reading is given at least this share of the variance that the forecast leaves it.
_EXACT_SHARE = 1e-8


class Regression(NamedTuple):
    """innovation ≈ z @ jacobian and 0 ≈ z, where the state is forecast + z @ chol.

    A missing reading's column is zero, so it has no say. `kernel_scale` multiplies the squared
    errors that the kernel sees, and is 0 for an exact reading, which is never rejected.
    `sets_trend` marks the first frames of a forecaster that has a trend to learn.
    """

    forecast: Float[Array, " n"]
    chol: Float[Array, "n n"]
    jacobian: Float[Array, "n m"]
    linearisation_residual: Float[Array, "n m"] | None
    innovation: Float[Array, " m"]
    kernel_scale: Float[Array, " m"]
    whitener: Float[Array, " m"] | Float[Array, "m m"]
    sets_trend: Bool[Array, ""] | None = None

    def in_sigmas(self, errors: Float[Array, " m"]) -> Float[Array, " m"]:
        """Errors in the readings' units as errors in σ, with 0 for the missing."""
        return _whitened_errors(errors, self.whitener)

    def state(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.forecast + z @ self.chol

    def is_present(self) -> Bool[Array, " m"]:
        return _diagonal_of(self.whitener) != 0

    def reweighted(self, precision: Float[Array, " m"]) -> "Regression":
        """With each reading's variance divided by its entry."""
        root, unexplained = jnp.sqrt(precision), self.linearisation_residual
        return self._replace(
            jacobian=self.jacobian * root,
            linearisation_residual=None if unexplained is None else unexplained * root,
            innovation=self.innovation * root,
            whitener=self.whitener * root,
        )

    def residual(self, z: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.innovation - z @ self.jacobian

    def squared(self, residual: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return self.kernel_scale * residual**2

    def weights(self, criterion: Criterion, z: Float[Array, " n"]) -> tuple[Array, Array]:
        """Θ_P and Θ_R (Eqs. 37 and 38)."""
        squared = self.squared(self.residual(z))
        return criterion.prior.weight(z**2), criterion.readings.weight(squared)

    def information(self, prior_weight: Array, weight: Array) -> Float[Array, "n n"]:
        """The normal matrix of the weighted regression (Eq. 54)."""
        return symmetric_product(self.jacobian * weight, self.jacobian.T) + diagonal(prior_weight)

    def forecast_variance(self) -> Float[Array, " m"]:
        """The variance of each reading's forecast, as a multiple of the reading's own."""
        return jnp.ones_like(self.forecast) @ self.jacobian**2

    def log_density(self) -> Float[Array, ""]:
        """log N(y; ŷ, S) over the readings present.

        Whitened, S is I + FᵀF. Woodbury's identity and Sylvester's turn its inverse and its
        determinant into those of I + FFᵀ, whose order does not grow with the readings.
        """
        factor = LinearFit(self.innovation, self.jacobian, self.linearisation_residual).cov_factor()
        information = gram(factor) + jnp.eye(len(factor), dtype=factor.dtype)
        z = solve(information, (factor @ self.innovation)[:, None])[:, 0]
        squares = z @ z + jnp.sum((self.innovation - z @ factor) ** 2)
        precision = _diagonal_of(self.whitener)
        scales = jnp.log(jnp.where(precision > 0, precision / (2 * jnp.pi) ** 0.5, 1))
        return scales.sum() - jnp.log(jnp.diag(cholesky(information))).sum() - squares / 2


def least_prior_weight(like: Array) -> float:
    """Where nothing has weight, this trace of the forecast's keeps the normal matrix regular."""
    return jnp.finfo(like.dtype).eps ** 0.5


def whiten(forecast: Array, chol: Array, linear: LinearFit, frame: Reading) -> Regression:
    """Divide the readings by the Cholesky factor of their covariance (Eq. 25)."""
    present, cov = ~jnp.isnan(frame.value), jnp.asarray(frame.variance)
    exact = jnp.broadcast_to(_diagonal_of(cov) == 0, present.shape)
    floor = lax.cond(
        jnp.any(_diagonal_of(cov) == 0),
        lambda jacobian: exact * _exact_variance(jacobian),
        lambda jacobian: jnp.zeros_like(frame.value),
        lax.stop_gradient(linear.jacobian),
    )
    if cov.ndim < 2:
        whitener = jnp.where(present, lax.rsqrt(jnp.where(present, cov + floor, 1)), 0)
        jacobian = computed_once(jnp.multiply, linear.jacobian, whitener)
    else:
        identity = jnp.eye(len(cov), dtype=cov.dtype)
        cov = jnp.where(jnp.outer(present, present), (cov + cov.T) / 2 + diagonal(floor), identity)
        whitener = forward_solve(cov, identity).T * present
        jacobian = linear.jacobian @ whitener
    unexplained = linear.linearisation_residual
    return Regression(
        forecast,
        chol,
        jacobian,
        None if unexplained is None else _whitened(unexplained, whitener),
        _whitened_errors(frame.value - linear.value, whitener),
        (~exact).astype(cov.dtype),
        whitener,
    )


def _exact_variance(jacobian: Float[Array, "n m"]) -> Float[Array, " m"]:
    """The variance that stands in for 0, as small as the information matrix can bear.

    A reading that ties several entries of z together drowns their other information in rounding
    error. The share √(ε × coupling) balances that error against the one of not being exact.
    """
    precision = jnp.finfo(jacobian.dtype)
    variance = jnp.sum(jacobian**2, axis=0)
    coupling = 1 - jnp.max(jacobian**2, axis=0) / (variance + precision.tiny)
    share = jnp.maximum(jnp.sqrt(precision.eps * jnp.maximum(coupling, 0)), _EXACT_SHARE)
    return share * (variance + precision.eps)


def _diagonal_of(array: Array) -> Array:
    return jnp.diag(array) if array.ndim == 2 else array


def _whitened(rows: Float[Array, "... m"], whitener: Array) -> Float[Array, "... m"]:
    return rows * whitener if whitener.ndim == 1 else rows @ whitener


def _whitened_errors(errors: Float[Array, " m"], whitener: Array) -> Float[Array, " m"]:
    return _whitened(jnp.where(_diagonal_of(whitener) == 0, 0, errors), whitener)
