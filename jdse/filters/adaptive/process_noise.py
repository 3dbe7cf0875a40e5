"""The process noise, and learning its scale from the updates.

It is a sum of independent parts, each a direction in the state with a variance. If a direction's
variance is right, its squared score averages its information. That one fact serves for learning
the variances here, and for finding jumps. This is covariance matching, as in Mehra, "Approaches
to adaptive filtering", IEEE Trans. Automatic Control 17(5), 1972.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.types import Params

# The range of a direction's variance, relative to the one that it was given.
_LEAST_SCALE, _MOST_SCALE = 1e-6, 1e6
# How far one step moves all the variances together, towards the level that it suggests. The
# fewer directions the readings observe, the noisier that suggestion is, and the less it counts.
_JOINT_RATE, _DIRECTIONS_FOR_HALF_RATE = 0.3, 5
# Even a direction that the readings hardly observe is learned as if they observed this share of it.
_LEAST_OBSERVABILITY = 0.1


class ProcessNoise(NamedTuple):
    """The directions of change, and the variance that each has in this step if it does not jump."""

    directions: Float[Array, "directions n"]
    variance: Float[Array, " directions"]

    def cov(self, jump_variance: Float[ArrayLike, " directions"] = 0.0) -> Float[Array, "n n"]:
        return (self.directions.T * (self.variance + jump_variance)) @ self.directions


class ScoreTest(NamedTuple):
    """Rao's score for a shift of the forecast along each direction, and its Fisher information.

    The estimate would follow the part `followed` of a shift, and the readings hold back the rest.
    """

    followed: Float[Array, "directions n"]
    score: Float[Array, " directions"]
    information: Float[Array, " directions"]

    @classmethod
    def of(cls, directions: Float[Array, "directions n"], z: Array, cov: Array) -> "ScoreTest":
        """For a whitened direction d and the posterior N(z, C): dᵀz, and dᵀ(I - C) d."""
        followed = directions @ cov
        information = jnp.sum(directions * (directions - followed), axis=1)
        is_real = information > 100 * jnp.finfo(z.dtype).eps * jnp.sum(directions**2, axis=1)
        return cls(followed, (directions @ z) * is_real, information * is_real)


class NoiseScale(NamedTuple):
    """Each direction's variance for one step, and fading sums of its past scores."""

    variance: Float[Array, " directions"]
    score: Float[Array, " directions"]
    information: Float[Array, " directions"]

    @classmethod
    def as_given(cls, directions: int, dtype: jnp.dtype) -> "NoiseScale":
        zeros = jnp.zeros(directions, dtype)
        return cls(zeros + 1, zeros, zeros)

    def learned(
        self, test: ScoreTest, variance_factor: Array, elapsed: ArrayLike, params: Params
    ) -> "NoiseScale":
        """After one more step, each variance moved by the ratio of squared score to information.

        `variance_factor` says how much noisier the readings are than they claim.
        """
        tiny = jnp.finfo(variance_factor.dtype).tiny ** 0.25
        used = self.variance * elapsed
        observability = jnp.clip(used * test.information, tiny, 1)
        overall = (used @ test.score**2 + tiny * len(used)) / (
            observability.sum() * variance_factor
        )
        observed = observability.sum() ** 2 / (observability @ observability)
        joint_rate = _JOINT_RATE * observed / (observed + _DIRECTIONS_FOR_HALF_RATE)
        joint = 1 + joint_rate * (jnp.clip(overall, 0.1, 10) - 1)

        # A slow drift hides in each step's noise, but shows in the sum of the scores.
        kept = params.forgetting * (1 - jnp.sqrt(observability))
        score = kept * self.score + test.score
        information = kept**2 * self.information + test.information * variance_factor
        own = jnp.minimum((score**2 + tiny) / (information + tiny), params.jump**2)

        rate = (1 - params.forgetting) * jnp.sqrt(jnp.maximum(observability, _LEAST_OBSERVABILITY))
        variance = self.variance * ((1 - rate) * joint + rate * own)
        return NoiseScale(jnp.clip(variance, _LEAST_SCALE, _MOST_SCALE), score, information)
