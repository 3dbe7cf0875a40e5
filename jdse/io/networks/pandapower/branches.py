"""The lines, transformers and switches of a pandapower network, as its power flow models them."""

import inspect

import numpy as np
import pandas as pd

from jdse.grid.switchgear.equipment import ENDS, NONE, SWITCHES, Branches, table_of
from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import BUS_COLUMNS, SIDES, SWITCHED, labels, numbers

KINDS = (*SIDES, "impedance", "xward")
METERED = SIDES | {"impedance": ("from", "to")}


def first_branch(work: Net, kind: str) -> int:
    """Branches follow the order of `KINDS`, and then come the switches that have an impedance."""
    return sum(len(work[before]) for before in KINDS[: (*KINDS, "switch").index(kind)])


def two_ports(work: Net, kind: str, ppc_branch: np.ndarray) -> np.ndarray:
    """Those of each element of a kind: three for a three-winding transformer, and otherwise one."""
    from pandapower.pypower.idx_brch import BR_STATUS
    from pandapower.pypower.makeYbus import branch_vectors

    rows = ppc_branch[slice(*work._pd2ppc_lookups["branch"].get(kind, (0, 0)))].copy()
    rows[:, BR_STATUS] = 1
    # pandapower's wrapper raises on the data of a faulty element, even one that is out of service.
    with np.errstate(all="ignore"):
        to_to, from_from, from_to, to_from = inspect.unwrap(branch_vectors)(rows, len(rows))
    blocks = np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)
    if kind != "trafo3w":
        return blocks[:, None]
    hv, mv, lv = np.split(blocks, 3)
    # pandapower's mv and lv windings start at the star point.
    return np.stack([hv, mv[:, ::-1, ::-1], lv[:, ::-1, ::-1]], axis=1)


def read_branches(work: Net) -> Branches:
    return Branches.joined([*(_of_kind(work, kind) for kind in KINDS), _switch_impedances(work)])


def _of_kind(work: Net, kind: str) -> Branches:
    from pandapower.pypower.idx_bus import BS, GS

    table, blocks = work[kind], two_ports(work, kind, work._ppc["branch"])
    points, in_service = table[BUS_COLUMNS[kind]].to_numpy(int), table["in_service"].to_numpy(bool)
    hangs = np.full(len(table), kind == "line")
    if kind == "xward":
        points = np.column_stack([points, len(work.bus) + np.arange(len(table))])
    if kind != "trafo3w":
        return Branches.two_ended(points, in_service, blocks[:, 0])._replace(hangs=hangs)
    stars = work._ppc["bus"][inner_rows(work, kind)]
    shunt = (stars[:, GS] + 1j * stars[:, BS]) / work.sn_mva
    windings = np.arange(points.size).reshape(-1, 3)
    return Branches(points, in_service, blocks.reshape(-1, 2, 2), windings, shunt, hangs)


def inner_rows(work: Net, kind: str) -> np.ndarray:
    """Where pandapower's own bus matrix has the star points, or the sources of extended wards."""
    lookups = work._pd2ppc_lookups
    return lookups["bus"][lookups["aux"].get(kind, [])]


def _has_impedance(work: Net) -> np.ndarray:
    return (work.switch["et"] == "b").to_numpy(bool) & (numbers(work.switch, "z_ohm") > 0)


def _switch_impedances(work: Net) -> Branches:
    switches = work.switch[_has_impedance(work)]
    points = switches[["bus", "element"]].to_numpy(int)
    direction = work._options["switch_rx_ratio"] + 1j
    ohms = numbers(switches, "z_ohm") * direction / abs(direction)
    series = numbers(work.bus, "vn_kv")[points[:, 0]] ** 2 / work.sn_mva / ohms
    blocks = series[:, None, None] * np.array([[1, -1], [-1, 1]])
    return Branches.two_ended(points, switches["closed"].to_numpy(bool), blocks)


def read_ends(net: Net, work: Net) -> pd.DataFrame:
    parts = []
    for kind, sides in METERED.items():
        row, terminal = np.divmod(np.arange(len(work[kind]) * len(sides)), len(sides))
        rating = np.column_stack([_rating_ka(work[kind], kind, side) for side in sides]).ravel()
        columns = {
            "side": np.array(sides, object)[terminal],
            "branch": first_branch(work, kind) + row,
            "terminal": terminal,
            "rating_ka": np.where((rating > 0) & (rating < np.inf), rating, np.nan),
        }
        parts.append(labels(net, kind, row) | columns)
    return table_of(ENDS, *parts)


def _rating_ka(table: pd.DataFrame, kind: str, side: str) -> np.ndarray:
    """The current at which pandapower's `loading_percent` is 100."""
    factor = numbers(table, "df", 1) * numbers(table, "parallel", 1)
    if kind == "line":
        return numbers(table, "max_i_ka") * factor
    mva = numbers(table, "sn_mva") * factor if kind == "trafo" else numbers(table, f"sn_{side}_mva")
    return mva / (np.sqrt(3) * numbers(table, f"vn_{side}_kv"))


def read_switches(net: Net, work: Net, branches: Branches) -> pd.DataFrame:
    """A switch that is at no end of its branch leads nowhere."""
    code, (bus, element) = work.switch["et"], work.switch[["bus", "element"]].to_numpy(int).T
    branch, terminal = np.full((2, len(code)), NONE)
    for letter, kind in SWITCHED.items():
        if kind != "bus":
            chosen = np.flatnonzero(code == letter)
            carrier = first_branch(work, kind) + element[chosen]
            found, side = np.nonzero(branches.points[carrier] == bus[chosen, None])
            branch[chosen[found]], terminal[chosen[found]] = carrier[found], side
    has_impedance = _has_impedance(work)
    branch[has_impedance] = first_branch(work, "switch") + np.arange(has_impedance.sum())
    columns = {
        "point": bus,
        "closed": work.switch["closed"].to_numpy(bool),
        "other": np.where(code == "b", element, NONE),
        "branch": branch,
        "terminal": terminal,
    }
    return table_of(SWITCHES, labels(net, "switch") | columns)
