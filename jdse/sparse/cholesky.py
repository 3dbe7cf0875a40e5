"""The numerical part: the factorisation, solves with it, and entries of the inverse."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jdse.sparse.blocks import Blocks, add_at, inverse_root, set_at, take, times
from jdse.sparse.plan import Plan

# The diagonal is raised by this many rounding errors, so that a matrix that is singular to
# working precision still has a factor. If the dense top has none, its lift grows by the second.
_LIFT, _FURTHER_LIFT, _MOST_LIFTS = 4, 30, 6


class Factor(NamedTuple):
    """A = M D Mᵀ, where M is lower triangular with identities on its diagonal.

    Attributes:
        lower: M below its diagonal, by slot.
        pivot: For each node outside the top, C⁻¹, where its block of D is C Cᵀ.
        top: The lower Cholesky factor of the top's block of D.
    """

    lower: Float[Array, "slots 2 2"]
    pivot: Float[Array, "nodes 2 2"]
    top: Float[Array, "2*top 2*top"]

    @classmethod
    def blank(cls, plan: Plan, dtype: jnp.dtype) -> "Factor":
        """Zeros of the right shapes, to start a loop."""
        lengths = (len(plan.column), len(plan.diagonal)) if len(plan.levels) else (0, 0)
        lower, pivot = (jnp.zeros((length, 2, 2), dtype) for length in lengths)
        return cls(lower, pivot, jnp.zeros([2 * len(plan.top)] * 2, dtype))


def factorise(plan: Plan, matrix: Float[Array, "slots 2 2"]) -> Factor:
    """Factorise a positive semidefinite matrix, column by column from the left."""
    plan = jax.tree.map(jnp.asarray, plan)
    matrix = jnp.asarray(matrix).at[0].set(0)
    own = take(matrix, plan.diagonal)
    lift = _LIFT * jnp.finfo(matrix.dtype).eps * jnp.diagonal(own, axis1=1, axis2=2)
    matrix = add_at(matrix, plan.diagonal, lift[:, :, None] * jnp.eye(2, dtype=matrix.dtype))

    def scale(matrix: Blocks, slot: Array, _: Array, column: Array) -> Blocks:
        root = inverse_root(take(matrix, take(plan.diagonal, column)), take(lift, column))
        return set_at(matrix, slot, times(take(matrix, slot), root.mT))

    def update(matrix: Blocks, ik: Array, ij: Array, kj: Array) -> Blocks:
        return add_at(matrix, ik, -times(take(matrix, ij), take(matrix, kj).mT))

    def eliminate(matrix: Blocks, span: Array) -> tuple[Blocks, None]:
        matrix = _sweep(scale, matrix, plan.entries, span[0], span[1])
        return _sweep(update, matrix, plan.products, span[2], span[3]), None

    if not len(plan.levels):
        return Factor(matrix[:0], own[:0], _dense_root(plan, matrix, lift))
    matrix, _ = lax.scan(eliminate, matrix, plan.levels)
    in_top = add_at(jnp.zeros(len(own), jnp.int32), plan.top, _is_used(plan).astype(jnp.int32))
    pivot = jnp.where(in_top[:, None, None], 0, inverse_root(take(matrix, plan.diagonal), lift))
    return Factor(times(matrix, take(pivot, plan.column)), pivot, _dense_root(plan, matrix, lift))


def solve(plan: Plan, factor: Factor, right: Float[Array, "nodes 2 k"]) -> Float[Array, "..."]:
    """A⁻¹ right."""
    plan = jax.tree.map(jnp.asarray, plan)

    def forward(x: Array, slot: Array, row: Array, column: Array) -> Array:
        return add_at(x, row, -times(take(factor.lower, slot), take(x, column)))

    def backward(x: Array, slot: Array, row: Array, column: Array) -> Array:
        return add_at(x, column, -times(take(factor.lower, slot).mT, take(x, row)))

    def top_part(x: Array) -> Array:
        part = jnp.where(_is_used(plan)[:, None, None], take(x, plan.top), 0)
        return cho_solve((factor.top, True), part.reshape(len(factor.top), -1)).reshape(part.shape)

    right = jnp.asarray(right)
    if not len(plan.levels):
        return add_at(jnp.zeros_like(right), plan.top, top_part(right))
    last = plan.levels[:, 1].max()
    x = _sweep(forward, right, plan.entries, 0, last)
    x = add_at(times(factor.pivot.mT, times(factor.pivot, x)), plan.top, top_part(x))
    return _sweep(backward, x, plan.entries, 0, last, reverse=True)


@jax.default_matmul_precision("highest")
def selected_inverse(plan: Plan, factor: Factor) -> Float[Array, "slots 2 2"]:
    """The blocks of A⁻¹ in the plan's slots, by Takahashi's equations.

    See Erisman and Tinney, *Communications of the ACM* 18 (1975), page 177.
    """
    plan = jax.tree.map(jnp.asarray, plan)
    top, dtype = len(plan.top), factor.top.dtype
    half = solve_triangular(factor.top, jnp.eye(2 * top, dtype=dtype), lower=True)
    dense = (half.T @ half).reshape(top, 2, top, 2).swapaxes(1, 2)
    inverse = set_at(jnp.zeros((len(plan.column), 2, 2), dtype), plan.top_slots, dense).at[0].set(0)
    if not len(plan.levels):
        return inverse
    lower = partial(take, factor.lower)

    def below(inverse: Blocks, ik: Array, ij: Array, kj: Array) -> Blocks:
        known = take(inverse, ik)
        mirrored = jnp.where((ij == kj)[:, None, None], 0, times(known.mT, lower(ij)))
        return add_at(add_at(inverse, ij, -times(known, lower(kj))), kj, -mirrored)

    def on_diagonal(inverse: Blocks, slot: Array, _: Array, column: Array) -> Blocks:
        change = times(take(inverse, slot).mT, lower(slot))
        # Rounding would leave the block unsymmetric, and that error grows down the tree.
        return add_at(inverse, take(plan.diagonal, column), -(change + change.mT) / 2)

    def descend(inverse: Blocks, span: Array) -> tuple[Blocks, None]:
        inverse = _sweep(below, inverse, plan.products, span[2], span[3])
        return _sweep(on_diagonal, inverse, plan.entries, span[0], span[1]), None

    own = times(factor.pivot.mT, factor.pivot)
    inverse = add_at(inverse, plan.diagonal, own).at[0].set(0)
    return lax.scan(descend, inverse, plan.levels, reverse=True)[0]


def _sweep(
    work: Callable[..., Array],
    x: Array,
    chunks: Array,
    start: Any,
    stop: Any,
    reverse: bool = False,
) -> Array:
    def one_chunk(number: Array, x: Array) -> Array:
        number = start + stop - 1 - number if reverse else number
        return work(
            x, *lax.dynamic_index_in_dim(chunks, number, 0, False, allow_negative_indices=False)
        )

    return lax.fori_loop(jnp.int32(start), jnp.int32(stop), one_chunk, x)


def _is_used(plan: Plan) -> Array:
    """Tells the top's nodes from its padding."""
    return jnp.diagonal(plan.top_slots) > 0


def _dense_root(plan: Plan, matrix: Blocks, lift: Float[Array, "nodes 2"]) -> Array:
    order = 2 * len(plan.top)
    dense = take(matrix, plan.top_slots).swapaxes(1, 2).reshape(order, order)
    lift = (take(lift, plan.top) * _is_used(plan)[:, None]).ravel()
    is_diagonal = jnp.eye(order, dtype=bool)

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        more = jnp.where(lift > 0, (_FURTHER_LIFT ** last[0] - 1) * lift, 1)
        lifted = jnp.where(is_diagonal, dense + more, dense)
        return last[0] + 1, lax.linalg.cholesky(lifted, symmetrize_input=False)

    def failed(last: tuple[Array, Array]) -> Array:
        return jnp.isnan(last[1][-1, -1]) & (last[0] < _MOST_LIFTS)

    untried = jnp.zeros((), dense.dtype), jnp.full_like(dense, jnp.nan)
    return lax.while_loop(failed, attempt, untried)[1]
