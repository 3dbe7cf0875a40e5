"""Laying out the sparse measurement function for a grid and its meters, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jdse.grid.inputs import references
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.grid.phasors import Coordinates, Part, Sites, Terms

_PARTS = {"p": Part.REAL, "q": Part.IMAGINARY, "v": Part.MAGNITUDE, "i": Part.CURRENT}
# A line is very short if its admittance is this many times that of the grid's longer ones.
_STIFF = 1e3


class Layout(NamedTuple):
    coordinates: Coordinates
    site: Sites
    term: Terms
    row_site: Int[np.ndarray, " rows"]
    row_part: Int[np.ndarray, " rows"]


def lay_out(
    grid: Grid,
    coordinates: Coordinates,
    rows: Meters,
    port_node: np.ndarray,
    port_admittance: sparse.csr_array,
) -> Layout:
    """Beside the meters' quantities, `ra` is a node's angle against its island's reference."""
    quantity, reference = rows.quantity, references(grid)
    # Voltages are the currents of ports of their own, each with an admittance of 1.
    ports = sparse.csr_array(sparse.vstack([port_admittance, sparse.eye_array(grid.nodes)]))
    is_voltage = np.isin(quantity, ("v", "va", "ra"))
    port = np.where(is_voltage, len(port_node) + port_node[rows.port], rows.port)
    kind = np.select([np.isin(quantity, ("p", "q")), np.isin(quantity, ("va", "ia"))], [1, 2], 0)
    keys, row_site = np.unique(3 * port + kind, return_inverse=True)
    port, kind = np.divmod(keys, 3)
    node = np.r_[port_node, np.arange(grid.nodes)][port]
    sites = Sites(node, reference[node], kind == 1, kind == 2)
    part = np.select([quantity == name for name in _PARTS], list(_PARTS.values()), Part.ANGLE)
    terms = _terms(ports[port].tocoo(), sites, coordinates)
    blank_first = Sites(*(np.r_[np.zeros(1, each.dtype), each] for each in sites))
    return Layout(coordinates, blank_first, terms, 1 + row_site, part)


def unknowns(
    coordinates: Coordinates, angle: np.ndarray, magnitude: np.ndarray
) -> Float[np.ndarray, "nodes 2"]:
    """The inverse of `Coordinates.polar`, with the phasor units' zero at the reference's."""
    x = np.c_[angle, magnitude]
    x -= np.asarray(coordinates.is_anchored)[:, None] * x[coordinates.anchor]
    x[coordinates.is_reference, 0] = 0
    return x


def coordinates_of(grid: Grid) -> Coordinates:
    own, links = np.arange(grid.nodes), abs(sparse.triu(grid.admittance, 1).tocsr())
    limit = _STIFF * np.quantile(links.data, 0.25, method="lower") if links.nnz else 1.0
    _, cluster = connected_components(links > limit, directed=False)
    is_reference = references(grid) == own
    order = np.argsort(~is_reference, kind="stable")
    anchor = order[np.unique(cluster[order], return_index=True)[1]][cluster]
    unit = np.where(anchor == own, 1, limit / np.maximum(np.abs(grid.admittance.diagonal()), limit))
    return Coordinates(
        is_reference, is_reference * np.angle(grid.voltage), anchor, anchor != own, unit
    )


def _terms(summands: sparse.coo_array, sites: Sites, coordinates: Coordinates) -> Terms:
    """The summands, with terms of 0 where only the Jacobian has one. Term 0 is that of site 0."""
    nodes = len(coordinates.anchor)
    row, turned = 1 + summands.row.astype(int), np.flatnonzero(sites.is_turned)
    powers = np.flatnonzero(sites.is_power)
    given = row * nodes + summands.col
    keys = np.r_[
        0,
        given,
        (1 + turned) * nodes + sites.reference[turned],
        (1 + powers) * nodes + sites.node[powers],
    ]

    def at_anchor(keys: np.ndarray) -> np.ndarray:
        return keys - keys % nodes + coordinates.anchor[keys % nodes]

    keys = np.unique(np.r_[keys, at_anchor(keys[1:])])
    admittance = np.zeros(len(keys), complex)
    np.add.at(admittance, np.searchsorted(keys, given), summands.data)
    site, node = np.divmod(keys, nodes)
    anchored = np.flatnonzero(coordinates.is_anchored[node] & (site > 0))
    pairs = np.c_[anchored, np.searchsorted(keys, at_anchor(keys[anchored]))]
    return Terms(site, node, admittance, pairs if len(pairs) else None)
