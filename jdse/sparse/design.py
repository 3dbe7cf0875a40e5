"""A sparse design matrix J of 2×2 blocks, and the products that least squares needs of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jdse.sparse.blocks import summed, take, times
from jdse.sparse.plan import Plan, make_plan, pairs_within

Terms = Float[Array, "terms 2 2"]


class Design(NamedTuple):
    """Where J has blocks, or terms. The terms themselves are given to each method.

    Attributes:
        pairs: For each two terms of one row: the two, and the slot of JᵀJ that they meet in.
    """

    row: Int[np.ndarray, " terms"]
    column: Int[np.ndarray, " terms"]
    pairs: Int[np.ndarray, "3 pairs"]
    plan: Plan

    def times(self, terms: Terms, x: Float[Array, "nodes 2 k"], rows: int) -> Array:
        """J x."""
        return summed(times(terms, take(x, self.column)), self.row, rows)

    def transposed_times(self, terms: Terms, y: Float[Array, "rows 2 k"]) -> Array:
        """Jᵀ y."""
        return summed(times(terms.mT, take(y, self.row)), self.column, len(self.plan.diagonal))

    def gain(self, terms: Terms, weights: Float[Array, "rows 2 2"]) -> Float[Array, "slots 2 2"]:
        """Jᵀ W J, for a block diagonal W."""
        first, second, slot = self.pairs
        weighted = times(take(weights, self.row), terms)
        products = times(take(terms, first).mT, take(weighted, second))
        return summed(products, slot, len(self.plan.column))

    def covariances(self, terms: Terms, inverse: Float[Array, "slots 2 2"], rows: int) -> Array:
        """The diagonal blocks of J A⁻¹ Jᵀ, from the selected inverse of A."""
        first, second, slot = self.pairs
        share = jnp.where(first == second, 0.5, 1).astype(terms.dtype)[:, None, None]
        inner = summed(
            share * times(take(inverse, slot), take(terms, second).mT), first, len(terms)
        )
        half = summed(times(terms, inner), self.row, rows)
        return half + half.mT


def make_design(
    row: np.ndarray,
    column: np.ndarray,
    nodes: int,
    size: int | None = None,
    room: int | None = None,
) -> Design:
    """For terms at these places, which are in order of row and do not repeat.

    `size` and `room` are those of `make_plan`.
    """
    first, second = pairs_within(row)
    links = sparse.coo_array((np.ones(len(first)), (column[first], column[second])), (nodes, nodes))
    plan, slots = make_plan(links, size, room)
    is_upper = slots.rank[column[first]] < slots.rank[column[second]]
    first, second = np.where(is_upper, [second, first], [first, second])
    pairs = np.array([first, second, slots.of(column[first], column[second])], np.int32)
    return Design(row.astype(np.int32), column.astype(np.int32), pairs, plan)
