"""The process model of the inputs, which on a grid are the specified injections and set points.

    uₜ = uₜ₋₁ + F fₜ + wₜ

Each takes its own step w, and they move together by a few common factors f. So their covariance is
kept as a diagonal plus a low rank. It is forecasting-aided estimation: Do Coutto Filho and
Stacchini de Souza, *IEEE Transactions on Power Systems* 24 (2009).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jdse.filters.adaptive.process_noise import NoiseScale, ScoreTest
from jdse.filters.sparse.assumptions import ACROSS, LEAST_SPREAD, REVERSION
from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import Factors, Posterior
from jdse.filters.types import Params
from jdse.sparse.blocks import AnyArray, chosen


class Belief(NamedTuple):
    """The covariance is diag(own) + loadings loadingsᵀ."""

    mean: Float[AnyArray, "nodes 2"]
    own: Float[AnyArray, "nodes 2"]
    loadings: Float[AnyArray, "nodes 2 k"]

    def compressed(self, factors: int, scale: Float[Array, "nodes 2"]) -> "Belief":
        """With the factors that are largest beside the variances `scale`. No variance changes."""
        flat = lax.stop_gradient(self.loadings * lax.rsqrt(scale)[..., None])
        flat = flat.reshape(-1, flat.shape[-1])
        _, directions = jnp.linalg.eigh(flat.T @ flat)
        turned = self.loadings @ directions
        dropped, kept = turned[..., :-factors], turned[..., -factors:]
        return Belief(self.mean, self.own + jnp.sum(dropped**2, axis=-1), kept)

    def truncated(self, factors: int) -> "Belief":
        """With the first factors only. No variance changes."""
        dropped = jnp.sum(self.loadings[..., factors:] ** 2, axis=-1)
        return Belief(self.mean, self.own + dropped, self.loadings[..., :factors])

    def combined(self, other: "Belief") -> "Belief":
        """The product of two independent beliefs. It has the factors of both."""
        total = self.own + other.own
        gain, gap = self.own / total, other.mean - self.mean
        # The two must agree, which is evidence on their factors.
        apart = jnp.concatenate([self.loadings, -other.loadings], axis=-1)
        flat = (apart * lax.rsqrt(total)[..., None]).reshape(-1, apart.shape[-1])
        identity = jnp.eye(flat.shape[1], dtype=flat.dtype)
        root = solve_triangular(jnp.linalg.cholesky(identity + flat.T @ flat), identity, lower=True)
        factors = (root @ ((gap * lax.rsqrt(total)).ravel() @ flat)) @ root
        parts = [(1 - gain)[..., None] * self.loadings, gain[..., None] * other.loadings]
        loadings = jnp.concatenate(parts, axis=-1)
        mean = self.mean + gain * gap + loadings @ factors
        return Belief(mean, gain * other.own, loadings @ root.T)


class Process(NamedTuple):
    """A random walk, as it is first thought to be. Its scale is then learned.

    Attributes:
        usual: Each input's value in the case as it was saved.
        spread: The variance of each input over all time.
        step: The variance of its own step between two frames.
        groups: The relative step that it shares with others, for each common factor.
        is_fixed: Inputs that are known, within `spread`.
        scales: Inputs whose spread grows with their size.
        is_set_point: Inputs that are regulated, whose spread about `usual` is learned.
        start_loadings: How far the inputs may lie from the usual ones together, at the start.
    """

    usual: Float[AnyArray, "nodes 2"]
    spread: Float[AnyArray, "nodes 2"]
    step: Float[AnyArray, "nodes 2"]
    groups: Float[AnyArray, "nodes 2 k"]
    is_fixed: Bool[AnyArray, "nodes 2"]
    scales: Bool[AnyArray, "nodes 2"]
    is_set_point: Bool[AnyArray, "nodes 2"]
    start_loadings: Float[AnyArray, "nodes 2 k"]

    @property
    def factors(self) -> int:
        return self.groups.shape[-1]

    def squared_size(self, mean: Array) -> Float[Array, "nodes 1"]:
        return jnp.sum(mean**2 * self.scales, axis=1, keepdims=True)

    def spread_at(self, mean: Array) -> Float[Array, "nodes 2"]:
        size = (1 - ACROSS) * mean**2 + ACROSS * self.squared_size(mean)
        return jnp.maximum(self.spread, LEAST_SPREAD * size * self.scales)

    def thresholds(self, params: Params) -> Float[Array, "nodes 2"]:
        """The t² beyond which each input is taken to have jumped."""
        return jnp.where(self.is_fixed, jnp.inf, params.jump**2)

    def belief(
        self, model: Model, noise: NoiseScale, value: Array, posterior: Posterior, factors: Factors
    ) -> Belief:
        """What a fit knows of the inputs, with as many factors as there are common ones."""
        mean, own = (model.split(part)[1] for part in (value, posterior.own_variance))
        loadings, fixed = factors.loadings.reshape(*mean.shape, -1), self.is_fixed
        own = jnp.where(fixed, self.spread, own)
        belief = Belief(jnp.where(fixed, 0, mean), own, loadings * ~fixed[..., None])
        return belief.compressed(self.factors, own + noise.variance * self.step)

    def predict(self, belief: Belief, own: Array, common: Array) -> Belief:
        """For these scales of the noise. The factors carried over come first, then this step's."""
        spread = self.spread_at(belief.mean)
        bounded = jnp.minimum(belief.own + own * self.step, jnp.maximum(spread, belief.own))
        # Without this, what the readings cannot see would wander off with each of their errors.
        unknown = self.scales * jnp.minimum(belief.own / spread, 1) ** 2
        mean = belief.mean + REVERSION * unknown * (self._expected(belief.mean) - belief.mean)
        newest = self.groups * belief.mean[..., None] * jnp.sqrt(common)
        return Belief(mean, bounded, jnp.concatenate([belief.loadings, newest], axis=-1))

    def _expected(self, mean: Array) -> Array:
        """The usual inputs, moved by the common factors as near to `mean` as they go."""
        shapes = self.groups * (self.usual * self.scales)[..., None]
        weighted = (shapes / self.spread[..., None]).reshape(-1, self.factors)
        gram = weighted.T @ shapes.reshape(weighted.shape) + 1e-3 * jnp.eye(self.factors)
        factors = jnp.linalg.solve(gram, (mean - self.usual).ravel() @ weighted)
        return self.usual + shapes @ factors

    def learned(
        self,
        model: Model,
        params: Params,
        own: NoiseScale,
        common: NoiseScale,
        elapsed: Array,
        posterior: Posterior,
        factor_widening: Float[Array, " k"],
    ) -> tuple[NoiseScale, NoiseScale]:
        """The scales after a fit to the forecast, by the score test of each direction."""
        newest = slice(-self.factors, None)
        parts = posterior.weight, posterior.residual, posterior.variance
        weight, residual, variance = (model.split(part)[1] for part in parts)
        step = jnp.where(self.is_fixed, 0, self.step)
        own_score = -jnp.sqrt(step) * weight * residual
        own_information = step * weight * jnp.maximum(1 - weight * variance, 0)
        used = common.variance * elapsed * factor_widening[newest]
        score = jnp.r_[own_score.ravel(), posterior.factors[newest] / jnp.sqrt(used)]
        common_information = jnp.maximum(1 - posterior.factor_variance[newest], 0) / used
        information = jnp.r_[own_information.ravel(), common_information]

        noise = jax.tree.map(lambda a, b: jnp.r_[a.ravel(), b], own, common)
        is_real = information * noise.variance > 1e-9
        # Quiet loads say nothing of the set points, so the two kinds are not scaled together.
        is_power = jnp.r_[
            self.scales.ravel(), jnp.any(self.groups * self.scales[..., None], (0, 1))
        ]
        powers, others = (
            noise.learned(
                ScoreTest(score, score * kind, information * kind),
                jnp.ones_like(elapsed),
                elapsed,
                params,
            )
            for kind in (is_real & is_power, is_real & ~is_power)
        )
        noise = chosen(is_power, powers, others)
        own = jax.tree.map(lambda part: part[: -self.factors].reshape(-1, 2), noise)
        return own, jax.tree.map(lambda part: part[newest], noise)
