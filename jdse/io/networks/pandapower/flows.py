"""What exact meters would read on a pandapower network as its loads change."""

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd

from jdse.errors import ComputationError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import SIDES

# What a bus's P and Q count, with consumption positive. Wards are added apart: only their
# constant power counts.
SIGNS = {
    "load": 1, "motor": 1, "storage": 1, "asymmetric_load": 1,
    "sgen": -1, "gen": -1, "ext_grid": -1, "asymmetric_sgen": -1,
}  # fmt: skip
UNITS = {"p": "mw", "q": "mvar", "i": "ka"}


def exact_readings(
    net: Net, times: pd.DatetimeIndex, factors: np.ndarray, operate: Callable[[Net, int], bool]
) -> pd.DataFrame:
    """A row per time and a column per meter. Loads scale by `factors`, and generators follow.

    `operate` may change the network before each frame, and says whether it switched anything.
    """
    import pandapower

    work = copy.deepcopy(net)
    rows: list[np.ndarray] = []
    demand = np.abs(net.load["p_mw"] * net.load["scaling"] * net.load["in_service"]).to_numpy()
    # Reusing the admittances saves most of the time, but pandapower cannot do so with DC lines.
    reuse = None if len(net.dcline) else {"bus_pq": True, "gen": True, "trafo": False}
    for time, factor in zip(times, factors, strict=True):
        work.load["scaling"] = net.load["scaling"] * factor
        for kind in ("gen", "sgen") if demand.any() else ():
            work[kind]["scaling"] = net[kind]["scaling"] * np.average(factor, weights=demand)
        is_new = operate(work, len(rows)) or not rows
        try:
            pandapower.runpp(work, numba=False, max_iteration=30, recycle=None if is_new else reuse)
        except pandapower.LoadflowNotConverged:
            raise ComputationError(f"the power flow does not converge at {time}") from None
        results = _results(work)
        rows.append(np.concatenate([values.to_numpy(float) for values in results.values()]))
    meters = [
        (quantity, kind, element, side)
        for (quantity, kind, side), values in results.items()
        for element in values.index
    ]
    table = pd.DataFrame(rows, columns=pd.MultiIndex.from_tuples(meters, names=METER_COLUMNS))
    return table.dropna(axis=1, how="all").sort_index(axis=1)


def _results(net: Net) -> dict[tuple[str, str, str], pd.Series]:
    """The power flow's results by quantity, kind of element and side. NaN where all is dead."""
    buses = net.res_bus
    results = {("v", "bus", ""): buses["vm_pu"], ("va", "bus", ""): buses["va_degree"]}
    for quantity in "pq":
        unit = UNITS[quantity]
        drawn = [
            (net[kind]["bus"], sign * net[f"res_{kind}"][f"{quantity}_{unit}"])
            for kind, sign in SIGNS.items()
            if len(net[kind])
        ]
        for ward in filter(len, (net.ward, net.xward)):
            drawn.append((ward["bus"], ward[f"{quantity}s_{unit}"] * ward["in_service"]))
        for side in ("from", "to") if len(net.dcline) else ():
            drawn.append((net.dcline[f"{side}_bus"], net.res_dcline[f"{quantity}_{side}_{unit}"]))
        total = 0 * buses["vm_pu"].to_numpy()
        for bus, power in drawn:
            np.add.at(total, buses.index.get_indexer(bus), np.nan_to_num(power.to_numpy(float)))
        results[quantity, "bus", ""] = pd.Series(total, buses.index)
    for kind, (side, *_) in SIDES.items():
        flows = net[f"res_{kind}"]
        for quantity, unit in UNITS.items() if len(net[kind]) else ():
            results[quantity, kind, side] = flows[f"{quantity}_{side}_{unit}"]
    return results
