"""The grid as points and links, and where to draw each bus. A point is a complex number, x + iy."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from jdse.estimation.findings import Review
from jdse.estimation.findings.wording import shortened
from jdse.plots.report.payload import PageElements

_SWITCH_LENGTH = 0.25
# The middles of parallel links lie this share of their length apart.
_PARALLEL_GAP = 0.2
_MOST_NAMED_BUSES, _LONGEST_NAME = 40, 16
# A drawing may be stretched this much towards the shape of its frame, which is so much wider.
_MOST_STRETCH, _FRAME_ASPECT = 1.6, 1.5

_Points = Complex[np.ndarray, " buses"]

_PAIRS, _FEWEST_PIVOTS, _SWEEPS = 150_000, 30, 80


def grid_drawing(review: Review, elements: PageElements) -> tuple[dict[str, Any], str]:
    """What the page's script draws, and a sentence on where the places come from.

    A link has two `buses`, a `middle`, and the `kind` and `index` of its element. `openers` are the
    rows of the switchgear's table at which a 0 opens it, and `open` is those that are 0 at first.
    """
    grid, links = review.grid, _links(review)
    pairs = links[["start", "stop"]].to_numpy(int)
    given = (grid.buses["x"] + 1j * grid.buses["y"]).to_numpy(complex)
    places, how = place_buses(given, pairs, np.where(links["branch"] < 0, _SWITCH_LENGTH, 1.0))
    places = places - places.mean()
    # Far from 0, no number is written with an exponent, which Plotly's paths do not take.
    places = np.round(places / (np.abs(places).max() or 1) + (2 + 2j), 6)

    table = grid.switchgear.table
    is_status = (table["measurement_type"] == "status").to_numpy()
    openers: dict[tuple[str, Any], list[int]] = {}
    for row, at in zip(np.flatnonzero(is_status), table[is_status].itertuples(), strict=True):
        key = (at.branch_type, at.branch) if at.branch_type else (at.element_type, at.element)
        openers.setdefault(key, []).append(int(row))
    width, height = np.ptp(places.real) + 1e-3, np.ptp(places.imag) + 1e-3
    drawing = {
        "xRange": _range(places.real, max(width, height * _FRAME_ASPECT / _MOST_STRETCH)),
        "yRange": _range(places.imag, max(height, width / _FRAME_ASPECT / _MOST_STRETCH)),
        "names": _names(review) if len(places) <= _MOST_NAMED_BUSES else None,
        "x": places.real,
        "y": places.imag,
        "links": [
            {
                "buses": (link.start, link.stop),
                "middle": (middle.real, middle.imag),
                **dict(
                    zip(
                        ("kind", "index"), elements.of(link.element_type, link.element), strict=True
                    )
                ),
                "openers": openers.get((link.element_type, link.element), []),
            }
            for link, middle in zip(links.itertuples(), _middles(places, pairs), strict=True)
        ],
        "open": np.flatnonzero(is_status & (review.first_positions == 0)),
    }
    return drawing, how


def _middles(places: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Parallel links bend away from each other, so that each can be seen and clicked."""
    low, high = np.sort(pairs, axis=1).T
    parallel = pd.Series(low).groupby([low, high])
    aside = (parallel.cumcount() - (parallel.transform("size") - 1) / 2).to_numpy()
    along = places[high] - places[low]
    return np.round(places[low] + along * (0.5 + 1j * _PARALLEL_GAP * aside), 6)


def _names(review: Review) -> list[str]:
    names = review.grid.buses["name"].items()
    return [shortened(str(name).strip() or str(bus), _LONGEST_NAME) for bus, name in names]


def _range(values: np.ndarray, span: float) -> np.ndarray:
    return (values.min() + values.max()) / 2 + 0.55 * span * np.array([-1, 1])


def _links(review: Review) -> pd.DataFrame:
    """From each branch's first end to its others, and across each switch between buses."""
    grid, branch = review.grid, review.branch_of_end
    first = np.unique(branch, return_index=True)[1][branch]
    branches = grid.ends[["element_type", "element"]].assign(
        start=review.bus_of_end[first], stop=review.bus_of_end, branch=branch
    )[first != np.arange(len(first))]
    switches = grid.switches[grid.switches["other_bus"].notna()]
    if switches.empty:
        return branches
    couplers = switches[["element"]].assign(
        element_type="switch",
        start=grid.buses.index.get_indexer(switches["bus"]),
        stop=grid.buses.index.get_indexer(list(switches["other_bus"])),
        branch=-1,
    )
    return pd.concat([branches, couplers])


def place_buses(
    given: _Points, links: Int[np.ndarray, "links 2"], length: Float[np.ndarray, " links"]
) -> tuple[_Points, str]:
    """The places, and how they were come by. `given` is NaN where a bus has no coordinates."""
    known = np.isfinite(given)
    pairs, first = np.unique(np.sort(links, axis=1), axis=0, return_index=True)
    apart = pairs[:, 0] != pairs[:, 1]
    graph = sparse.csr_array((length[first][apart], tuple(pairs[apart].T)), (len(given),) * 2)
    graph = graph + graph.T
    # Files often give every bus the same stand-in for coordinates.
    if 2 * known.sum() < len(given) or len(np.unique(given[known])) < 2:
        how = "The network has too few coordinates, so the buses are laid out by their connections."
        return _stress_layout(graph), how
    how = "Buses are drawn at the network's coordinates."
    if len(np.unique(given[known])) < known.sum():
        given, how = given.copy(), f"{how} Those that share a spot stand in a ring around it."
        given[known] = _in_rings(given[known])
    if known.all():
        return given, how
    return _among_neighbours(graph, given), f"{how} Those with none stand among their neighbours."


def _in_rings(given: _Points) -> _Points:
    """A ring reaches a quarter of the way to the next spot."""
    spots, spot, count = np.unique(given, return_inverse=True, return_counts=True)
    points = np.column_stack([spots.real, spots.imag])
    radius = np.where(count > 1, KDTree(points).query(points, k=2)[0][:, 1] / 4, 0)
    turn = np.argsort(np.argsort(spot, kind="stable")) / count[spot]
    return given + radius[spot] * np.exp(2j * np.pi * turn)


def _among_neighbours(graph: sparse.csr_array, given: _Points) -> _Points:
    """Each bus without a place goes near the mean of its neighbours' (a Dirichlet problem)."""
    known = np.isfinite(given)
    centre, rows = given[known].mean(), sparse.csr_array(laplacian(graph))[~known]
    # The slight pull to the centre settles islands that have no coordinates at all.
    system = rows[:, ~known] + 1e-9 * sparse.eye_array(rows.shape[0])
    inner = spsolve(system.tocsc().astype(complex), -rows[:, known] @ (given[known] - centre))
    # A spur's mean is the very bus that feeds it, so step aside.
    step = 0.3 * given[known].std() / np.sqrt(len(given))
    places = given.copy()
    places[~known] = centre + inner + step * np.exp(2.4j * np.arange(rows.shape[0]))
    return places


def _stress_layout(graph: sparse.csr_array) -> _Points:
    """Places whose distances follow those along the graph, by stress majorisation.

    It minimises Σ w (|zᵢ − zⱼ| − dᵢⱼ)² with w = 1/d², from a start by classical scaling: Gansner,
    Koren and North, *Graph Drawing* (2004). In a large graph, j runs only over a bus's near
    neighbours and some pivots, each standing for its region: Ortmann, Klimenta and Brandes, *Graph
    Drawing and Network Visualization* (2016).
    """
    count = graph.shape[0]
    if count < 3:
        return np.arange(count, dtype=complex)
    pivots, distance = _pivots(graph, min(count, max(_FEWEST_PIVOTS, _PAIRS // count)))
    squared = distance[:, :_FEWEST_PIVOTS] ** 2
    squared -= squared.mean(axis=0)
    left, size, _ = np.linalg.svd(squared - squared.mean(axis=1)[:, None], full_matrices=False)
    places = left[:, :2] @ (np.sqrt(size[:2]) * [1, 1j])
    places *= distance.mean() / np.abs(places[:, None] - places[pivots]).mean()
    places += np.random.default_rng(0).normal(0, 0.1, (count, 2)) @ [1, 1j]

    region = np.bincount(distance.argmin(axis=1), minlength=len(pivots))
    far_weight = np.sqrt(region) / np.where(distance > 0, distance, np.inf) ** 2
    i, j, near = _neighbours(graph)
    gather = sparse.csr_array((near**-2.0, (i, np.arange(len(i)))), (count, len(i)))
    total = far_weight.sum(axis=1) + gather.sum(axis=1)
    for _ in range(_SWEEPS):
        far_pull = _at_distance(places[:, None], places[pivots], distance)
        near_pull = _at_distance(places[i], places[j], near)
        places = (np.sum(far_weight * far_pull, axis=1) + gather @ near_pull) / total
    places -= places.mean()
    # Screens are wide, so the long axis goes across.
    return places * np.exp(-0.5j * np.angle(np.sum(places**2)))


def _at_distance(place: np.ndarray, other: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Where `place` would be if it kept its direction from `other`, at the right distance."""
    offset = place - other
    return other + offset * (distance / (np.abs(offset) + 1e-12))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[list[int], np.ndarray]:
    """Buses far from each other, and every bus's distance to them. Islands lie a little apart."""
    pivots, columns, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        columns.append(dijkstra(graph, indices=pivots[-1]))
        # A finite cap keeps stray buses from taking every pivot.
        nearest = np.minimum(nearest, np.nan_to_num(columns[-1], posinf=graph.shape[0]))
    distance = np.column_stack(columns)
    joined = np.isfinite(distance)
    return pivots, np.where(joined, distance, 0.6 * distance[joined].max() + 2)


def _neighbours(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that are one or two links apart, and the mean length of those paths."""
    linked = (graph > 0).astype(float)
    paths, lengths = linked @ linked, graph @ linked + linked @ graph
    two_links = lengths.multiply(paths.power(-1))
    near = sparse.coo_array(two_links - two_links.multiply(linked) + graph)
    apart = near.row != near.col
    return near.row[apart], near.col[apart], near.data[apart]
