"""A loop whose batch narrows, so that the runs which have finished wait less for the slowest.

Under `vmap`, `lax.while_loop` repeats its body for every run until the last has finished. Here
the few that are left are gathered into a narrower batch, which goes on alone. No result changes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jdse.sparse.blocks import chosen

Carry = TypeVar("Carry")

# Each width compiles the body once more, so there are few, and a small batch keeps its own.
_DIVISORS, _NARROWEST = (4, 16), 8


def batch_widths(size: int) -> list[int]:
    """The widths that a batch passes through, each for as long as the next would be too narrow."""
    return [size, *(size // divisor for divisor in _DIVISORS if size // divisor >= _NARROWEST)]


def narrowing_while_loop(
    unfinished: Callable[[Any, Carry], jax.Array],
    improve: Callable[[Any, Carry], Carry],
    problem: Any,
    first: Carry,
) -> Carry:
    """`lax.while_loop`, for functions that take all their other arrays from `problem`."""

    @custom_vmap
    def alone(problem: Any, first: Carry) -> Carry:
        return lax.while_loop(partial(unfinished, problem), partial(improve, problem), first)

    def improve_or_keep(problem: Any, last: Carry) -> Carry:
        return chosen(unfinished(problem, last), improve(problem, last), last)

    @alone.def_vmap
    def in_a_batch(size: int, is_batched: list, problem: Any, first: Carry) -> tuple[Carry, Any]:
        axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[0]), 0

        def finished(problem: Any, start: Carry, narrower: list[int]) -> Carry:
            are_unfinished = partial(jax.vmap(unfinished, axes), problem)
            room = narrower[0] if narrower else 0
            last = lax.while_loop(
                lambda last: are_unfinished(last).sum() > room,
                partial(jax.vmap(improve_or_keep, axes), problem),
                start,
            )
            if not narrower:
                return last
            left = jnp.argsort(~are_unfinished(last))[:room]
            theirs = jax.tree.map(
                lambda leaf, own: leaf[left] if own else leaf, problem, is_batched[0]
            )
            found = finished(theirs, jax.tree.map(lambda leaf: leaf[left], last), narrower[1:])
            return jax.tree.map(lambda leaf, part: leaf.at[left].set(part), last, found)

        def for_each_run(leaf: jax.Array, own: bool) -> jax.Array:
            return leaf if own else jnp.broadcast_to(leaf, (size, *leaf.shape))

        start = jax.tree.map(for_each_run, first, is_batched[1])
        return finished(problem, start, batch_widths(size)[1:]), jax.tree.map(lambda _: True, first)

    return alone(problem, first)
