"""Which quantities are read, and where."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jdse.grid.network import DEAD, Grid


class Meters(NamedTuple):
    """A quantity (`v`, `va`, `p`, `q`, `i` or `ia`) and a port for each meter."""

    quantity: Shaped[np.ndarray, " m"]
    port: Int[np.ndarray, " m"]

    @classmethod
    def at(cls, *groups: tuple[str, Int[np.ndarray, " k"]]) -> "Meters":
        """From pairs of a quantity and the ports where it is read."""
        quantity = np.concatenate([np.full(len(ports), name, "U2") for name, ports in groups])
        return cls(quantity, np.concatenate([ports for _, ports in groups]).astype(int))


def first_ends(grid: Grid) -> Bool[np.ndarray, " ends"]:
    """Marks each branch's from end, whatever its side is called."""
    return ~grid.ends.duplicated(["element_type", "element"]).to_numpy()


def paper_meters(grid: Grid) -> Meters:
    """|V|, P and Q at every node, and P and Q at every branch's from end."""
    nodes = np.arange(grid.nodes)
    ends = np.flatnonzero(first_ends(grid) & (grid.ends["node"] != DEAD))
    ports = np.concatenate([nodes, grid.nodes + ends])
    return Meters.at(("v", nodes), ("p", ports), ("q", ports))
