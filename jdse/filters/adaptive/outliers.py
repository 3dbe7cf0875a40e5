"""How likely residuals are, in a frame where a share of the readings are outliers.

A kernel gives every rejected reading one cost, however common outliers are. That is right for
fitting, but overstates the evidence of a few readings that agree by chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_EM_STEPS = 5
# The prior: this part of an outlier, of this variance. So a clean frame hardly allows for any.
_PRIOR_COUNT, _PRIOR_VARIANCE = 0.01, 100.0
_FIRST_CUT = 3.0


class ContaminatedNormal(NamedTuple):
    """Tukey's model: N(0, 1), but for a share of the errors that are N(0, variance)."""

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
