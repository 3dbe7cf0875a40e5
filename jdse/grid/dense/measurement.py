"""The measurement function: what the meters read in a given state (Eq. 5)."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jdse.grid.dense.state import state_size
from jdse.grid.dense.trig import sine
from jdse.grid.meters import Meters
from jdse.grid.network import Grid, Role
from jdse.sparse.blocks import summed

_DIRECT, _ACTIVE, _REACTIVE, _CURRENT = range(4)
_KINDS = {"v": _DIRECT, "va": _DIRECT, "p": _ACTIVE, "q": _REACTIVE, "i": _CURRENT}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pick:
    """Entries of the state, with constants in the place of the slacks' angles."""

    place: Int[Array, " k"]
    is_free: Float[Array, " k"]
    constant: Float[Array, " k"]

    def __call__(self, states: Float[Array, "n points"]) -> Float[Array, "k points"]:
        return _rows(states, self.place) * self.is_free[:, None] + self.constant[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SparseMatrix:
    row: Int[Array, " entries"]
    column: Int[Array, " entries"]
    value: Float[Array, " entries"]
    rows: int = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: sparse.coo_array) -> "_SparseMatrix":
        row, column = (jnp.asarray(each, jnp.int32) for each in matrix.coords)
        return cls(row, column, jnp.asarray(matrix.data), matrix.shape[0])

    def __matmul__(self, columns: Float[Array, "n points"]) -> Float[Array, "rows points"]:
        return summed(self.value[:, None] * _rows(columns, self.column), self.row, self.rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurement:
    """A function of the state that is also a pytree, so grids of one size share a compilation.

    The arithmetic is real, and the admittances dense: on a batch of sigma points one matrix
    product beats sparse gathers on small grids, and costs little beside the filter on large ones.
    A voltage or current takes two rows, its real part and then its imaginary part. A voltage's
    real part has its `phase` a quarter turn ahead, so that one sine gives both.
    """

    phase: _Pick
    magnitude: Int[Array, " 2*nodes"]
    direct: _Pick
    admittance: Float[Array, "2*ports 2*nodes"] | _SparseMatrix
    kind: Int[Array, " m"]
    node: Int[Array, " m"]
    port: Int[Array, " m"]
    has_currents: bool = field(metadata={"static": True})

    takes_columns: ClassVar[bool] = True

    @property
    def nodes(self) -> int:
        return len(self.magnitude) // 2

    def __call__(self, state: Float[Array, "n *points"]) -> Float[Array, "m *points"]:
        """With V = e + jf and I = Y V = a + jb at a port, P + jQ = V I*."""
        states = jnp.reshape(jnp.asarray(state), (len(state), -1))
        voltage = _rows(states, self.magnitude) * sine(self.phase(states))
        with jax.default_matmul_precision("highest"):  # Not TF32, on a GPU.
            current = self.admittance @ voltage

        e, f = _rows(voltage, 2 * self.node), _rows(voltage, 2 * self.node + 1)
        a, b = _rows(current, 2 * self.port), _rows(current, 2 * self.port + 1)
        kind = self.kind[:, None]
        value = jnp.where(kind == _ACTIVE, e * a + f * b, f * a - e * b)
        if self.has_currents:
            # The tiny term keeps the derivative finite on a branch without current.
            amplitude = jnp.sqrt(a**2 + b**2 + jnp.finfo(a.dtype).tiny ** 0.5)
            value = jnp.where(kind == _CURRENT, amplitude, value)
        value = jnp.where(kind == _DIRECT, self.direct(states), value)
        return value.reshape(self.kind.shape + state.shape[1:])


def measurement_function(
    grid: Grid, meters: Meters, any_meters: bool = False, is_sparse: bool = False
) -> Measurement:
    """The function for these meters, in JAX's current default precision.

    With `any_meters` its shape depends on their number alone, so other meters do not recompile.
    `is_sparse` is for a grid whose dense admittances would fill the memory.
    """
    kind = np.array([_KINDS[quantity] for quantity in meters.quantity], int)
    ports = np.arange(len(grid.port_node)) if any_meters else np.unique(meters.port)
    port = np.searchsorted(ports, meters.port)
    admittance = grid.port_admittance[ports]
    node = grid.port_node[meters.port]
    twice = np.repeat(np.arange(grid.nodes), 2)
    times_j = np.array([[0, -1], [1, 0]])
    real = sparse.kron(admittance.real, np.eye(2)) + sparse.kron(admittance.imag, times_j)
    return Measurement(
        phase=_pick(grid, twice, is_angle=True, ahead=np.tile([np.pi / 2, 0], grid.nodes)),
        magnitude=_pick(grid, twice, is_angle=False).place,
        direct=_pick(grid, node, is_angle=meters.quantity == "va"),
        admittance=_SparseMatrix.of(real.tocoo()) if is_sparse else jax.device_put(real.toarray()),
        kind=_indices(kind),
        node=_indices(node),
        port=_indices(port),
        has_currents=any_meters or bool(np.any(kind == _CURRENT)),
    )


def _pick(
    grid: Grid, node: np.ndarray, is_angle: np.ndarray | bool, ahead: np.ndarray | float = 0
) -> _Pick:
    is_slack = grid.role == Role.SLACK
    angle_place = np.maximum(np.cumsum(~is_slack) - 1, 0)
    place = np.where(is_angle, angle_place[node], state_size(grid) - grid.nodes + node)
    is_fixed = is_angle & is_slack[node]
    constant = np.where(is_fixed, np.angle(grid.voltage[node]), 0) + ahead
    return _Pick(_indices(place), *jax.device_put(((~is_fixed).astype(float), constant)))


def _indices(places: np.ndarray) -> Array:
    """`jnp.asarray` would compile a program for each shape."""
    return jax.device_put(places.astype(np.int32))


def _rows(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
