"""Telling a sudden change of the state from bad data.

A real jump gets good readings rejected. So the frame is fitted again almost without the forecast,
and the readings that this fit accepts are tested for a shift along each direction of the noise.
Where outliers are common enough to explain those readings too, the next frame decides.

The test is that of Willsky and Jones, "A generalized likelihood ratio approach to the detection
and estimation of jumps in linear systems", IEEE Trans. Automatic Control 21(1), 1976, over a
window of one frame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.adaptive.iterated import (
    ANNEALING_STAGES,
    LARGEST_USABLE_ERROR,
    FrameModel,
    IteratedFit,
    iterated_fit,
)
from jdse.filters.adaptive.process_noise import ProcessNoise, ScoreTest
from jdse.filters.regression.bfgs import Stop, anneal
from jdse.filters.regression.linalg import inverse
from jdse.filters.regression.whiten import Regression
from jdse.sparse.blocks import chosen

_MOST_ROUNDS = 12
_SNAPSHOT_PRIOR_WEIGHT = 1e-4
_SNAPSHOT_WIDENING = 100.0
# Directions whose scores have a squared correlation above this compete, and only the best is taken.
_COLLINEAR = 0.02
# What each jump must save in squared error, as a multiple of the threshold for proposing it.
_PENALTY = 1.25
# A jump's variance is (2 × size)². A deferred one lies 2 σ from the estimate, within easy reach.
_DEFERRED_SHARE = 1 / 16
_EM_STEPS = 5
# The prior is this part of an outlier, of this variance. So a clean frame hardly allows for any.
_PRIOR_COUNT, _PRIOR_VARIANCE = 0.01, 100.0
_FIRST_CUT = 3.0


class Jumps(NamedTuple):
    """Each direction's extra variance: in the forecast, and in the estimate if it is deferred."""

    taken: Float[Array, " directions"]
    deferred: Float[Array, " directions"]


class _Search(NamedTuple):
    rounds: Int[Array, ""]
    more: Bool[Array, ""]
    last: IteratedFit
    jump_variance: Float[Array, " directions"]
    best_value: Float[Array, ""]
    best: tuple[IteratedFit, Float[Array, " directions"]]
    without_jumps: IteratedFit


def fit_with_jumps(
    model: FrameModel, noise: ProcessNoise, start: IteratedFit
) -> tuple[IteratedFit, Jumps]:
    """The best fit, and its jumps, by forward selection.

    `model.cov` lacks the process noise.
    """

    def one_round(search: _Search) -> _Search:
        extra = search.jump_variance
        fit = iterated_fit(model.with_noise(noise.cov(extra)), search.last)
        value = _penalised_correntropy(model, noise, fit, extra)
        better = (value > search.best_value) | (search.rounds == 0)
        best = chosen(better, (fit, extra), search.best)
        without = chosen(search.rounds == 0, fit, search.without_jumps)
        size = _proposed_jumps(model, noise, fit)
        more = jnp.any(size != 0) & (search.rounds + 1 < _MOST_ROUNDS)
        value = jnp.maximum(value, search.best_value)
        return _Search(search.rounds + 1, more, fit, extra + (2 * size) ** 2, value, best, without)

    none, worst = jnp.zeros_like(noise.variance), jnp.array(-jnp.inf, start.z.dtype)
    first = _Search(jnp.int32(0), jnp.bool_(True), start, none, worst, (start, none), start)
    search = lax.while_loop(lambda search: search.more, one_round, first)
    (fit, extra), without = search.best, search.without_jumps
    is_ambiguous = lax.cond(
        jnp.any(extra > 0),
        lambda: _could_be_outliers(model, noise, fit, extra, without),
        lambda: jnp.bool_(False),
    )
    fit, jumps = chosen(
        is_ambiguous, (without, Jumps(none, _DEFERRED_SHARE * extra)), (fit, Jumps(extra, none))
    )
    return fit._replace(iterations=search.last.iterations), jumps


def posterior_cov(regression: Regression, weight: Float[Array, " m"]) -> Float[Array, "n n"]:
    """(I + J W Jᵀ)⁻¹, the covariance of z for the whitened Jacobian J and the weights W."""
    return inverse(regression.information(jnp.ones_like(regression.forecast), weight))


def variance_factor(model: FrameModel, fit: IteratedFit) -> Array:
    """The readings' weighted mean squared residual, where it passes 1."""
    regression = fit.linearised.regression
    _, weight = regression.weights(model.criterion(), fit.z)
    total = jnp.sum(jnp.where(jnp.isnan(model.frame.value), 0, weight))
    return jnp.maximum(weight @ regression.residual(fit.z) ** 2 / jnp.maximum(total, 1), 1)


def _penalised_correntropy(
    model: FrameModel, noise: ProcessNoise, fit: IteratedFit, extra: Array
) -> Array:
    """Like twice a log posterior: the fit, less a penalty and an Occam factor for each jump."""
    regression = fit.linearised.regression
    similarity = model.mixture.similarity(regression.squared(regression.residual(fit.z)))
    penalty = _PENALTY * model.params.jump**2 + jnp.log1p(extra / noise.variance)
    value = similarity.sum() - fit.z @ fit.z - jnp.where(extra > 0, penalty, 0).sum()
    return jnp.where(fit.linearisation_error < LARGEST_USABLE_ERROR, value, -jnp.inf)


class ContaminatedNormal(NamedTuple):
    """Tukey's model: N(0, 1), but for a share of the errors that are N(0, variance).

    A kernel gives every rejected reading one cost, however common outliers are. That is right for
    fitting, but overstates the evidence of a few readings that agree by chance.
    """

    share: Float[Array, ""]
    variance: Float[Array, ""]

    @classmethod
    def fitted(
        cls, squared: Float[Array, " m"], present: Bool[Array, " m"]
    ) -> "ContaminatedNormal":
        """From squared errors in σ, by expectation–maximisation."""

        def maximised(is_outlier: Array) -> ContaminatedNormal:
            counted = jnp.where(present, is_outlier, 0).astype(squared.dtype)
            count = counted.sum() + _PRIOR_COUNT
            variance = (counted @ squared + _PRIOR_COUNT * _PRIOR_VARIANCE) / count
            return cls(count / (present.sum(dtype=squared.dtype) + 1), variance)

        def improved(_: Array, model: ContaminatedNormal) -> ContaminatedNormal:
            sound, outlier = model._log_parts(squared)
            return maximised(jax.nn.sigmoid(outlier - sound))

        return lax.fori_loop(0, _EM_STEPS, improved, maximised(squared > _FIRST_CUT**2))

    def log_density(self, squared: Float[Array, " m"]) -> Float[Array, " m"]:
        """Of each error, up to a constant."""
        return jnp.logaddexp(*self._log_parts(squared))

    def _log_parts(self, squared: Array) -> tuple[Array, Array]:
        outlier = jnp.log(self.share) - (jnp.log(self.variance) + squared / self.variance) / 2
        return jnp.log1p(-self.share) - squared / 2, outlier


def _could_be_outliers(
    model: FrameModel, noise: ProcessNoise, fit: IteratedFit, extra: Array, without: IteratedFit
) -> Bool[Array, ""]:
    """Whether outliers, as common as the fit with jumps finds them, are the likelier cause.

    This is a likelihood-ratio test. Jumps come together, so all share one penalty.
    """
    squared, squared_without = (f.linearised.regression.residual(f.z) ** 2 for f in (fit, without))
    errors = ContaminatedNormal.fitted(squared, ~jnp.isnan(model.frame.value))
    saved = 2 * jnp.sum(errors.log_density(squared) - errors.log_density(squared_without))
    saved += without.z @ without.z - fit.z @ fit.z
    penalty = _PENALTY * model.params.jump**2 + jnp.log1p(extra / noise.variance).sum()
    return (saved < penalty) & (without.linearisation_error < LARGEST_USABLE_ERROR)


def _proposed_jumps(
    model: FrameModel, noise: ProcessNoise, fit: IteratedFit
) -> Float[Array, " directions"]:
    """The least-squares size of the jump along each direction, or 0 if it is not significant."""
    regression, weight = fit.linearised.regression, _snapshot_weights(model, fit)
    directions = noise.directions @ fit.linearised.to_white
    cov = posterior_cov(regression, weight)
    z = cov @ (regression.jacobian @ (weight * regression.innovation))
    test = ScoreTest.of(directions, z, cov)

    threshold = model.params.jump**2 * variance_factor(model, fit)
    is_significant = _leave_one_out_score(regression, weight, z, cov, test) > threshold
    size = test.score / test.information
    reduction = size * test.score
    # Of directions that explain as much, the one with more process noise is likelier.
    log_odds = jnp.maximum(reduction - jnp.log1p(size**2 / noise.variance), 1e-3 * reduction)
    log_odds = jnp.where(is_significant, log_odds, 0)
    overlap = (directions - test.followed) @ directions.T
    is_collinear = overlap**2 > _COLLINEAR * jnp.outer(test.information, test.information)
    is_best = log_odds >= 0.99 * jnp.max(is_collinear * log_odds, axis=1)
    return jnp.where(is_significant & is_best, size, 0)


def _snapshot_weights(model: FrameModel, fit: IteratedFit) -> Float[Array, " m"]:
    """The readings' weights in a fit of the frame almost without its forecast."""
    regression, criterion = fit.linearised.regression, model.criterion(_SNAPSHOT_PRIOR_WEIGHT)
    preconditioner = fit.linearised.preconditioner(_SNAPSHOT_PRIOR_WEIGHT)
    stop = Stop(model.params.max_iter * (ANNEALING_STAGES + 1.0), 0.1)
    found = anneal(
        regression, criterion, preconditioner, stop, fit.z, _SNAPSHOT_WIDENING, ANNEALING_STAGES
    )
    return regression.weights(criterion, found.z)[1]


def _leave_one_out_score(
    regression: Regression, weight: Array, z: Array, cov: Array, test: ScoreTest
) -> Float[Array, " directions"]:
    """Each direction's squared score in σ, without whichever one reading supports it most.

    So one bad reading never passes for a jump. Leaving it out is a rank-one downdate.
    """
    precision = jnp.finfo(z.dtype)
    weighted = regression.jacobian * weight
    leverage = jnp.sum((cov @ regression.jacobian) * weighted, axis=0)
    own_information = weight * jnp.maximum(1 - leverage, precision.eps**0.5) + precision.tiny**0.5
    shared = test.followed @ weighted
    score = test.score[:, None] - shared * (weight * regression.residual(z) / own_information)
    information = test.information[:, None] - shared**2 / own_information
    is_real = information > precision.eps**0.4 * test.information[:, None]
    return jnp.min(jnp.where(is_real, score**2 / information, 0), axis=1)
