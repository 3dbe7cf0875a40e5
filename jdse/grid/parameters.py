"""The network's uncertain parameters θ, and how the admittances depend on them.

Each is the logarithm of a factor on what was saved, so 0.01 is 1 %. A branch has two pairs.

    branch                      first pair                  second pair
    line                        R and X                     its charging C
    two-winding transformer     its impedance and ratio
    three-winding transformer   its two ratios

Whatever else joins buses, such as a switch with an impedance, is taken as exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int
from scipy import sparse

from jdse.grid.network import DEAD, Grid
from jdse.grid.switchgear.equipment import NONE, Equipment
from jdse.grid.switchgear.topology import end_rows

R_STD, X_STD, C_STD, Z_STD, RATIO_STD = 0.1, 0.05, 0.1, 0.01, 0.001

USUAL_STD = {"r": R_STD, "x": X_STD, "c": C_STD, "z": Z_STD, "ratio": RATIO_STD}
NAMES = {"r": "resistance", "x": "reactance", "c": "charging", "z": "impedance", "ratio": "ratio"}
_LINE, _TWO_WINDINGS, _THREE_WINDINGS = (
    ("r", "x", "c", ""),
    ("z", "ratio", "", ""),
    ("ratio", "ratio", "", ""),
)
_IS_SECOND, _IS_THIRD = np.eye(3)[1:]


class Stated(NamedTuple):
    """A user's relative standard deviation for one of `USUAL_STD`. No `element` means every one."""

    element_type: str
    element: int | str | None
    quantity: str
    std: float

    def applies_to(self, ends: pd.DataFrame, quantity: np.ndarray) -> Bool[np.ndarray, "p 2"]:
        is_meant = ends["element_type"] == self.element_type
        if self.element is not None:
            is_meant &= ends["element"] == self.element
        is_branch = np.isin(np.arange(len(quantity)) // 2, ends["branch"][is_meant])
        return is_branch[:, None] & (quantity == self.quantity)


class Priors(NamedTuple):
    """A row for each pair.

    Attributes:
        quantity: One of `USUAL_STD`, or empty where there is no parameter.
        is_stated: Whether the user gave its `std`, which is then not learned.
    """

    quantity: np.ndarray
    std: Float[np.ndarray, "p 2"]
    is_stated: Bool[np.ndarray, "p 2"]

    @classmethod
    def of(cls, equipment: Equipment, stated: Iterable[Stated] = ()) -> "Priors":
        """The usual ones, but for those `stated`. One element's overrides that of its kind."""
        quantity, ends = quantities(equipment), equipment.ends
        std = np.select([quantity == name for name in USUAL_STD], list(USUAL_STD.values()))
        is_stated = quantity == ""
        for each in sorted(stated, key=lambda each: each.element is not None):
            chosen = each.applies_to(ends, quantity)
            std[chosen], is_stated[chosen] = each.std, True
        return cls(quantity, std, is_stated)


def quantities(equipment: Equipment) -> np.ndarray:
    """A case file calls every branch a branch, but only a line looks the same from both ends."""
    branches, ends = equipment.branches, equipment.ends
    y, kind = branches.two_ports[branches.windings[:, 0]], np.full(len(branches.points), "", object)
    kind[ends["branch"].to_numpy()] = ends["element_type"].to_numpy()
    base_kv = np.r_[equipment.buses["base_kv"], np.full(len(equipment.points.role), np.nan)]
    near, far = base_kv[branches.points[:, :2]].T
    is_even = np.isclose(y[:, 0, 0], y[:, 1, 1], 1e-9) & np.isclose(y[:, 0, 1], y[:, 1, 0], 1e-9)
    has_ratio = np.isin(kind, ("trafo", "trafo3w"))
    has_ratio |= (kind == "branch") & (~is_even | (np.abs(near - far) > 0))
    forms = [kind == "", branches.points[:, 2] != NONE, has_ratio]
    names = np.array([("",) * 4, _THREE_WINDINGS, _TWO_WINDINGS, _LINE])
    return names[np.select(forms, range(3), 3)].reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The parts of `Grid.end_admittance` that depend on θ: each is `admittance` × exp(kᵀθ).

    Attributes:
        pair: Which pair of parameters is its θ, and `exponent` its k.
    """

    grid: Grid
    end: Int[np.ndarray, " k"]
    node: Int[np.ndarray, " k"]
    pair: Int[np.ndarray, " k"]
    admittance: Complex[np.ndarray, " k"]
    exponent: Complex[np.ndarray, "k 2"]

    @classmethod
    def of(cls, grid: Grid) -> "Dependence":
        equipment, topology = grid.switchgear.equipment, grid.switchgear.topology_at(grid.positions)
        y, first = topology.branches.admittance, quantities(equipment)[::2, 0]
        is_line, through = (first == "r")[:, None, None], np.zeros_like(y)
        through[:, :2, :2] = y[:, :1, 1:2] * np.array([[-1, 1], [1, -1]])
        # A series admittance is 1 / (R + jX), so each changes it by its own share of their sum.
        impedance = 1 / np.where(through[:, 0, 0] == 0, 1, through[:, 0, 0])
        resistive = (impedance.real / impedance)[:, None, None]
        # A ratio that is larger lowers the voltage behind it.
        second, third = (np.add.outer(side, side) for side in (_IS_SECOND, _IS_THIRD))
        two_ended = (first == "z")[:, None, None]
        exponent = np.zeros((len(y), 2, 3, 3, 2), complex)
        exponent[:, 0, ..., 0] = np.select([is_line, two_ended], [-resistive, -1], second)
        exponent[:, 0, ..., 1] = np.select([is_line, two_ended], [resistive - 1, second], third)
        exponent[:, 1, ..., 0] = 1
        charging = np.where(np.abs(y - through) > 1e-12 * np.abs(y), y - through, 0)
        parts = np.stack([np.where(is_line, through, y), is_line * charging], axis=1)

        node, end = topology.node[equipment.branches.points], end_rows(equipment)
        is_live = (node != DEAD) & (equipment.branches.points != NONE)
        counts = (is_live & (end != NONE))[:, None, :, None] & is_live[:, None, None, :]
        where = branch, which, row, column = np.nonzero(counts & (parts != 0))
        pair = 2 * branch + which
        return cls(
            grid, end[branch, row], node[branch, column], pair, parts[where], exponent[where]
        )

    def by_port(self, port_buses: sparse.csr_array | None = None) -> sparse.csr_array:
        """Which parts each port's current has. Further ports add up those of `port_buses`."""
        by_own_port, by_bus = self._marks
        if port_buses is None or not port_buses.shape[0]:
            return by_own_port
        return sparse.csr_array(sparse.vstack([by_own_port, port_buses @ by_bus]))

    @cached_property
    def _marks(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        grid, count = self.grid, len(self.end)
        bus = grid.buses.index.get_indexer(grid.ends["bus"])[self.end]

        def marks(row: np.ndarray, rows: int) -> sparse.csr_array:
            return sparse.csr_array((np.ones(count), (row, np.arange(count))), (rows, count))

        by_node = marks(grid.ends["node"].to_numpy()[self.end], grid.nodes)
        by_port = sparse.vstack([by_node, marks(self.end, len(grid.ends))], "csr")
        return by_port, marks(bus, len(grid.buses))

    def change(self, parameters: Float[np.ndarray, "p 2"]) -> sparse.csr_array:
        """What each part adds to the admittance from its node, at some parameters."""
        change = self.admittance * np.expm1(np.sum(self.exponent * parameters[self.pair], axis=1))
        shape = len(change), self.grid.nodes
        return sparse.csr_array((change, self.node, np.arange(len(change) + 1)), shape)

    def currents(
        self, voltage: Complex[np.ndarray, " nodes"], parameters: Float[np.ndarray, "p 2"]
    ) -> sparse.csr_array:
        """The derivative of each part's current by each parameter."""
        factor = np.exp(np.sum(self.exponent * parameters[self.pair], axis=1))
        values = (self.admittance * factor * voltage[self.node])[:, None] * self.exponent
        columns = 2 * self.pair[:, None] + np.arange(2)
        starts, shape = 2 * np.arange(len(values) + 1), (len(values), parameters.size)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)

    def grid_at(self, parameters: Float[np.ndarray, "p 2"]) -> Grid:
        """The grid with its nodes' and its ends' admittances corrected."""
        grid, change = self.grid, self.by_port() @ self.change(parameters)
        return replace(
            grid,
            admittance=grid.admittance + change[: grid.nodes],
            end_admittance=grid.end_admittance + change[grid.nodes :],
        )
