"""The tracker's memory on the host: at the start, across a change, and in a saved stream."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jdse.filters.sparse.assumptions import LEAST_VARIANCE
from jdse.filters.sparse.noise import Kind
from jdse.filters.sparse.process import Belief
from jdse.filters.sparse.tracker import Memory
from jdse.grid.inputs import by_node
from jdse.grid.network import DEAD
from jdse.grid.sites import unknowns
from jdse.grid.switchgear.equipment import NONE
from jdse.gridmodel.capacity import padded
from jdse.gridmodel.models import Network
from jdse.io.stream_file import arrays_of, restored

_OF_PAIRS = "parameters", "parameter_variance", "prior_variance", "gross"
# A saved stream has other words for these parts of the memory.
_SAVED_AS = {"systematic": "lasting", "errors.outliers": "errors.spikes"}


def first_memory(network: Network) -> Memory:
    """From the case as it was saved."""
    inputs, voltage = network.inputs, network.grid.voltage
    x = unknowns(network.coordinates, np.angle(voltage), np.abs(voltage))
    belief = Belief(inputs.mean, inputs.spread, inputs.start_loadings)
    return Memory.first(x, belief, 0, 2 * len(network.grid.switchgear.equipment.branches.points))


def resized(
    memory: Memory, nodes: int, meters: int | None = None, pairs: int | None = None
) -> Memory:
    """Padded or cut. Variances are padded with ones."""
    sizes = len(memory.x), len(memory.meters.last), len(memory.systematic.parameters)
    meters, pairs = sizes[1] if meters is None else meters, sizes[2] if pairs is None else pairs
    if sizes == (nodes, meters, pairs):
        return memory
    memory = jax.device_get(memory)
    (belief, noise), systematic = padded((memory.belief, memory.noise), nodes), memory.systematic
    lengths = dict.fromkeys(("x", "variance"), nodes) | dict.fromkeys(_OF_PAIRS, pairs)
    return memory._replace(
        x=padded(memory.x, nodes),
        belief=belief._replace(own=padded(memory.belief.own, nodes, 1)),
        noise=noise._replace(variance=padded(memory.noise.variance, nodes, 1)),
        meters=padded(memory.meters, meters),
        systematic=systematic._replace(
            **{k: padded(getattr(systematic, k), n) for k, n in lengths.items()}
        ),
    )


def arrays_of_memory(memory: Memory, network: Network) -> dict[str, np.ndarray]:
    """As a saved stream holds it."""
    branches = _fingerprints(network)
    arrays = arrays_of(resized(memory, network.grid.nodes, pairs=2 * len(branches)))
    return _renamed(arrays, _SAVED_AS.items()) | {"branches": branches}


def restored_memory(arrays: Mapping[str, np.ndarray], network: Network) -> Memory:
    """The inverse of `arrays_of_memory`. A branch that was edited since starts from its prior."""
    first, meters = first_memory(network), np.size(arrays.get("meters.last", ()))
    if "lasting_std" in arrays:
        arrays = _from_format_2(arrays, resized(first, len(first.x), meters), network)
    then, now = arrays["branches"].tolist(), _fingerprints(network).tolist()
    arrays = _renamed(arrays, [(saved, own) for own, saved in _SAVED_AS.items()])
    memory = restored(resized(first, len(first.x), meters, 2 * len(then)), arrays)
    places: dict[int, list[int]] = {}
    for place, fingerprint in enumerate(then):
        places.setdefault(fingerprint, []).append(place)
    source = np.array([(places.get(each) or [len(then)]).pop(0) for each in now], int)
    rows, systematic = (2 * source[:, None] + np.arange(2)).ravel(), memory.systematic
    moved = {key: padded(getattr(systematic, key), 2 * len(then) + 2)[rows] for key in _OF_PAIRS}
    return memory._replace(
        systematic=systematic._replace(**moved, due=systematic.due * (then == now))
    )


def _renamed(
    arrays: Mapping[str, np.ndarray], words: Iterable[tuple[str, str]]
) -> dict[str, np.ndarray]:
    for old, new in words:
        arrays = {key.replace(old, new): array for key, array in arrays.items()}
    return dict(arrays)


def _fingerprints(network: Network) -> np.ndarray:
    """A number for each branch, from its buses and its admittances to single precision."""
    branches = network.grid.switchgear.equipment.branches
    two_ports = branches.two_ports[branches.windings] * (branches.windings != NONE)[..., None, None]
    parts = np.c_[branches.points, two_ports.reshape(len(two_ports), -1)].astype("<c8") + 0
    return np.array([zlib.crc32(row.tobytes()) for row in parts], np.int64)


def _from_format_2(
    old: Mapping[str, np.ndarray], first: Memory, network: Network
) -> dict[str, np.ndarray]:
    """Its filter took the network as exact, and learned offsets and noise much as this one does."""
    new = arrays_of_memory(first, network)
    new |= {key: old[key] for key in new if key in old and key != "meters.last"}
    whole, count, changes, repeats = (
        np.r_[old[f"shares.{key}"], 0] for key in ("whole", "whole_count", "fresh", "fresh_count")
    )
    white = np.clip((changes.sum() + 1) / (repeats.sum() + 2), LEAST_VARIANCE, None)
    systematic = max((whole.sum() + 1) / (count.sum() + 1) - white, 1 - white, LEAST_VARIANCE)
    frames = old["meters.readings"].max(initial=0)
    rejections = old["meters.rejections"]
    new["lasting.scales"][: Kind.PSEUDO] = systematic
    return new | {
        "errors.squares": white * count,
        "errors.freedom": count,
        "errors.changes": changes,
        "errors.change_freedom": repeats,
        "errors.spikes": old["shares.spikes"],
        "errors.readings": old["shares.readings"],
        "errors.frames": frames,
        # It kept a fading share of rejections, which one made 0.3, and two running 0.51.
        "meters.outliers": 1.0 * (rejections > 0.29) + (rejections > 0.5),
        "lasting.x": old["x"],
        "lasting.variance": systematic * old["lasting_std"] ** 2,
    }


def carried(memory: Memory, old: Network, new: Network) -> Memory:
    """Loads do not change when a breaker opens, so what is known of them goes with their buses."""
    memory = jax.device_get(resized(memory, old.grid.nodes))
    fresh, share = first_memory(new), _shares(old, new)
    source = _largest_in_rows(share)
    is_known = (share.sum(axis=1) > 0)[:, None] & ~new.inputs.is_fixed
    is_known &= (old.inputs.quantity[source] == new.inputs.quantity) & ~old.inputs.is_fixed[source]

    def kept(moved: Any, otherwise: Any) -> Any:
        return np.where(is_known.reshape(-1, 2, *[1] * (moved.ndim - 2)), moved, otherwise)

    def moved(values: np.ndarray) -> np.ndarray:
        """Powers are shared out and added up. A voltage goes whole."""
        powers = share @ (values.T * old.inputs.scales.T).T.reshape(len(values), -1)
        powers = powers.reshape(-1, *values.shape[1:])
        return np.where(new.inputs.scales.T, powers.T, values[source].T).T

    belief = memory.belief
    # How a split node's power divides is unknown, and so is any that joins from elsewhere.
    unsure = (share - share.multiply(share)) @ (old.inputs.spread * old.inputs.scales)
    unsure += np.maximum(new.inputs.spread - moved(old.inputs.spread), 0) * _joins(old, new)
    x, systematic = _start(memory.x, old, new), memory.systematic
    # A tap or a shunt hardly changes what the systematic errors do. After any other change, the
    # mean state starts anew, and the last variances stand in until the next systematic fit.
    is_alike = np.array_equal(*(each.grid.admittance.indices for each in (old, new)))
    is_alike &= np.array_equal(old.inputs.is_fixed, new.inputs.is_fixed)
    systematic = systematic._replace(
        x=x,
        frames=0 * systematic.frames,
        variance=systematic.variance[source],
        due=systematic.due * is_alike,
    )
    return memory._replace(
        x=x,
        belief=Belief(
            kept(fresh.belief.mean + moved(belief.mean - old.inputs.mean), fresh.belief.mean),
            kept(moved(belief.own) + unsure * new.inputs.scales, fresh.belief.own),
            kept(moved(belief.loadings), 0),
        ),
        noise=jax.tree.map(lambda a, b: kept(a[source], b), memory.noise, fresh.noise),
        systematic=systematic,
    )


def _nodes(old: Network, new: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bus's node before and after, and whether it has both."""
    before, after = (each.grid.buses["node"].to_numpy() for each in (old, new))
    return before, after, (before != DEAD) & (after != DEAD)


def _shares(old: Network, new: Network) -> sparse.csr_array:
    """The part of each old node's power that goes to each new node."""
    before, after, both = _nodes(old, new)
    size = np.abs(old.grid.drawn) + np.where(old.grid.buses["passive"], 1e-15, 1e-9)
    share = size / np.where(both, by_node(old.grid, size)[before], 1)
    shape = new.grid.nodes, old.grid.nodes
    return sparse.csr_array((np.minimum(share[both], 1), (after[both], before[both])), shape)


def _largest_in_rows(matrix: sparse.csr_array) -> np.ndarray:
    """The column of each row's largest entry, or else 0. SciPy's `argmax` loops in Python."""
    entries, column = matrix.tocoo(), np.zeros(matrix.shape[0], int)
    order = np.lexsort((-entries.col, entries.data))
    column[entries.row[order]] = entries.col[order]
    return column


def _joins(old: Network, new: Network) -> np.ndarray:
    """The new nodes with a bus whose power was not followed before."""
    before = _nodes(old, new)[0]
    followed = (before != DEAD)[:, None] & old.inputs.scales[before]
    draws = ~new.grid.buses["passive"].to_numpy()
    return np.stack([by_node(new.grid, draws & ~column) > 0 for column in followed.T], axis=1)


def _start(x: np.ndarray, old: Network, new: Network) -> np.ndarray:
    """Each node lies as far from the saved case as it did, or as its nearest neighbour did."""
    before, after, both = _nodes(old, new)
    angle, magnitude = old.coordinates.polar(x)
    ratio = np.ones(new.grid.nodes, complex)
    ratio[after[both]] = (magnitude * np.exp(1j * angle) / old.grid.voltage)[before[both]]
    if both.any():
        links, known = abs(new.grid.admittance), np.unique(after[both])
        nearest = dijkstra(links, False, known, True, unweighted=True, min_only=True)[2]
        ratio = np.where(nearest >= 0, ratio[np.maximum(nearest, 0)], 1)
    voltage = new.grid.voltage * ratio
    return unknowns(new.coordinates, np.angle(new.grid.voltage) + np.angle(ratio), np.abs(voltage))
