"""Bad-data identification by the normalised residual t, a row's distance from a fit to the rest.

Its raw residual would not do, since a precise meter pulls the fit to itself. Readings are weighted
by the kernels at t. Beyond a threshold they are rejected, the largest t of each neighbourhood
first, as in Abur and Gómez Expósito, *Power System State Estimation* (2004), section 5.7. The
prior is never rejected: where it misses, it is widened.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.fit import Fit, Rows
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import TIGHTEST
from jdse.filters.types import Params

# A reading is rejected where its weight falls below this, but never within this many σ.
_LEAST_WEIGHT, _LEAST_THRESHOLD = 0.68, 3.5
# It is restored below this part of the threshold, so that it does not go in and out in turn.
_HYSTERESIS = 0.85
# Readings whose t² differ by less than this are equally likely to be the bad one.
_TIE = 4.0
# A reading that was filtered out beforehand is restored if the others predict it no better than to
# this many of its own σ, unless it lies absurdly far out.
_UNCHECKED, _ABSURD = 5.0, 100.0
_LEAST_LOG_PLAUSIBILITY = -1.0
_PATIENT_ROUNDS = 5
# A decision that moves its own row by less than this many σ is not worth another round. Nor is a
# t within this many times its threshold. Both hold only below this leverage.
_SLIGHT_PULL, _SLIGHT_EXCESS, _HIGH_LEVERAGE = 2.5, 1.5, 0.8
# Without exact variances, a reading is rejected only at this t, and if the others usually predict
# it within this many of its σ. A row of the prior is strained from this many σ.
_GROSS, _WELL_CHECKED, _STRAINED = 6.0, 4.0, 2.0


def identify_bad_data(
    model: Model, rows: Rows, kernels: Mixture, params: Params, fit: Fit, sensitivity: Array
) -> Fit:
    """New weights and rejections from the exact residual variances, and whether to stop."""
    posterior, (miss, others) = fit.posterior, fit.posterior.left_out(sensitivity)
    own = jnp.where(rows.may_widen, rows.variance * fit.inflation, rows.variance)
    own = jnp.maximum(own, TIGHTEST**2 * sensitivity) + 1e-60
    normalised = jnp.where(jnp.isnan(rows.target), 0, miss * lax.rsqrt(own + others))
    # A reading that is out for good keeps the t for which it was rejected, if that is the larger.
    is_final = fit.rejected & (fit.retests == 0) & (normalised**2 < fit.normalised**2)
    normalised = jnp.where(is_final, fit.normalised, normalised)

    squared = normalised**2
    weight = kernels.weight(squared)

    def is_beyond(thresholds: float) -> Array:
        scaled = squared / thresholds**2
        return (kernels.weight(scaled) < _LEAST_WEIGHT) & (scaled > _LEAST_THRESHOLD**2)

    is_far = is_beyond(1)
    # What the linearisation's own error could explain waits for a better one.
    stands = (squared > 4 * fit.mismatch**2) | (fit.rounds > _PATIENT_ROUNDS)
    jumped = rows.may_widen & (squared > params.jump**2) & stands
    suspect = rows.may_reject & ~fit.rejected & is_far

    def the_worst() -> Array:
        score = squared * _plausibility(rows, miss, others)
        nearby = model.largest_nearby(jnp.where(suspect, score, jumped * squared))
        # Between a reading and the prior, the prior gives way.
        outdone = model.largest_nearby(jumped * squared) >= 0.8 * squared
        return suspect & stands & (score >= nearby - _TIE) & ~outdone

    identified = lax.cond(suspect.any(), the_worst, lambda: suspect)
    unchecked = fit.prefiltered & (others > _UNCHECKED**2 * rows.variance) & (squared < _ABSURD**2)
    restored = fit.rejected & (fit.retests > 0) & (~is_beyond(_HYSTERESIS) | unchecked)
    factor_squared = posterior.factors**2 / jnp.maximum(1 - posterior.factor_variance, 1e-6)
    factor_jumped = (factor_squared > params.jump**2) & (factor_squared > 4 * fit.mismatch**2)

    leverage = others / (own + others)
    pulls = (squared * leverage > _SLIGHT_PULL**2) | (leverage > _HIGH_LEVERAGE)
    matters = (suspect & ~identified) | ((identified | restored) & pulls)
    if rows.usual_others is not None:
        # The fit to the forecast follows, and starts from these decisions.
        matters &= is_beyond(_SLIGHT_EXCESS) | (leverage > _HIGH_LEVERAGE) | fit.prefiltered
    matters |= jumped & (squared > (_SLIGHT_EXCESS * params.jump) ** 2)
    factor_matters = factor_jumped & (factor_squared > (_SLIGHT_EXCESS * params.jump) ** 2)
    reweighted = jnp.where(rows.may_reject & ~is_far, 1 / jnp.maximum(weight, 1e-3), fit.inflation)
    return fit._replace(
        normalised=normalised,
        inflation=jnp.where(jumped, fit.inflation * squared, reweighted),
        factor_inflation=fit.factor_inflation * jnp.where(factor_matters, factor_squared, 1),
        rejected=(fit.rejected & ~restored) | identified,
        prefiltered=fit.prefiltered & ~restored,
        retests=fit.retests - restored,
        settled=~matters.any() & ~factor_matters.any() & (fit.mismatch**2 <= params.tol),
    )


def without_gross_errors(model: Model, rows: Rows, fit: Fit) -> tuple[Fit, Bool[Array, ""]]:
    """Without the errors that even the usual variances show, and whether there are any.

    Where the prior is strained it is widened, so that they are retested by readings alone.
    """
    others, posterior = rows.usual_others, fit.posterior
    assert others is not None and rows.innovation is not None
    miss = posterior.residual * (1 + posterior.weight * others)
    squared = (rows.may_reject & (others > 0)) * miss**2 / (rows.variance + others + 1e-60)
    suspect = ~fit.rejected & (squared > _GROSS**2)
    identified = suspect & (squared >= model.largest_nearby(suspect * squared)) & (fit.mismatch < 1)
    identified &= jnp.abs(rows.innovation - miss) < jnp.abs(rows.innovation)
    identified &= others < _WELL_CHECKED**2 * rows.variance
    strain = rows.may_widen * posterior.residual**2 * posterior.weight
    inflation = jnp.where(strain > _STRAINED**2, fit.inflation * strain, fit.inflation)
    return fit._replace(rejected=fit.rejected | identified, inflation=inflation), identified.any()


def _plausibility(rows: Rows, miss: Array, others: Array) -> Array:
    """Below 1 for a reading that could only be wrong if its error just hid a real change."""
    if rows.innovation is None or rows.usual_change is None:
        return jnp.ones_like(others)
    log_ratio = (rows.innovation**2 - (rows.innovation - miss) ** 2) / (
        2 * (rows.usual_change + others)
    )
    return jnp.exp(jnp.clip(log_ratio / 4, _LEAST_LOG_PLAUSIBILITY, 0))
