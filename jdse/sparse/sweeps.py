"""Two ways through a schedule: a chunk of independent operations at a time, or one by one.

A GPU needs the chunks. On a CPU, dispatching a chunk costs more than its arithmetic, whereas XLA
compiles a loop with a very small body into one kernel. A body that is too large for that would be
dispatched for every block, so batches and derivatives keep to the chunks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from jdse.sparse.blocks import AnyArray, take

Result = TypeVar("Result")
Schedule = Int[Array, "chunks width 3"]
Sweep: TypeAlias = Callable[..., Array]
"""Applies `work(x, *row)` for the rows from `start` to `stop` of a flattened schedule."""

# XLA does not promise such kernels, so they are counted on only where a test has seen them.
FUSES_SMALL_LOOPS = jax.__version_info__[:2] in ((0, 10), (0, 12))


def in_chunks(
    work: Callable[..., Array],
    x: Array,
    schedule: Schedule,
    start: Any,
    stop: Any,
    reverse: bool = False,
) -> Array:
    width = schedule.shape[1]
    span = start // width, (stop + width - 1) // width
    return _loop(lambda n, x: work(x, *take(schedule, n).T), x, *span, reverse)


@jax.named_scope("one_by_one")
def one_by_one(
    work: Callable[..., Array],
    x: Array,
    schedule: Schedule,
    start: Any,
    stop: Any,
    reverse: bool = False,
) -> Array:
    # Unsigned indices need one comparison less to be kept in bounds.
    rows = schedule.reshape(-1, 3)
    return _loop(lambda n, x: work(x, *take(rows, n).astype(jnp.uint32)), x, start, stop, reverse)


def by_level(
    work: Callable[[Array, Array], Array], x: Array, levels: AnyArray, reverse: bool = False
) -> Array:
    """Applies `work(x, spans)` for each level that is not padding."""
    levels, count = levels.astype(jnp.uint32), jnp.count_nonzero(levels[:, 0, 1])
    return _loop(lambda n, x: work(x, take(levels, n)), x, 0, count, reverse)


def with_best_sweep(routine: Callable[..., Result], *arguments: Any) -> Result:
    """`routine(sweep, *arguments)`, with the sweep that suits the device and the transformation."""
    chunked = partial(routine, in_chunks)
    if not FUSES_SMALL_LOOPS:
        return chunked(*arguments)

    @custom_vmap
    def alone(*arguments: Any) -> Result:
        return lax.platform_dependent(*arguments, cpu=partial(routine, one_by_one), default=chunked)

    @alone.def_vmap
    def in_a_batch(size: int, is_batched: list, *arguments: Any) -> tuple[Result, Any]:
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        result = jax.vmap(chunked, axes, axis_size=size)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(lambda *arguments: alone(*arguments))
    differentiable.defjvp(partial(jax.jvp, chunked))
    return differentiable(*arguments)


def _loop(
    body: Callable[[Array, Array], Array], x: Array, start: Any, stop: Any, reverse: bool
) -> Array:
    start, stop = jnp.uint32(start), jnp.uint32(stop)
    return lax.fori_loop(
        start, stop, lambda n, x: body(start + stop - 1 - n if reverse else n, x), x
    )
