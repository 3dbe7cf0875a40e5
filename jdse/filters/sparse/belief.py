"""What is known of the inputs: a mean, and a covariance that is diagonal but for a few factors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jdse.sparse.blocks import AnyArray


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
