"""A robust fit of one frame to a prior: Gauss–Newton steps, each followed by new weights.

A row is judged by its normalised residual t, which is its distance from a fit to all the other
rows. Its raw residual would not do, since a precise meter pulls the fit to itself. Readings are
weighted by the kernels at t. Beyond a threshold they are rejected, the largest t of each
neighbourhood first, as in Abur and Gómez Expósito, *Power System State Estimation* (2004), 5.7.
The prior is never rejected: where it misses, it is widened.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.belief import Belief
from jdse.filters.sparse.model import Linearisation, Model, Unknowns
from jdse.filters.sparse.regression import TIGHTEST, Normal, Posterior, regress
from jdse.filters.types import Params
from jdse.sparse import Factor

# A reading is rejected where its weight falls below this, but never within this many σ.
_LEAST_WEIGHT, _LEAST_THRESHOLD = 0.5, 3.5
# Readings whose t² differ by less than this are equally likely to be the bad one.
_TIE = 4.0
# A suspect that the others predict no better than to this many of its own σ is given a hearing,
# unless it lies absurdly far out.
_UNCHECKED, _ABSURD = 5.0, 100.0
_LEAST_LOG_PLAUSIBILITY = -1.0
# What a rejected reading adds to twice the negative log-likelihood.
REJECTION_COST = 16.0
_MOST_ROUNDS, _PATIENT_ROUNDS = 40, 5
# No linearisation need be better than this, in the unknowns.
_RESOLUTION = 30 * TIGHTEST


class Task(NamedTuple):
    """What is to be fitted. Rows without a target have NaN there.

    Attributes:
        variance: Of each row's whole error, by which it is judged.
        share: The part of that variance by which it is weighted.
        may_reject: Marks readings.
        may_widen: Marks rows of the prior.
        appeals: How often a rejected reading may be taken back.
        innovation: How far each reading moved, and `swing` its usual square. Of the readings that
            disagree, one that has not moved is the last to be blamed.
    """

    target: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    share: Float[Array, " rows"]
    loadings: Float[Array, "rows k"]
    may_reject: Bool[Array, " rows"]
    may_widen: Bool[Array, " rows"]
    appeals: int
    innovation: Float[Array, " rows"] | None = None
    swing: Float[Array, " rows"] | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        value: Array,
        variance: Array,
        prior: Belief,
        may_widen: Array,
        may_reject: Array,
        appeals: int,
    ) -> "Task":
        """For readings, and a prior on the inputs."""
        no_loadings = jnp.zeros((len(value), prior.loadings.shape[-1]), value.dtype)
        return cls(
            target=model.join(value, prior.mean, jnp.nan),
            variance=model.join(variance, prior.own, 1.0),
            share=jnp.ones((), value.dtype),
            loadings=model.join(no_loadings, prior.loadings, 0.0),
            may_reject=model.join(may_reject, False, False),
            may_widen=model.join(jnp.zeros_like(may_reject), may_widen, False),
            appeals=appeals,
        )


class Start(NamedTuple):
    """The first values of those fields of a `Fit`."""

    x: Unknowns
    linear: Linearisation
    inflation: Float[Array, " rows"]
    rejected: Bool[Array, " rows"]
    presumed: Bool[Array, " rows"]


class Fit(NamedTuple):
    """The state of the iteration.

    Attributes:
        inflation: Of each row's variance: its kernel's, or its widening.
        factor_inflation: The same for the prior's factors.
        presumed: Rejected before the fit, and so not yet on the evidence of other readings.
        mismatch: The linear model's worst error over the last step, in σ.
    """

    x: Unknowns
    linear: Linearisation
    factor: Factor
    posterior: Posterior
    normalised: Float[Array, " rows"]
    inflation: Float[Array, " rows"]
    factor_inflation: Float[Array, " k"]
    rejected: Bool[Array, " rows"]
    presumed: Bool[Array, " rows"]
    appeals: Int[Array, " rows"]
    mismatch: Float[Array, ""]
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]

    @classmethod
    def first(cls, model: Model, task: Task, start: Start) -> "Fit":
        (rows, factors), dtype = task.loadings.shape, start.x.dtype
        blank, ones = jnp.zeros(rows, dtype), jnp.ones(factors, dtype)
        return cls(
            **start._asdict(),
            factor=Factor.blank(model.design.plan, dtype),
            posterior=Posterior(start.x, blank, blank, blank, blank, task.loadings, ones, ones),
            normalised=blank,
            factor_inflation=ones,
            appeals=jnp.full(rows, task.appeals, jnp.int32),
            mismatch=jnp.full((), jnp.inf, dtype),
            rounds=jnp.int32(0),
            settled=jnp.bool_(False),
        )


def robust_fit(model: Model, task: Task, kernels: Mixture, params: Params, start: Start) -> Fit:
    """Iterate until the linear model holds and no verdict changes."""
    most = jnp.minimum(params.max_iter, _MOST_ROUNDS)
    return lax.while_loop(
        lambda fit: ~fit.settled & (fit.rounds < most) & ~jnp.isnan(fit.mismatch),
        lambda fit: _judged(model, task, kernels, params, *_stepped(model, task, fit)),
        Fit.first(model, task, start),
    )


def _stepped(model: Model, task: Task, fit: Fit) -> tuple[Fit, Array]:
    """After one more step. Also gives the variance with which the others predict each row."""
    absent = jnp.isnan(task.target)
    before = jnp.where(absent, 0, model.residual(task.target, fit.linear))
    variance = jnp.where(absent | fit.rejected, jnp.inf, task.variance * task.share * fit.inflation)
    normal = Normal.of(model, fit.linear, variance, before)
    loadings = task.loadings * jnp.sqrt(fit.factor_inflation)
    posterior = regress(normal, before, loadings)
    x = fit.x + model.function.step_length(posterior.step) * posterior.step
    linear = model.function.linearise(x)

    miss, others = posterior.left_out(fit.linear.sensitivity)
    own = jnp.where(task.may_widen, task.variance * fit.inflation, task.variance)
    own = jnp.maximum(own, TIGHTEST**2 * linear.sensitivity) + 1e-60
    normalised = jnp.where(absent, 0, miss * lax.rsqrt(own + others))

    expected = posterior.residual - loadings @ posterior.factors
    error = model.wrapped(task.target - linear.value - expected)
    allowed = own + _RESOLUTION**2 * linear.sensitivity
    allowed += jnp.where(fit.rejected, others + miss**2, 0)
    mismatch = jnp.sqrt(jnp.max(jnp.where(absent, 0, error**2 / allowed)))
    changes = {
        "x": x,
        "linear": linear,
        "factor": normal.factor,
        "posterior": posterior,
        "mismatch": mismatch,
    }
    # A reading that is out for good keeps the t for which it was rejected, if that is the larger.
    is_final = fit.rejected & (fit.appeals == 0) & (normalised**2 < fit.normalised**2)
    normalised = jnp.where(is_final, fit.normalised, normalised)
    return fit._replace(normalised=normalised, rounds=fit.rounds + 1, **changes), others


def _judged(
    model: Model, task: Task, kernels: Mixture, params: Params, fit: Fit, others: Array
) -> Fit:
    squared, posterior = fit.normalised**2, fit.posterior
    weight = kernels.weight(squared)
    is_far = (weight < _LEAST_WEIGHT) & (squared > _LEAST_THRESHOLD**2)
    # What the linearisation's own error could explain waits for a better one.
    stands = (squared > 4 * fit.mismatch**2) | (fit.rounds > _PATIENT_ROUNDS)

    jumped = task.may_widen & (squared > params.jump**2) & stands
    accused = task.may_reject & ~fit.rejected & is_far
    blame = squared * _plausibility(task, fit, others)
    nearby = model.largest_nearby(jnp.where(accused, blame, jumped * squared))
    prior_nearby = model.largest_nearby(jumped * squared)
    # Between a reading and the prior, the prior gives way.
    guilty = accused & stands & (blame >= nearby - _TIE) & (prior_nearby < 0.8 * squared)

    unchecked = fit.presumed & (others > _UNCHECKED**2 * task.variance) & (squared < _ABSURD**2)
    cleared = fit.rejected & (fit.appeals > 0) & (~is_far | unchecked)

    factor_squared = posterior.factors**2 / jnp.maximum(1 - posterior.factor_variance, 1e-6)
    factor_jumped = (factor_squared > params.jump**2) & (factor_squared > 4 * fit.mismatch**2)
    changed = jnp.any(guilty | cleared | jumped | accused) | jnp.any(factor_jumped)
    settled = ~changed & (fit.mismatch**2 <= params.tol)

    reweighted = jnp.where(task.may_reject & ~is_far, 1 / jnp.maximum(weight, 1e-3), fit.inflation)
    inflation = jnp.where(jumped, fit.inflation * squared, reweighted)
    return fit._replace(
        inflation=inflation,
        factor_inflation=fit.factor_inflation * jnp.where(factor_jumped, factor_squared, 1),
        rejected=(fit.rejected & ~cleared) | guilty,
        presumed=fit.presumed & ~cleared,
        appeals=fit.appeals - cleared,
        settled=settled,
    )


def _plausibility(task: Task, fit: Fit, others: Array) -> Array:
    """Below 1 for a reading that could only be wrong if its error just hid a real change."""
    if task.innovation is None:
        return jnp.ones_like(others)
    miss = fit.normalised * jnp.sqrt(task.variance + others)
    log_ratio = (task.innovation**2 - (task.innovation - miss) ** 2) / (2 * (task.swing + others))
    return jnp.exp(jnp.clip(log_ratio / 4, _LEAST_LOG_PLAUSIBILITY, 0))
