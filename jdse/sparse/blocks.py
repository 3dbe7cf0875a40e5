"""Arithmetic on stacks of 2×2 blocks, written out so that it fuses into one loop."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

AnyArray: TypeAlias = Any
"""In a pytree that is built or read on the host, and used on the device: NumPy's or JAX's."""

Blocks = Float[Array, "... 2 2"]
Result = TypeVar("Result")

# Up to this many nodes, a whole matrix is dense.
FEW_NODES = 24


def take(table: AnyArray, places: Int[AnyArray, "..."]) -> Array:
    table = jnp.asarray(table)
    if not jnp.ndim(places):
        return lax.dynamic_index_in_dim(table, places, 0, False, allow_negative_indices=False)
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, places: Int[AnyArray, "..."], values: Array) -> Array:
    if not jnp.ndim(places):
        return set_at(table, places, take(table, places) + values)
    return table.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def set_at(table: Array, places: Int[AnyArray, "..."], values: Array) -> Array:
    if not jnp.ndim(places):
        return lax.dynamic_update_index_in_dim(
            table, values, places, 0, allow_negative_indices=False
        )
    return table.at[places].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def in_memory(table: Callable[[], Result], places: Int[AnyArray, " k"]) -> Result:
    """Work out a table once. XLA would work out an entry again each time that it is taken.

    It fuses nothing across a branch, and cannot know that none of the `places` is negative.
    """
    traced = jax.jit(table)
    shapes = traced.eval_shape()
    return lax.cond(places[0] >= 0, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


def if_needed(
    nodes: int, is_needed: Array, work: Callable[[], Result], otherwise: Callable[[], Result]
) -> Result:
    """A branch. For a few nodes it would cost more to compile than it saves, so both sides run."""
    if nodes > FEW_NODES:
        return lax.cond(is_needed, work, otherwise)
    return chosen(is_needed, work(), otherwise())


def chosen(condition: Any, yes: Result, no: Result) -> Result:
    """`jnp.where` for pytrees. A leaf that both share costs no operation."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def summed(values: Array, places: Int[AnyArray, " k"], count: int) -> Array:
    return add_at(jnp.zeros((count, *values.shape[1:]), values.dtype), places, values)


def times(left: Blocks, right: Float[Array, "... 2 k"]) -> Float[Array, "... 2 k"]:
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def inverse_root(block: Blocks, least: Float[Array, "... 2"]) -> Blocks:
    """C⁻¹, where block = C Cᵀ with C lower triangular. No pivot is taken to be below `least`."""
    first = _inverse_sqrt(jnp.maximum(block[..., 0, 0], least[..., 0]))
    below = block[..., 1, 0] * first
    second = _inverse_sqrt(jnp.maximum(block[..., 1, 1] - below**2, least[..., 1]))
    entries = [first, jnp.zeros_like(first), -below * first * second, second]
    return jnp.stack(entries, axis=-1).reshape(block.shape)


def _inverse_sqrt(pivot: Array) -> Array:
    """0 for an unknown on which nothing bears, such as padding."""
    return jnp.where(pivot == 0, 0, 1 / jnp.sqrt(jnp.where(pivot == 0, 1, pivot)))
