"""Branch flows and bus powers, from voltages."""

import numpy as np
import pandas as pd
from jaxtyping import Complex

from jdse.grid.network import DEAD, Grid


def branch_flows(grid: Grid, voltage: Complex[np.ndarray, "frames nodes"]) -> dict[str, np.ndarray]:
    """Into each branch end, in MW, Mvar and kA. An end without supply carries nothing."""
    node = grid.ends["node"].to_numpy()
    current = np.where(node == DEAD, 0, (grid.end_admittance @ voltage.T).T)
    power = voltage[:, node] * current.conj() * grid.base_mva
    base_ka = grid.base_mva / (np.sqrt(3) * grid.ends["base_kv"].to_numpy(float))
    return {"p_mw": power.real, "q_mvar": power.imag, "i_ka": np.abs(current) * base_ka}


def bus_powers(grid: Grid, voltage: Complex[np.ndarray, "frames nodes"]) -> dict[str, np.ndarray]:
    """Consumed at each bus, in MW and Mvar.

    Of buses joined by closed switches only the total is known. It goes to the first that has
    anything connected; the other such buses get NaN, and the empty ones 0. Where appliances stand
    in bays, it goes to the first busbar.
    """
    consumed = -voltage * (grid.admittance @ voltage.T).T.conj() * grid.base_mva
    rank = np.where(grid.buses["passive"], 2, 1)
    rank[grid.switchgear.equipment.busbars] = 0
    buses = grid.buses.assign(rank=rank).sort_values("rank", kind="stable")
    share = pd.Series(np.where(buses["rank"] == 2, 0, np.nan), buses.index)
    share[~buses["node"].duplicated()] = 1
    share[buses["node"] == DEAD] = np.nan
    power = consumed[:, grid.buses["node"]] * share[grid.buses.index].to_numpy()
    return {"p_mw": power.real, "q_mvar": power.imag}
