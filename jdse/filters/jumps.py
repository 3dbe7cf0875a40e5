"""Telling a sudden change of the state from bad readings.

A real jump gets good readings rejected. So the frame is fitted again almost without the forecast,
and the readings that this second opinion accepts are asked which cause they blame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.ascent import Stop
from jdse.filters.linalg import diagonal, inverse
from jdse.filters.refit import NEARLY_AGREED, Fit, Problem, narrow, refit
from jdse.filters.volatility import Evidence
from jdse.filters.whiten import Regression

_MOST_ROUNDS = 12
_SECOND_OPINION_PRIOR_WEIGHT = 1e-4
_SECOND_OPINION_WIDENING = 100.0
# Causes whose scores have a squared correlation above this compete, and only the best is taken.
_ALIKE = 0.02
# What each jump must save in squared error, as a multiple of the threshold for proposing it.
_PRICE = 1.25


class Walk(NamedTuple):
    """The causes of change, and the variance that each has in this step if it does not jump."""

    causes: Float[Array, "causes n"]
    variance: Float[Array, " causes"]

    def cov(self, extra: Float[Array, " causes"]) -> Float[Array, "n n"]:
        return (self.causes.T * (self.variance + extra)) @ self.causes


class _Search(NamedTuple):
    rounds: Int[Array, ""]
    more: Bool[Array, ""]
    last: Fit
    extra: Float[Array, " causes"]
    merit: Float[Array, ""]
    best: tuple[Fit, Float[Array, " causes"]]


def fit_with_jumps(problem: Problem, walk: Walk, start: Fit) -> tuple[Fit, Array]:
    """The best fit, and the extra variance of each cause in it. `problem.cov` lacks the walk's."""

    def one_round(search: _Search) -> _Search:
        extra = search.extra
        fit = refit(problem._replace(cov=problem.cov + walk.cov(extra)), search.last)
        merit = _merit(problem, walk, fit, extra)
        better = (merit > search.merit) | (search.rounds == 0)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (fit, extra), search.best)
        size = _proposed_jumps(problem, walk, fit)
        more = jnp.any(size != 0) & (search.rounds + 1 < _MOST_ROUNDS)
        merit = jnp.maximum(merit, search.merit)
        return _Search(search.rounds + 1, more, fit, extra + (2 * size) ** 2, merit, best)

    none, worst = jnp.zeros_like(walk.variance), jnp.full_like(start.mismatch, -jnp.inf)
    first = _Search(jnp.int32(0), jnp.bool_(True), start, none, worst, (start, none))
    search = lax.while_loop(lambda search: search.more, one_round, first)
    return search.best[0]._replace(iterations=search.last.iterations), search.best[1]


def weighted_cov(regression: Regression, weight: Float[Array, " m"]) -> Float[Array, "n n"]:
    """The inverse of the weighted information matrix."""
    slope = regression.slope
    return inverse((slope * weight) @ slope.T + diagonal(jnp.ones_like(regression.forecast)))


def misfit(problem: Problem, fit: Fit) -> Array:
    """The readings' weighted mean squared residual, where it passes 1."""
    _, weight = fit.local.regression.weights(problem.criterion(), fit.z)
    total = jnp.sum(jnp.where(jnp.isnan(problem.frame.value), 0, weight))
    return jnp.maximum(
        weight @ fit.local.regression.residual(fit.z) ** 2 / jnp.maximum(total, 1), 1
    )


def _merit(problem: Problem, walk: Walk, fit: Fit, extra: Array) -> Array:
    regression = fit.local.regression
    similarity = problem.mixture.similarity(regression.squared(regression.residual(fit.z)))
    price = _PRICE * problem.params.jump**2 * (extra > 0) + jnp.log1p(extra / walk.variance)
    merit = similarity.sum() - fit.z @ fit.z - price.sum()
    return jnp.where(fit.mismatch < NEARLY_AGREED, merit, -jnp.inf)


def _proposed_jumps(problem: Problem, walk: Walk, fit: Fit) -> Float[Array, " causes"]:
    """The size of the jump along each cause, or 0 where none is called for."""
    regression, weight = fit.local.regression, _second_opinion(problem, fit)
    causes = walk.causes @ fit.local.to_white
    cov = weighted_cov(regression, weight)
    z = cov @ (regression.slope @ (weight * regression.innovation))
    evidence = Evidence.of(causes, z, cov)

    threshold = problem.params.jump**2 * misfit(problem, fit)
    called_for = _without_best_witness(regression, weight, z, cov, evidence) > threshold
    size = evidence.score / evidence.information
    gain = size * evidence.score
    # Of causes that explain as much, a restless one is likelier than a calm one.
    appeal = jnp.maximum(gain - jnp.log1p(size**2 / walk.variance), 1e-3 * gain)
    appeal = jnp.where(called_for, appeal, 0)
    overlap = (causes - evidence.followed) @ causes.T
    alike = overlap**2 > _ALIKE * jnp.outer(evidence.information, evidence.information)
    return jnp.where(called_for & (appeal >= 0.99 * jnp.max(alike * appeal, axis=1)), size, 0)


def _second_opinion(problem: Problem, fit: Fit) -> Float[Array, " m"]:
    regression = fit.local.regression
    criterion = problem.criterion(_SECOND_OPINION_PRIOR_WEIGHT)
    guide = fit.local.guide(_SECOND_OPINION_PRIOR_WEIGHT)
    stop = Stop(regression.slope, 0.1, problem.params.max_iter)
    found = narrow(regression, criterion, guide, stop, fit.z, _SECOND_OPINION_WIDENING)
    return regression.weights(criterion, found.z)[1]


def _without_best_witness(
    regression: Regression, weight: Array, z: Array, cov: Array, evidence: Evidence
) -> Float[Array, " causes"]:
    """Each cause's squared score in σ, without whichever one reading supports it most.

    So one bad reading never passes for a jump.
    """
    precision = jnp.finfo(z.dtype)
    weighted = regression.slope * weight
    leverage = jnp.sum((cov @ regression.slope) * weighted, axis=0)
    own_information = weight * jnp.maximum(1 - leverage, precision.eps**0.5) + precision.tiny**0.5
    shared = evidence.followed @ weighted
    score = evidence.score[:, None] - shared * (weight * regression.residual(z) / own_information)
    information = evidence.information[:, None] - shared**2 / own_information
    is_real = information > precision.eps**0.4 * evidence.information[:, None]
    return jnp.min(jnp.where(is_real, score**2 / information, 0), axis=1)
