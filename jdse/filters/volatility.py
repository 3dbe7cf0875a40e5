"""Learning how much the state moves from step to step.

The process noise is a sum of independent causes, each a direction in the state with a variance.
If a cause's variance is right, its squared score averages its information. That one fact serves
for learning the variances here, and for finding jumps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.types import Params

# The range of a cause's variance, relative to the one that it was given.
_CALMEST, _WILDEST = 1e-6, 1e6
# How far one step moves all the variances together, towards the level that it suggests. The
# fewer causes the readings show, the noisier that suggestion is, and the less it counts.
_JOINT_RATE, _WITNESSES_FOR_HALF_RATE = 0.3, 5
# Even a cause that the readings hardly show is learned as if they showed this share of it.
_LEAST_VISIBILITY = 0.1


class Evidence(NamedTuple):
    """What an update says of each cause. Were the forecast moved along a cause, the estimate
    would go the `followed` part of the way, and the readings would hold back the rest."""

    followed: Float[Array, "causes n"]
    score: Float[Array, " causes"]
    information: Float[Array, " causes"]

    @classmethod
    def of(cls, causes: Float[Array, "causes n"], z: Array, cov: Array) -> "Evidence":
        """From the causes and the posterior, all in whitened coordinates."""
        followed = causes @ cov
        information = jnp.sum(causes * (causes - followed), axis=1)
        is_real = information > 100 * jnp.finfo(z.dtype).eps * jnp.sum(causes**2, axis=1)
        return cls(followed, (causes @ z) * is_real, information * is_real)


class Volatility(NamedTuple):
    """Each cause's variance for one step, and fading sums of its past evidence."""

    variance: Float[Array, " causes"]
    score: Float[Array, " causes"]
    information: Float[Array, " causes"]

    @classmethod
    def as_given(cls, causes: int, dtype: jnp.dtype) -> "Volatility":
        return cls(jnp.ones(causes, dtype), jnp.zeros(causes, dtype), jnp.zeros(causes, dtype))

    def learned(
        self, evidence: Evidence, misfit: Array, elapsed: Array, params: Params
    ) -> "Volatility":
        """After one more step. `misfit` says how much noisier the readings are than they claim."""
        tiny = jnp.finfo(misfit.dtype).tiny ** 0.25
        spread = self.variance * elapsed
        visibility = jnp.clip(spread * evidence.information, tiny, 1)
        overall = (spread @ evidence.score**2 + tiny * len(spread)) / (visibility.sum() * misfit)
        witnesses = visibility.sum() ** 2 / (visibility @ visibility)
        joint_rate = _JOINT_RATE * witnesses / (witnesses + _WITNESSES_FOR_HALF_RATE)
        joint = 1 + joint_rate * (jnp.clip(overall, 0.1, 10) - 1)

        # A slow drift hides in each step's noise, but shows in the sum of the scores.
        kept = params.forgetting * (1 - jnp.sqrt(visibility))
        score = kept * self.score + evidence.score
        information = kept**2 * self.information + evidence.information * misfit
        own = jnp.minimum((score**2 + tiny) / (information + tiny), params.jump**2)

        rate = (1 - params.forgetting) * jnp.sqrt(jnp.maximum(visibility, _LEAST_VISIBILITY))
        variance = self.variance * ((1 - rate) * joint + rate * own)
        return Volatility(jnp.clip(variance, _CALMEST, _WILDEST), score, information)
