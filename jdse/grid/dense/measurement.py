"""The measurement function: what SCADA meters and PMUs read in a given state (Eq. 5).

At a bus or a branch's end, the current is I = Y V and the power P + jQ = V I*. A meter reads one
of P, Q, |I|, |V| and the angle: Abur and Gómez Expósito, Power System State Estimation, 2004.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jdse.grid.dense.state import state_size
from jdse.grid.meters import Meters
from jdse.grid.network import Grid, Role

_DIRECT, _ACTIVE, _REACTIVE, _CURRENT = range(4)
_KINDS = {"v": _DIRECT, "va": _DIRECT, "p": _ACTIVE, "q": _REACTIVE, "i": _CURRENT}
# Taylor's series on [-π/2, π/2]. The first term left out is below 1e-17.
_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
# π in two parts, the first short enough for its multiples to be exact.
_PI_HEAD, _PI_TAIL = 3.140625, 9.67653589793238462643e-4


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
class _Slice:
    """Rows of a sparse matrix, padded with zeros to one length: the ELLPACK format."""

    column: Int[Array, "length rows"]
    value: Float[Array, "length rows"]

    @classmethod
    def of(cls, rows: sparse.csr_array) -> "_Slice":
        lengths = np.diff(rows.indptr)
        is_entry = np.arange(lengths.max(initial=1)) < lengths[:, None]
        column, value = np.zeros(is_entry.shape, np.int32), np.zeros(is_entry.shape)
        column[is_entry], value[is_entry] = rows.indices, rows.data
        return cls(_indices(column.T), jax.device_put(value.T))

    def __matmul__(self, columns: Float[Array, "n points"]) -> Float[Array, "rows points"]:
        return jnp.sum(self.value[..., None] * _rows(columns, self.column), axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurement:
    """A function of the state that is also a pytree, so that new values compile nothing.

    The arithmetic is real. A voltage or current takes two rows, its real part and then its
    imaginary part. A voltage's real part has its `phase` a quarter turn ahead, so that one sine
    gives both. The `admittance` is sparse, in slices of ports with about as many neighbours.
    """

    phase: _Pick
    magnitude: Int[Array, " 2*nodes"]
    direct: _Pick
    admittance: tuple[_Slice, ...]
    kind: Int[Array, " m"]
    node: Int[Array, " m"]
    port: Int[Array, " m"]
    has_currents: bool = field(metadata={"static": True})

    takes_columns: ClassVar[bool] = True

    @property
    def nodes(self) -> int:
        return len(self.magnitude) // 2

    def __call__(self, state: Float[Array, "n *points"]) -> Float[Array, "m *points"]:
        """With V = e + jf and I = a + jb at a port, P = ea + fb and Q = fa - eb."""
        states = jnp.reshape(jnp.asarray(state), (len(state), -1))
        voltage = sinusoid(_rows(states, self.magnitude), self.phase(states))
        current = jnp.vstack([rows @ voltage for rows in self.admittance])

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


def measurement_function(grid: Grid, meters: Meters, any_meters: bool = False) -> Measurement:
    """The function for these meters, in JAX's current default precision.

    With `any_meters` its shape depends on their number alone, so other meters do not recompile.
    """
    kind = np.array([_KINDS[quantity] for quantity in meters.quantity], int)
    ports = np.arange(len(grid.port_node)) if any_meters else np.unique(meters.port)
    admittance, place = _sliced(grid.port_admittance[ports])
    port = place[np.searchsorted(ports, meters.port)]
    node = grid.port_node[meters.port]
    twice = np.repeat(np.arange(grid.nodes), 2)
    return Measurement(
        phase=_pick(grid, twice, is_angle=True, ahead=np.tile([np.pi / 2, 0], grid.nodes)),
        magnitude=_pick(grid, twice, is_angle=False).place,
        direct=_pick(grid, node, is_angle=meters.quantity == "va"),
        admittance=admittance,
        kind=_indices(kind),
        node=_indices(node),
        port=_indices(port),
        has_currents=any_meters or bool(np.any(kind == _CURRENT)),
    )


def _sliced(admittance: sparse.csr_array) -> tuple[tuple[_Slice, ...], Int[np.ndarray, " ports"]]:
    """The admittances in real arithmetic, and each port's place among them.

    A slice has the ports that see up to 2 nodes, or up to 4, and so on: padding at most doubles it.
    """
    size = np.ceil(np.log2(np.maximum(np.diff(admittance.indptr), 2)))
    times_j = np.array([[0, -1], [1, 0]])
    slices = []
    for each in np.unique(size) if len(size) else [1]:
        rows = admittance[size == each]
        real = sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, times_j)
        slices.append(_Slice.of(sparse.csr_array(real)))
    return tuple(slices), np.argsort(np.argsort(size, kind="stable"))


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


@jax.custom_jvp
def sinusoid(amplitude: Array, angle: Array) -> Array:
    """amplitude × sin(angle), as a polynomial. On a CPU, XLA's own sine does not vectorise."""
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI_HEAD - half_turns * _PI_TAIL
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    # In two halves, which the processor works on at once.
    series = _horner(_SERIES[::2], rest**4) + rest**2 * _horner(_SERIES[1::2], rest**4)
    # XLA stores a quotient, but would compute a product again for each of its readers.
    return amplitude * rest * series / sign


sinusoid.defjvps(
    lambda change, _, amplitude, angle: sinusoid(jnp.ones_like(amplitude), angle) * change,
    lambda change, _, amplitude, angle: sinusoid(amplitude, angle + math.pi / 2) * change,
)


def _horner(coefficients: list[float], at: Array) -> Array:
    total = jnp.full_like(at, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * at + coefficient
    return total
