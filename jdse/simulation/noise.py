"""A scenario's noise: a mixture of the laws in `jdse.noises`, which may last from step to step.

It is made from uniform random numbers by formulas, so a sweep's points share those numbers.
"""

import zlib
from dataclasses import dataclass, field
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdse.io.scenario import Component, Persistence
from jdse.noises import Uniforms, noise_law
from jdse.noises.classical import gaussian_quantile

# Centres the uniform draws in (-1, 1), so that neither tail is infinite.
_HALF_STEP = 2.0**-23
_PAPER_KINDS = ("gaussian", "laplace")


class Purpose(IntEnum):
    """Each has random numbers of its own. Add a new one last, or every seed's runs change."""

    PROCESS_TAILS, READING_TAILS, SYSTEMATIC, DROPOUT, LOADS = range(1, 6)


def uniforms(key: Array, purpose: Purpose, shape: tuple[int, ...]) -> Array:
    """In float32, which is quick and gives both precisions the same noise."""
    return jax.random.uniform(jax.random.fold_in(key, purpose.value), shape, jnp.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoiseMixture:
    """A mixture of components, each up to its place in [0, 1].

    Attributes:
        other_kinds: None for a Gaussian or Laplace component. Those two differ by `is_laplace`,
            which is traced, so that the paper's scenarios share a program.
    """

    is_laplace: Bool[Array, " components"]
    scale: Float[Array, " components"]
    up_to: Float[Array, " components"]
    mean: Float[Array, " components"] | None
    shape: Float[Array, " components"] | None
    other_kinds: tuple[str | None, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, components: list[Component]) -> "NoiseMixture":
        kinds, scales, weights, means, shapes = zip(*components, strict=True)
        put = jax.device_put

        def if_any(values: tuple[float | None, ...]) -> Array | None:
            is_given = any(value is not None for value in values)
            return put(np.array([value or 0.0 for value in values])) if is_given else None

        return cls(
            is_laplace=put(np.array(kinds) == "laplace"),
            scale=put(np.array(scales, float)),
            up_to=put(np.cumsum(weights).astype(np.float32)),
            mean=if_any(means),
            shape=if_any(shapes),
            other_kinds=tuple(None if kind in _PAPER_KINDS else kind for kind in kinds),
        )

    def drawn(self, key: Array, purpose: Purpose, which: Array, quantile: Array) -> Array:
        """Noise from uniform numbers, of which `which` picks the component."""
        return self._shaped(key, purpose, which, quantile, uniforms(key, purpose, which.shape))

    def _shaped(
        self, key: Array, purpose: Purpose, which: Array, quantile: Array, tail: Array
    ) -> Array:
        noise = jnp.zeros(which.shape, self.scale.dtype)
        stream = jax.random.fold_in(key, purpose.value)
        # The paper's kinds are drawn in float32, as in the first release.
        usual = Uniforms(_signed(quantile), tail, stream)
        normal, laplace = (noise_law(kind).draw(usual, None) for kind in _PAPER_KINDS)
        for k, kind in reversed(list(enumerate(self.other_kinds))):
            if kind is None:
                standard = jnp.where(self.is_laplace[k], laplace, normal)
            else:
                signed, spare = (_signed(each.astype(noise.dtype)) for each in (quantile, tail))
                own = jax.random.fold_in(stream, np.uint32(zlib.crc32(kind.encode())))
                shape = None if self.shape is None else self.shape[k]
                standard = noise_law(kind).draw(Uniforms(signed, (spare + 1) / 2, own), shape)
            value = self.scale[k] * standard
            chosen = (which < self.up_to[k]) | (k == len(self.scale) - 1)
            noise = jnp.where(chosen, value if self.mean is None else value + self.mean[k], noise)
        return noise

    def correlated(self, white: Array, persistence: Persistence, key: Array) -> Array:
        """Random errors made correlated, and partly systematic. Their mean and variance stay.

        eₜ = μ + √s b + √(1 - s) aₜ, where the bias b is drawn once and aₜ is an AR(1) process.
        """
        correlation, share = persistence
        mean = 0 if self.mean is None else jnp.diff(self.up_to, prepend=0) @ self.mean
        innovation = (white - mean).at[1:].multiply(jnp.sqrt(1 - correlation**2))
        once = uniforms(key, Purpose.SYSTEMATIC, (3, *white.shape[1:]))
        fixed = self._shaped(key, Purpose.SYSTEMATIC, *once) - mean
        moving = autoregression(innovation, correlation)
        return mean + jnp.sqrt(share) * fixed + jnp.sqrt(1 - share) * moving


def autoregression(innovation: Float[Array, "steps k"], correlation: Array | float) -> Array:
    """eₜ = ρ eₜ₋₁ + innovationₜ, from 0."""

    def advance(last: Array, new: Array) -> tuple[Array, Array]:
        return (correlation * last + new,) * 2

    return jax.lax.scan(advance, jnp.zeros_like(innovation[0]), innovation)[1]


def gaussian(quantile: Array) -> Array:
    return gaussian_quantile(_signed(quantile))


def _signed(quantile: Array) -> Array:
    return 2 * quantile - 1 + _HALF_STEP
