"""A power network as the estimators see it, whatever file it came from."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int
from scipy import sparse

if TYPE_CHECKING:
    from jdse.grid.switchgear import Switchgear

DEAD = -1
"""The node of a bus or branch end that is out of service, or cut off from every slack."""


class Role(IntEnum):
    """What a power flow holds fixed at a node."""

    LOAD = 0  # P and Q
    GENERATOR = 1  # P and |V|
    SLACK = 2  # |V| and angle


@dataclass(frozen=True, eq=False)
class Grid:
    """The energised part of a network at some positions of its switchgear, in per unit.

    A node is a point with a voltage of its own. Buses joined by closed switches share one, and
    nodes are ordered by their first bus. Every island has at least one slack.

    A port is a place where power can be metered: first every node, then every branch end.

    Attributes:
        voltage: The solved case, from which filters start.
        passive: Nodes that the network says nothing draws power from or feeds.
        admittance: Gives the current injected at each node from the node voltages.
        end_admittance: Gives the current into each branch end, a row per row of `ends`.
        buses: Indexed by the user's bus numbers or identifiers, with columns `node`, `name`,
            `passive`, and `base_kv`, `min_vm_pu`, `max_vm_pu`, `x` and `y` (NaN if unknown).
        ends: A row per branch end, with columns `element_type`, `element`, `side`, `name`,
            `bus`, `node`, `base_kv`, and `rating_ka` or, without a base kV, `rating_mva` (NaN if
            unknown). A branch's from end comes first: for a transformer the hv end, unless the
            network's origin says otherwise.
        positions: A value for each row of `switchgear.table`.
    """

    name: str
    base_mva: float
    voltage: Complex[np.ndarray, " nodes"]
    role: Int[np.ndarray, " nodes"]
    passive: Bool[np.ndarray, " nodes"]
    admittance: sparse.csr_array
    end_admittance: sparse.csr_array
    buses: pd.DataFrame
    ends: pd.DataFrame
    switchgear: "Switchgear"
    positions: Float[np.ndarray, " positions"]

    @property
    def nodes(self) -> int:
        return len(self.voltage)

    @property
    def zero_injection(self) -> Bool[np.ndarray, " nodes"]:
        """The nodes whose P and Q are known to be 0."""
        return self.passive & (self.role == Role.LOAD)

    @property
    def port_admittance(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack([self.admittance, self.end_admittance]))

    @property
    def port_node(self) -> Int[np.ndarray, " ports"]:
        return np.concatenate([np.arange(self.nodes), self.ends["node"].to_numpy(int)])

    @property
    def drawn(self) -> Complex[np.ndarray, " buses"]:
        """The power injected at each bus in the saved case, at whatever positions this grid stands.

        A load counts negative. A bus that was saved dead has what its appliances state.
        """
        return self.switchgear.drawn

    @cached_property
    def appliances(self) -> pd.DataFrame:
        """A row for each load, generator, shunt and the like.

        Beside `element_type`, `element`, `name`, `bus` and `in_service`, the columns are `sign` (1
        if its readings count consumption, and -1 if generation), `has_power` (whether it has an
        unknown power of its own), `power` (what the network says it injects when in service) and
        `admittance` (its part of `Grid.admittance`, so 0 when out of service).
        """
        return self.switchgear.appliances_at(self.positions)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """A row for each switch, with `element`, `name`, `bus` and `closed`.

        It leads to an `other_bus` (else None), or to an `end`, a row of `ends` (else -1). Closed
        between two buses, it makes one node of them, unless it has an `impedance`.
        """
        return self.switchgear.switches_at(self.positions)

    @cached_property
    def bus_admittance(self) -> sparse.csr_array:
        """Gives the current into the branches and shunts at each bus from the node voltages.

        The rows of a node's buses add up to its row of `admittance`.
        """
        return self.switchgear.bus_admittance_at(self.positions)
