"""A robust fit of one frame to a prior: Gauss–Newton steps, each followed by new weights."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.bad_data import identify_bad_data, without_gross_errors
from jdse.filters.sparse.correction import corrected
from jdse.filters.sparse.fit import Fit, Rows, Start
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import Normal, regress
from jdse.filters.types import Params

_MOST_ROUNDS, _QUICK_ROUNDS = 40, 2


def robust_fit(model: Model, rows: Rows, kernels: Mixture, params: Params, start: Start) -> Fit:
    """Iterate until the linear model holds and no decision that matters changes."""
    most = jnp.minimum(params.max_iter, _MOST_ROUNDS)
    return lax.while_loop(
        lambda fit: ~fit.settled & (fit.rounds < most) & ~jnp.isnan(fit.mismatch),
        partial(_round, model, rows, kernels, params),
        Fit.first(model, rows, start),
    )


def _round(model: Model, rows: Rows, kernels: Mixture, params: Params, fit: Fit) -> Fit:
    absent = jnp.isnan(rows.target)
    before = jnp.where(absent, 0, model.residual(rows.target, fit.linear))
    variance = jnp.where(absent | fit.rejected, jnp.inf, rows.variance * rows.share * fit.inflation)
    normal = Normal.of(model, fit.linear, variance, before)
    loadings = rows.loadings * jnp.sqrt(fit.factor_inflation)
    posterior = regress(normal, before, loadings)

    allowed = jnp.where(absent | fit.rejected, jnp.inf, variance / rows.share)
    target = rows.target + loadings @ posterior.factors
    x, linear, residual, mismatch = corrected(
        normal, target, fit.x, posterior.step, posterior.residual, allowed, params.tol
    )
    fit = fit._replace(
        x=x,
        linear=linear,
        factor=normal.factor,
        posterior=posterior._replace(residual=residual),
        mismatch=mismatch,
        rounds=fit.rounds + 1,
    )

    def in_full() -> Fit:
        whole = fit._replace(posterior=fit.posterior.with_own(normal.fitted_variance()))
        return identify_bad_data(model, rows, kernels, params, whole, normal.linear.sensitivity)

    if rows.usual_others is None or not len(model.design.plan.levels):
        return in_full()
    # The selected inverse is half of a round's work, and wasted if another round must follow.
    quickly, has_changed = without_gross_errors(model, rows, fit)
    return lax.cond(has_changed & (fit.rounds <= _QUICK_ROUNDS), lambda: quickly, in_full)
