"""What the readers of RAW, CGMES and XIIDM share.

These formats list equipment one kind after another, down to the breakers in a substation, and need
not name a slack for each island.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.network import Role, Switchgear
from jdse.grid.power_flow import solved_if_need_be
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import NONE, Branches, Equipment

# A branch may have no impedance. It gets this reactance, so that its flows can still be metered.
# A star point is eliminated, so no estimator sees how small the second is.
LEAST_IMPEDANCE_PU, LEAST_TO_STAR_PU = 1e-6, 1e-9
BASE_MVA = 100.0

Part = dict[str, Any]
"""Some rows of a table of `Equipment`, by column."""


class BranchList:
    """Gathers the branches, with the parts of `Equipment.ends`, `switches` and `taps` they make.

    A kind's ends, switches and taps are added before its branches, which then begin at `count`.
    """

    def __init__(self) -> None:
        self._parts: list[Branches] = []
        self.ends: list[Part] = []
        self.switches: list[Part] = []
        self.taps: list[Part] = []

    @property
    def count(self) -> int:
        return sum(len(part.points) for part in self._parts)

    def joined(self) -> Branches:
        return Branches.joined(self._parts)

    def add_ends(self, labels: Part, points: np.ndarray, sides: np.ndarray, ratings: Part) -> Part:
        """Returns the new rows. `labels` go by branch, and `ratings` by end."""
        row, terminal = np.divmod(np.arange(points.size), points.shape[1])
        named = {
            key: np.broadcast_to(np.asarray(value, object), len(points))[row]
            for key, value in labels.items()
        }
        side = np.broadcast_to(sides, points.shape).ravel().astype(object)
        place = {"side": side, "branch": self.count + row, "terminal": terminal}
        self.ends.append(named | place | ratings)
        return self.ends[-1]

    def add_lines(self, points: np.ndarray, in_service: np.ndarray, two_ports: np.ndarray) -> None:
        self._parts.append(Branches.two_ended(points, in_service, two_ports))

    def add_transformers(
        self,
        points: np.ndarray,
        in_service: np.ndarray,
        blocks: list[np.ndarray],
        windings: np.ndarray,
    ) -> None:
        """Each of the `blocks` is one winding's two-ports, at all its taps."""
        two_ports = np.concatenate([np.zeros((0, 2, 2), complex), *blocks])
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])], constant_values=NONE)
        nothing, hangs = np.zeros(len(points), complex), np.zeros(len(points), bool)
        self._parts.append(Branches(points, in_service, two_ports, windings, nothing, hangs))


def transformer_sides(kv: np.ndarray) -> np.ndarray:
    """`hv`, `mv` or `lv` for each winding, from a row of voltages for each transformer."""
    rank = np.argsort(np.argsort(-kv, kind="stable"))
    return np.array(["hv", "lv"] if kv.shape[1] == 2 else ["hv", "mv", "lv"])[rank]


def unmodelled(what: str, stand_in: str) -> str:
    return f"{what}: jdse cannot model this; replace it with {stand_in}"


def energised(equipment: Equipment, named: list[int]) -> Equipment:
    """With slacks, and with the stated voltages unless they are missing or flat.

    `named` are the buses that the file would have as slacks, the best first. The appliances have a
    further column, with the `set_point` of those that hold their own bus's voltage.
    """
    topology, appliances = Switchgear(equipment).saved_topology, equipment.appliances
    count, switches = len(topology.node), len(topology.closed)
    couplers = topology.links[:switches][topology.joined[:switches]]
    fused = graphs.components(count, couplers)
    island = graphs.components(count, topology.links[topology.joined])
    voltage = _shared(equipment.points.voltage, fused)

    on = appliances[appliances["in_service"]]
    can_feed = on["element_type"].isin(["gen", "ext_grid", "storage", "converter"])
    sources = on[can_feed].assign(
        holds=on["role"] == Role.GENERATOR,
        # A solution that names no slack still shows which it had.
        at_zero=np.angle(voltage[on["point"][can_feed]]) == 0,
        size=np.abs(on["power"][can_feed]),
    )
    # A machine that stands alone behind its open breaker supplies nothing.
    has_branch = np.isin(island, island[topology.links[switches:][topology.joined[switches:]]])
    works = (sources["holds"] | (sources["power"].to_numpy().real > 0)) & has_branch[
        sources["point"]
    ]
    if not (named or works.any()):
        works[:] = True
    ranked = sources[works].sort_values(["holds", "at_zero", "size"], ascending=False)
    candidates = np.array([*named, *ranked["point"]], int)
    slacks = candidates[np.unique(island[candidates], return_index=True)[1]]
    # On the busbar, the slack outlasts the opening of any one bay.
    role = equipment.points.role.copy()
    role[graphs.nearest(count, couplers, equipment.busbars)[slacks]] = Role.SLACK

    asked = np.full(count, np.nan)
    holding = on[on["set_point"] > 0]
    asked[holding["point"]] = holding["set_point"]
    size = pd.Series(_shared(asked, fused)).fillna(pd.Series(np.abs(voltage))).fillna(1).to_numpy()
    set_point = size * np.exp(1j * np.nan_to_num(np.angle(voltage)))
    points = equipment.points._replace(voltage=voltage, role=role)
    return solved_if_need_be(replace(equipment, points=points), set_point)


def _shared(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Gives each group's members a value that one of them has."""
    common, known = np.full(len(values), np.nan, values.dtype), ~np.isnan(values)
    common[group[known]] = values[known]
    return common[group]
