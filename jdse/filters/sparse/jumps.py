"""Jumps that the first fit shows plainly. Allowing for them at once saves the second a round."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.sparse.fit import Rows, Start
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.screening import Screening
from jdse.filters.types import Params


def start_after(model: Model, params: Params, rows: Rows, screened: Screening) -> Start:
    """For the fit to the forecast. Each input is compared with the forecast, less common moves."""
    alone, threshold = screened.fit, params.jump**2
    unconfirmed = model.join(screened.unconfirmed, False, False)
    counts = rows.may_widen & (model.largest_nearby(1.0 * unconfirmed) == 0)
    moved = jnp.where(counts, -model.residual(rows.target, alone.linear), 0)
    usual = rows.variance + alone.posterior.variance * rows.share.min()
    parts = moved, counts / usual, rows.loadings
    factors = _common(*(model.split(part)[1].reshape(-1, *part.shape[1:]) for part in parts))
    own = (moved - counts * (rows.loadings @ factors)) ** 2
    # The outputs' rows have a factor of their own, of which the inputs say nothing.
    usual += rows.loadings[:, 0] ** 2
    widening = jnp.where(own > threshold * usual, 1 + own / rows.variance, 1)
    return Start(
        *(alone.x, alone.linear, jnp.where(rows.may_widen, widening, alone.inflation)),
        factor_inflation=jnp.where(factors**2 > threshold, factors**2, 1),
        rejected=rows.may_reject,
        prefiltered=jnp.zeros_like(unconfirmed),
    )


def _common(moved: Array, weight: Array, loadings: Float[Array, "inputs k"]) -> Float[Array, " k"]:
    """The factors that fit the moves best, by least squares and one Cauchy reweighting."""

    def fitted(weight: Array) -> Array:
        weighted = weight[:, None] * loadings
        gram = jnp.eye(loadings.shape[1], dtype=moved.dtype) + weighted.T @ loadings
        return jnp.linalg.solve(gram, moved @ weighted)

    return fitted(weight / (1 + weight * (moved - loadings @ fitted(weight)) ** 2 / 9))
