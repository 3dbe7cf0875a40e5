"""The rows that a robust fit is given, and what it holds as it iterates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.sparse.belief import Belief
from jdse.filters.sparse.model import Linearisation, Model, Unknowns
from jdse.filters.sparse.regression import Posterior
from jdse.sparse import Factor

# What a rejected reading adds to twice the negative log-likelihood.
REJECTION_COST = 16.0


class Rows(NamedTuple):
    """The augmented regression of readings and a prior. Rows without a target have NaN there.

    Attributes:
        variance: Of each row's whole error, by which it is tested.
        share: The part of that variance by which it is weighted.
        may_reject: Marks readings.
        may_widen: Marks rows of the prior.
        retests: How often a rejected reading may be restored.
        innovation: How far each reading moved, and `usual_change` its mean square. Of the readings
            that disagree, one that has not moved is the last to be rejected.
        usual_others: The variance with which the others usually predict each row; 0 if not known.
    """

    target: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    share: Float[Array, " rows"]
    loadings: Float[Array, "rows k"]
    may_reject: Bool[Array, " rows"]
    may_widen: Bool[Array, " rows"]
    retests: int
    innovation: Float[Array, " rows"] | None = None
    usual_change: Float[Array, " rows"] | None = None
    usual_others: Float[Array, " rows"] | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        value: Array,
        variance: Array,
        prior: Belief,
        may_widen: Array,
        may_reject: Array,
        retests: int,
    ) -> "Rows":
        """For readings, and a prior on the inputs."""
        no_loadings = jnp.zeros((len(value), prior.loadings.shape[-1]), value.dtype)
        return cls(
            target=model.join(value, prior.mean, jnp.nan),
            variance=model.join(variance, prior.own, 1.0),
            share=jnp.ones((), value.dtype),
            loadings=model.join(no_loadings, prior.loadings, 0.0),
            may_reject=model.join(may_reject, False, False),
            may_widen=model.join(jnp.zeros_like(may_reject), may_widen, False),
            retests=retests,
        )


class Start(NamedTuple):
    """The first values of those fields of a `Fit`."""

    x: Unknowns
    linear: Linearisation
    inflation: Float[Array, " rows"]
    factor_inflation: Float[Array, " k"]
    rejected: Bool[Array, " rows"]
    prefiltered: Bool[Array, " rows"]


class Fit(NamedTuple):
    """The state of the iteration.

    Attributes:
        inflation: Of each row's variance: its kernel's, or its widening.
        factor_inflation: The same for the prior's factors.
        prefiltered: Rejected before the fit, and so not yet on the evidence of other readings.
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
    prefiltered: Bool[Array, " rows"]
    retests: Int[Array, " rows"]
    mismatch: Float[Array, ""]
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]

    @classmethod
    def first(cls, model: Model, rows: Rows, start: Start) -> "Fit":
        (count, factors), dtype = rows.loadings.shape, start.x.dtype
        blank, ones = jnp.zeros(count, dtype), jnp.ones(factors, dtype)
        return cls(
            **start._asdict(),
            factor=Factor.blank(model.design.plan, dtype),
            posterior=Posterior(start.x, blank, blank, blank, blank, rows.loadings, ones, ones),
            normalised=blank,
            retests=jnp.full(count, rows.retests, jnp.int32),
            mismatch=jnp.full((), jnp.inf, dtype),
            rounds=jnp.int32(0),
            settled=jnp.bool_(False),
        )
