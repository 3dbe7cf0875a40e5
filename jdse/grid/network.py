"""A power network as the estimators see it, whatever file it came from."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Int
from scipy import sparse

DEAD = -1
"""The node of a bus or branch end that is out of service, or cut off from every slack."""


class Role(IntEnum):
    """What a power flow holds fixed at a node."""

    LOAD = 0  # P and Q
    GENERATOR = 1  # P and |V|
    SLACK = 2  # |V| and angle


@dataclass(frozen=True, eq=False)
class Grid:
    """The energised part of a network, in per unit.

    A node is a point with a voltage of its own. Buses joined by closed switches share one, and
    nodes are ordered by their first bus. Every island has at least one slack.

    A port is a place where power can be metered: first every node, then every branch end.

    Attributes:
        voltage: The solved case, from which filters start.
        passive: Nodes that the network says nothing draws power from or feeds.
        admittance: Gives the current injected at each node from the node voltages.
        end_admittance: Gives the current into each branch end, a row per row of `ends`.
        buses: Indexed by the user's bus numbers, with columns `node`, `name`, `base_kv` (NaN if
            unknown) and `passive`.
        ends: A row per branch end, with columns `element_type`, `element`, `side`, `name`,
            `bus`, `node` and `base_kv`. A branch's from end comes first: for a transformer the
            hv end, unless the network's origin says otherwise.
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

    @property
    def nodes(self) -> int:
        return len(self.voltage)

    @property
    def idle(self) -> Bool[np.ndarray, " nodes"]:
        """The nodes whose P and Q are known to be 0."""
        return self.passive & (self.role == Role.LOAD)

    @property
    def port_admittance(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack([self.admittance, self.end_admittance]))

    @property
    def port_node(self) -> Int[np.ndarray, " ports"]:
        return np.concatenate([np.arange(self.nodes), self.ends["node"].to_numpy(int)])
