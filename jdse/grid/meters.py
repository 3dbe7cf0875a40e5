"""Which quantities are read, and where."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jdse.grid.network import DEAD, Grid


class Meters(NamedTuple):
    """A quantity (`v`, `va`, `p`, `q` or `i`) and a port for each meter."""

    quantity: Shaped[np.ndarray, " m"]
    port: Int[np.ndarray, " m"]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Meters":
        """From a table with the columns of `Recording.meters`."""
        return cls(table["measurement_type"].to_numpy(str), table["port"].to_numpy(int))

    @classmethod
    def at(cls, *groups: tuple[str, Int[np.ndarray, " k"]]) -> "Meters":
        """From pairs of a quantity and the ports where it is read."""
        quantity = np.concatenate([np.full(len(ports), name, "U2") for name, ports in groups])
        return cls(quantity, np.concatenate([ports for _, ports in groups]).astype(int))


def end_ports(grid: Grid, sides: tuple[str, ...]) -> Int[np.ndarray, " k"]:
    """The ports of the live branch ends on the given sides."""
    chosen = grid.ends["side"].isin(sides) & (grid.ends["node"] != DEAD)
    return grid.nodes + np.flatnonzero(chosen)


def paper_meters(grid: Grid) -> Meters:
    """|V|, P and Q at every node, and P and Q at every branch's from end."""
    nodes = np.arange(grid.nodes)
    ports = np.concatenate([nodes, end_ports(grid, ("from", "hv"))])
    return Meters.at(("v", nodes), ("p", ports), ("q", ports))
