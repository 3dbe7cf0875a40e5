"""A robust fit of one frame to a prior: Gauss–Newton steps, each followed by new weights."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.correction import corrected
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import Normal, regress
from jdse.filters.sparse.task import Fit, Start, Task
from jdse.filters.sparse.verdicts import judged, plainly_judged
from jdse.filters.types import Params

_MOST_ROUNDS, _QUICK_ROUNDS = 40, 2


def robust_fit(model: Model, task: Task, kernels: Mixture, params: Params, start: Start) -> Fit:
    """Iterate until the linear model holds and no verdict that matters changes."""
    most = jnp.minimum(params.max_iter, _MOST_ROUNDS)
    return lax.while_loop(
        lambda fit: ~fit.settled & (fit.rounds < most) & ~jnp.isnan(fit.mismatch),
        partial(_round, model, task, kernels, params),
        Fit.first(model, task, start),
    )


def _round(model: Model, task: Task, kernels: Mixture, params: Params, fit: Fit) -> Fit:
    absent = jnp.isnan(task.target)
    before = jnp.where(absent, 0, model.residual(task.target, fit.linear))
    variance = jnp.where(absent | fit.rejected, jnp.inf, task.variance * task.share * fit.inflation)
    normal = Normal.of(model, fit.linear, variance, before)
    loadings = task.loadings * jnp.sqrt(fit.factor_inflation)
    posterior = regress(normal, before, loadings)

    allowed = jnp.where(absent | fit.rejected, jnp.inf, variance / task.share)
    target = task.target + loadings @ posterior.factors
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
        return judged(model, task, kernels, params, whole, normal.linear.sensitivity)

    if task.usual_others is None or not len(model.design.plan.levels):
        return in_full()
    # The selected inverse is half of a round's work, and wasted if another round must follow.
    quickly, has_changed = plainly_judged(model, task, fit)
    return lax.cond(has_changed & (fit.rounds <= _QUICK_ROUNDS), lambda: quickly, in_full)
