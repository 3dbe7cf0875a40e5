"""Noise from uniform random numbers, by formulas, so that a sweep's points share those numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdse.io.scenario import Component, Persistence

# Centres the uniform draws in (-1, 1), so that neither tail is infinite.
_HALF_STEP = 2.0**-23
_PAPER_KINDS = ("gaussian", "laplace")


class Purpose(IntEnum):
    """Each has random numbers of its own. A new value here would change every seed's runs."""

    PROCESS_TAILS, READING_TAILS, SYSTEMATIC, DROPOUT, LOADS = range(1, 6)


def uniforms(key: Array, purpose: Purpose, shape: tuple[int, ...]) -> Array:
    """In float32, which is quick and gives both precisions the same noise."""
    return jax.random.uniform(jax.random.fold_in(key, purpose.value), shape, jnp.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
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
    def of(cls, components: list[Component]) -> "Mixture":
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

    def shaped(self, which: Array, quantile: Array, tail: Array) -> Array:
        """Noise from three uniform numbers each. The first picks the component."""
        usual = gaussian(quantile), laplace(quantile)
        noise = jnp.zeros(which.shape, self.scale.dtype)
        for k, kind in reversed(list(enumerate(self.other_kinds))):
            if kind is None:
                standard = jnp.where(self.is_laplace[k], usual[1], usual[0])
            else:
                signed, spare = (_signed(each.astype(noise.dtype)) for each in (quantile, tail))
                shape = None if self.shape is None else self.shape[k]
                standard = _OTHER_KINDS[kind](signed, (spare + 1) / 2, shape)
            value = self.scale[k] * standard
            chosen = (which < self.up_to[k]) | (k == len(self.scale) - 1)
            noise = jnp.where(chosen, value if self.mean is None else value + self.mean[k], noise)
        return noise

    def lasting(self, fresh: Array, persistence: Persistence, key: Array) -> Array:
        """Fresh noise, made autoregressive and partly systematic. Its mean and variance stay."""
        correlation, share = persistence
        mean = 0 if self.mean is None else jnp.diff(self.up_to, prepend=0) @ self.mean
        innovation = (fresh - mean).at[1:].multiply(jnp.sqrt(1 - correlation**2))
        fixed = self.shaped(*uniforms(key, Purpose.SYSTEMATIC, (3, *fresh.shape[1:]))) - mean
        moving = autoregression(innovation, correlation)
        return mean + jnp.sqrt(share) * fixed + jnp.sqrt(1 - share) * moving


def autoregression(innovation: Float[Array, "steps k"], correlation: Array | float) -> Array:
    """eₜ = ρ eₜ₋₁ + innovationₜ, from 0."""

    def advance(last: Array, new: Array) -> tuple[Array, Array]:
        return (correlation * last + new,) * 2

    return jax.lax.scan(advance, jnp.zeros_like(innovation[0]), innovation)[1]


def gaussian(quantile: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(_signed(quantile))


def laplace(quantile: Array) -> Array:
    signed = _signed(quantile)
    return -jnp.sign(signed) * jnp.log(1 - jnp.abs(signed))


def _signed(quantile: Array) -> Array:
    return 2 * quantile - 1 + _HALF_STEP


def _uniform(signed: Array, tail: Array, shape: Array | None) -> Array:
    return signed


def _student(signed: Array, tail: Array, dof: Array) -> Array:
    """Bailey's polar method, *Mathematics of Computation* 62 (1994), page 779."""
    return jnp.sin(jnp.pi / 2 * signed) * jnp.sqrt(dof * jnp.expm1(-2 / dof * jnp.log(tail)))


def _stable(signed: Array, tail: Array, alpha: Array) -> Array:
    """The symmetric law, by Chambers, Mallows and Stuck, *JASA* 71 (1976), page 340."""
    angle, exponential = jnp.pi / 2 * signed, -jnp.log(tail)
    spread = (jnp.cos((1 - alpha) * angle) / exponential) ** (1 - alpha) / jnp.cos(angle)
    return jnp.sin(alpha * angle) * spread ** (1 / alpha)


_OTHER_KINDS: dict[str, Callable[..., Array]] = {
    "uniform": _uniform,
    "student-t": _student,
    "alpha-stable": _stable,
}
