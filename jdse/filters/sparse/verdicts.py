"""Judging each row by its normalised residual t, its distance from a fit to all the other rows.

Its raw residual would not do, since a precise meter pulls the fit to itself. Readings are weighted
by the kernels at t. Beyond a threshold they are rejected, the largest t of each neighbourhood
first, as in Abur and Gómez Expósito, *Power System State Estimation* (2004), section 5.7. The
prior is never rejected: where it misses, it is widened.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import TIGHTEST
from jdse.filters.sparse.task import Fit, Task
from jdse.filters.types import Params

# A reading is rejected where its weight falls below this, but never within this many σ.
_LEAST_WEIGHT, _LEAST_THRESHOLD = 0.68, 3.5
# Readings whose t² differ by less than this are equally likely to be the bad one.
_TIE = 4.0
# A suspect that the others predict no better than to this many of its own σ is given a hearing,
# unless it lies absurdly far out.
_UNCHECKED, _ABSURD = 5.0, 100.0
_LEAST_LOG_PLAUSIBILITY = -1.0
_PATIENT_ROUNDS = 5
# A verdict that moves its own row by less than this many σ is not worth another round. Nor is a
# jump within this many times the threshold.
_SLIGHT_PULL, _SLIGHT_JUMP = 2.5, 1.5
# Without exact variances, a reading is rejected only at this t, and if the others usually predict
# it within this many of its σ. A row of the prior is strained from this many σ.
_PLAINLY_BAD, _PLAINLY_CHECKED, _STRAINED = 6.0, 4.0, 2.0


def judged(
    model: Model, task: Task, kernels: Mixture, params: Params, fit: Fit, sensitivity: Array
) -> Fit:
    posterior, (miss, others) = fit.posterior, fit.posterior.left_out(sensitivity)
    own = jnp.where(task.may_widen, task.variance * fit.inflation, task.variance)
    own = jnp.maximum(own, TIGHTEST**2 * sensitivity) + 1e-60
    normalised = jnp.where(jnp.isnan(task.target), 0, miss * lax.rsqrt(own + others))
    # A reading that is out for good keeps the t for which it was rejected, if that is the larger.
    is_final = fit.rejected & (fit.appeals == 0) & (normalised**2 < fit.normalised**2)
    normalised = jnp.where(is_final, fit.normalised, normalised)

    squared = normalised**2
    weight = kernels.weight(squared)
    is_far = (weight < _LEAST_WEIGHT) & (squared > _LEAST_THRESHOLD**2)
    # What the linearisation's own error could explain waits for a better one.
    stands = (squared > 4 * fit.mismatch**2) | (fit.rounds > _PATIENT_ROUNDS)
    jumped = task.may_widen & (squared > params.jump**2) & stands
    accused = task.may_reject & ~fit.rejected & is_far

    def the_worst() -> Array:
        blame = squared * _plausibility(task, miss, others)
        nearby = model.largest_nearby(jnp.where(accused, blame, jumped * squared))
        # Between a reading and the prior, the prior gives way.
        outdone = model.largest_nearby(jumped * squared) >= 0.8 * squared
        return accused & stands & (blame >= nearby - _TIE) & ~outdone

    guilty = lax.cond(accused.any(), the_worst, lambda: accused)
    unchecked = fit.presumed & (others > _UNCHECKED**2 * task.variance) & (squared < _ABSURD**2)
    cleared = fit.rejected & (fit.appeals > 0) & (~is_far | unchecked)
    factor_squared = posterior.factors**2 / jnp.maximum(1 - posterior.factor_variance, 1e-6)
    factor_jumped = (factor_squared > params.jump**2) & (factor_squared > 4 * fit.mismatch**2)

    leverage = others / (own + others)
    pulls = (squared * leverage > _SLIGHT_PULL**2) | (leverage > 0.8)
    matters = (accused & ~guilty) | ((guilty | cleared) & pulls)
    matters |= jumped & (squared > (_SLIGHT_JUMP * params.jump) ** 2)
    factor_matters = factor_jumped & (factor_squared > (_SLIGHT_JUMP * params.jump) ** 2)
    reweighted = jnp.where(task.may_reject & ~is_far, 1 / jnp.maximum(weight, 1e-3), fit.inflation)
    return fit._replace(
        normalised=normalised,
        inflation=jnp.where(jumped, fit.inflation * squared, reweighted),
        factor_inflation=fit.factor_inflation * jnp.where(factor_matters, factor_squared, 1),
        rejected=(fit.rejected & ~cleared) | guilty,
        presumed=fit.presumed & ~cleared,
        appeals=fit.appeals - cleared,
        settled=~matters.any() & ~factor_matters.any() & (fit.mismatch**2 <= params.tol),
    )


def plainly_judged(model: Model, task: Task, fit: Fit) -> tuple[Fit, Bool[Array, ""]]:
    """Without the spikes that even their usual variances show plainly, and whether there are any.

    Where the prior is strained it is widened, so that their appeal is heard by readings alone.
    """
    others, posterior = task.usual_others, fit.posterior
    assert others is not None and task.innovation is not None
    miss = posterior.residual * (1 + posterior.weight * others)
    squared = (task.may_reject & (others > 0)) * miss**2 / (task.variance + others + 1e-60)
    accused = ~fit.rejected & (squared > _PLAINLY_BAD**2)
    guilty = accused & (squared >= model.largest_nearby(accused * squared)) & (fit.mismatch < 1)
    guilty &= jnp.abs(task.innovation - miss) < jnp.abs(task.innovation)
    guilty &= others < _PLAINLY_CHECKED**2 * task.variance
    strain = task.may_widen * posterior.residual**2 * posterior.weight
    inflation = jnp.where(strain > _STRAINED**2, fit.inflation * strain, fit.inflation)
    return fit._replace(rejected=fit.rejected | guilty, inflation=inflation), guilty.any()


def _plausibility(task: Task, miss: Array, others: Array) -> Array:
    """Below 1 for a reading that could only be wrong if its error just hid a real change."""
    if task.innovation is None or task.swing is None:
        return jnp.ones_like(others)
    log_ratio = (task.innovation**2 - (task.innovation - miss) ** 2) / (2 * (task.swing + others))
    return jnp.exp(jnp.clip(log_ratio / 4, _LEAST_LOG_PLAUSIBILITY, 0))
