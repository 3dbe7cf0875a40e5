"""Changing the weights of a few rows without a new factorisation.

A row whose weight changes by δ acts as a force, δ times its final residual. Sherman and Morrison's
formula gives that force if the row is the only one. For several it is a step of Jacobi's iteration.
The other rows' variances allow for weights that rose, but not for those that fell, so that no
normalised residual is overstated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdse.filters.sparse.model import Linearisation, Model
from jdse.filters.sparse.regression import Factors, Normal, Posterior, redundancy
from jdse.sparse import Factor


class Update(NamedTuple):
    """The `change` of the rows' weights since they were factorised, and the `force` that mimics it.

    Attributes:
        shrinkage: The factor by which the change multiplies each row's own residual and variance.
    """

    change: Float[Array, " rows"]
    force: Float[Array, " rows"]
    shrinkage: Float[Array, " rows"]

    @classmethod
    def none(cls, like: Array) -> "Update":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.ones_like(like))


class Factorised(NamedTuple):
    """Normal equations with their common factors, and the variances as in `Posterior`."""

    linear: Linearisation
    weight: Float[Array, " rows"]
    factor: Factor
    factors: Factors
    own_variance: Float[Array, " rows"]
    variance: Float[Array, " rows"]

    @classmethod
    def of(cls, normal: Normal, factors: Factors) -> "Factorised":
        variance = normal.fitted_variance()
        return cls(*normal[1:], factors, variance, variance + factors.variance)

    def normal(self, model: Model) -> Normal:
        return Normal(model, self.linear, self.weight, self.factor)

    def towards(self, weight: Array, last: Update, residual: Array) -> Update:
        """For new weights, given the residuals under the last update's force."""
        change = weight - self.weight
        rest = redundancy(self.weight, self.variance, self.linear.sensitivity)
        shrinkage = jnp.where(change == 0, 1, 1 / (rest + weight * self.variance))
        return Update(change, last.force + (change * residual - last.force) * shrinkage, shrinkage)

    def completed(self, model: Model, update: Update, posterior: Posterior) -> Posterior:
        """With its weights and variances, given what `regress` made of the force."""
        change, _, shrinkage = update
        gained = self.variance_from(model, update, change > 0, posterior.residual) * (change == 0)
        return posterior._replace(
            weight=self.weight + change,
            variance=jnp.maximum(self.variance * shrinkage - gained, 0),
            own_variance=jnp.maximum(self.own_variance * shrinkage - gained, 0),
        )

    def variance_from(
        self, model: Model, update: Update, rows: Array, residual: Array, more: Array | None = None
    ) -> Float[Array, " rows"]:
        """By how much the change of some rows, and `more` force, moves each row's variance.

        One solve serves them all. Residuals have random signs, so the moves add in squares on
        average.
        """

        def moved() -> Array:
            force = rows * jnp.sign(residual) * jnp.sqrt(jnp.abs(update.change) * update.shrinkage)
            force = force if more is None else force + more
            return self.normal(model).pushed(force[:, None])[1][:, 0] ** 2

        is_any = jnp.any(rows if more is None else rows | (more != 0))
        return lax.cond(is_any, moved, lambda: jnp.zeros_like(residual))

    def error(self, update: Update, residual: Array) -> Float[Array, ""]:
        """The largest cost that mending one row's force would save."""
        wrong = update.change * residual - update.force
        return jnp.max(wrong**2 * self.variance * update.shrinkage)
