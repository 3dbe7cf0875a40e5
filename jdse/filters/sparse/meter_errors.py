"""Learning from redundant readings how large the meters' errors are, and how much of them lasts.

A normalised residual holds errors only, whatever the state does. Its square measures the whole
error. Its change from one frame to the next measures the part that is fresh in each frame.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdse.sparse.blocks import AnyArray

# Before any evidence half of a stated variance is taken to last. That counts as this many readings.
_FRESH_AT_FIRST, _PRIOR_READINGS = 0.5, 8.0
_LEAST_FRESH, _LEAST_LASTING = 1e-3, 0.02
# Evidence fades by this much in a frame, and no more than this many readings' worth is kept.
_KEPT, _MOST_READINGS = 0.97, 3000.0
# An offset is a mean over about this many readings.
_OFFSET_READINGS = 50.0
_LEAST_WEIGHTED = 0.3
_SHARED, _MODEL = 1.7, 5.0
_SPIKES_KEPT, _FEWEST_SPIKES = 0.995, 1.5
# How far one frame moves a meter's usual change, and its share of rejections.
_CHANGE_RATE, _REJECTION_RATE = 0.2, 0.3


class Shares(NamedTuple):
    """Fading sums, for each class of meter. Variances are relative to the stated ones."""

    whole: Float[AnyArray, " classes"]
    whole_count: Float[AnyArray, " classes"]
    fresh: Float[AnyArray, " classes"]
    fresh_count: Float[AnyArray, " classes"]
    spikes: Float[AnyArray, ""]
    readings: Float[AnyArray, ""]

    def with_spikes(self, spikes: Bool[Array, " m"], is_read: Bool[Array, " m"]) -> "Shares":
        return self._replace(
            spikes=_SPIKES_KEPT * self.spikes + spikes.sum(),
            readings=_SPIKES_KEPT * self.readings + is_read.sum(),
        )

    def explains(self, sudden: Array, readings: Array) -> Bool[Array, ""]:
        """Whether so many sudden readings in a frame could be the spikes that these meters give."""
        expected = readings * self.spikes / (self.readings + 1)
        return (self.spikes > _FEWEST_SPIKES) & (sudden <= 3 + 3 * expected + 0.02 * readings)

    @property
    def scale(self) -> Float[Array, ""]:
        """By how much the stated variances are too small, less one standard error."""
        count = self.whole_count.sum() + _PRIOR_READINGS
        mean = (self.whole.sum() + _PRIOR_READINGS) / count
        return jnp.maximum(mean * (1 - jnp.sqrt(2 / count)), 1)

    @property
    def fresh_variance(self) -> Float[Array, ""]:
        count = self.whole_count.sum()
        # Readings without noise show at once, in the first frame. This is an upper limit that
        # chance passes about once in a thousand.
        limit = (
            self.whole.sum() / (count + 1e-9) * jnp.exp(jnp.minimum(14 / (count + 1e-9) + 1, 60))
        )
        fresh = _shrunk(self.fresh.sum(), self.fresh_count.sum(), self.scale)
        return jnp.clip(
            jnp.where(count > 0.9, jnp.minimum(fresh, limit), fresh), _LEAST_FRESH, self.scale
        )

    @property
    def weighted_variance(self) -> Float[Array, ""]:
        """Only the fresh part of an error averages out, so it sets the readings' weights.

        Some of the rest counts too, or a filter would strain the state to fit lasting errors.
        """
        seen = self.whole.sum() / (self.whole_count.sum() + 1e-9)
        return jnp.maximum(self.fresh_variance, _LEAST_WEIGHTED * jnp.minimum(seen, self.scale))

    @property
    def lasting_variance(self) -> Float[Array, " classes"]:
        """No class is taken to be better than all of them together."""
        fresh = jnp.minimum(_shrunk(self.fresh, self.fresh_count, self.scale), self.fresh_variance)
        return jnp.maximum(self.scale - fresh, _LEAST_LASTING)

    @property
    def unseen_variance(self) -> Float[Array, " classes"]:
        """What lasting errors add to the outputs', beside a fit to one frame.

        Errors that meters share, and those of the model, mostly leave no residual. So more is
        allowed than was seen, the more so where the readings disagree beyond their variances.
        """
        return _SHARED * self.lasting_variance + _MODEL * (1 - 1 / self.scale)


def _shrunk(total: Array, count: Array, scale: Array) -> Array:
    return (total + _PRIOR_READINGS * _FRESH_AT_FIRST * scale) / (count + _PRIOR_READINGS)


class MeterMemory(NamedTuple):
    """What is kept of each meter.

    Attributes:
        last: Its normalised residual in the last frame in which it was sound.
        mean_residual: Over the last `readings` such frames, in its own unit.
        usual_change: Its mean squared innovation against the last estimate; 0 if not known.
        rejections: The fading share of its readings that were rejected.
        others: The variance with which the other readings predict it, when they are all there.
    """

    last: Float[AnyArray, " m"]
    mean_residual: Float[AnyArray, " m"]
    readings: Float[AnyArray, " m"]
    usual_change: Float[AnyArray, " m"]
    rejections: Float[AnyArray, " m"]
    others: Float[AnyArray, " m"]

    @property
    def was_sound(self) -> Bool[Array, " m"]:
        """In its last frame. A meter's first few readings give too little to go by."""
        return (self.rejections < 0.99 * _REJECTION_RATE) & (self.readings > 2)

    @property
    def is_faulty(self) -> Bool[Array, " m"]:
        """Rejected twice running, or more."""
        return self.rejections > 0.5

    def after(self, innovation: Array, others: Array, rejected: Array) -> "MeterMemory":
        rate = jnp.maximum(1 / jnp.maximum(self.readings - 1, 1), _CHANGE_RATE)
        # The first innovation is against the start, and says nothing of how the quantity moves.
        change = jnp.where(~rejected & (self.readings > 1), innovation**2 - self.usual_change, 0)
        return self._replace(
            usual_change=self.usual_change + rate * change,
            rejections=self.rejections + _REJECTION_RATE * (rejected - self.rejections),
            others=jnp.where(self.others > 0, jnp.minimum(others, 1.2 * self.others), others),
        )

    def offset(self, shares: Shares) -> Float[Array, " m"]:
        """The part of each meter's lasting error that the other meters can see."""
        lasting = self.readings * shares.lasting_variance.min()
        return self.mean_residual * lasting / (lasting + shares.fresh_variance)


def learn_errors(
    shares: Shares,
    meters: MeterMemory,
    member: Bool[Array, "m classes"],
    redundancy: Float[Array, " m"],
    normalised: Float[Array, " m"],
    residual: Float[Array, " m"],
) -> tuple[Shares, MeterMemory]:
    """After one more frame. `redundancy` is 0 for a reading that is missing or rejected."""
    is_sound, repeated = redundancy > 0, redundancy * (meters.readings > 0)
    changes = (normalised - meters.last) ** 2 / 2
    terms = jnp.stack([redundancy * normalised**2, redundancy, repeated * changes, repeated])
    kept = jnp.minimum(_KEPT, _MOST_READINGS / (shares.whole_count.sum() + 1))
    sums = kept * jnp.stack(shares[:4]) + terms @ member.astype(terms.dtype)
    count = jnp.minimum(meters.readings + is_sound, _OFFSET_READINGS)
    return Shares._make([*sums, *shares[4:]]), meters._replace(
        last=jnp.where(is_sound, normalised, meters.last),
        mean_residual=meters.mean_residual
        + jnp.where(is_sound, residual - meters.mean_residual, 0) / jnp.maximum(count, 1),
        readings=count,
    )
