"""Kirchhoff's current law on a graph in which only some edges are metered.

Merging the two ends of every unmetered edge eliminates its flow. What is left has one independent
balance for each fundamental cutset (Mah, Stanley and Downing, 1976).
"""

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse import csgraph

EARTH = 0


def fundamental_cutsets(
    vertices: int, ends: Int[np.ndarray, "edges 2"], metered: Bool[np.ndarray, " edges"]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """For each cutset, the vertices inside it, and 1 for each edge that enters or -1 that leaves.

    `EARTH` is never inside. The spanning tree prefers earlier edges, and an edge of the tree is in
    one cutset only.
    """
    merged = _graph(vertices, ends[~metered, 0], ends[~metered, 1], np.ones(np.sum(~metered)))
    groups, group = csgraph.connected_components(merged, directed=False)
    parent = _spanning_tree(groups, group[ends[metered]].astype(np.int64))

    member = np.flatnonzero(group != EARTH)
    above, rows, columns = group[member], [], []
    while True:
        rows.append(above - 1)
        columns.append(member)
        member, above = member[parent[above] != EARTH], parent[above][parent[above] != EARTH]
        if not len(member):
            break
    inside = selection(np.concatenate(rows), np.concatenate(columns), (groups - 1, vertices))
    edges, shape = np.flatnonzero(metered), (vertices, len(ends))
    incidence = selection(ends[edges, 1], edges, shape) - selection(ends[edges, 0], edges, shape)
    crossing = inside @ incidence
    crossing.eliminate_zeros()
    return inside, crossing


def selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), np.int64), (rows, columns)), shape)


def _spanning_tree(vertices: int, ends: np.ndarray) -> np.ndarray:
    """Each vertex's parent. A part that no edge joins to the earth hangs by its first vertex."""
    low = np.r_[ends.min(axis=1), np.full(vertices, EARTH)]
    high = np.r_[ends.max(axis=1), np.arange(vertices)]
    first = np.unique(low * vertices + high, return_index=True)[1]
    tree = csgraph.minimum_spanning_tree(_graph(vertices, low[first], high[first], first + 1.0))
    return csgraph.breadth_first_order(tree, EARTH, directed=False)[1]


def _graph(
    vertices: int, one: np.ndarray, other: np.ndarray, weight: np.ndarray
) -> sparse.csr_array:
    ends = one.astype(np.int32), other.astype(np.int32)
    return sparse.csr_array((weight, ends), (vertices, vertices))
