"""The lines, transformers and switches of a pandapower network, as its power flow models them.

The two-ports are pandapower's own. A tap moves them by a formula, or where the impedance depends on
the tap, through a table. A second tap changer, `tap2`, stays as it was saved.
"""

import copy
import inspect
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.switchgear.equipment import ENDS, NONE, STRIDES, SWITCHES, TAPS, Branches, table_of
from jdse.io.networks.pandapower.library import (
    BUS_COLUMNS,
    SIDES,
    SWITCHED,
    Net,
    flags,
    labels,
    numbers,
    stated_range,
)

_KINDS = (*SIDES, "impedance", "xward")
_METERED = SIDES | {"impedance": ("from", "to")}

# How far from its saved tap a transformer's curves are followed.
_MOST_STEPS = 64


def _first_branch(work: Net, kind: str) -> int:
    """Branches follow the order of `_KINDS`, and then come the switches that have an impedance."""
    return sum(len(work[before]) for before in _KINDS[: (*_KINDS, "switch").index(kind)])


def _two_ports(work: Net, kind: str, ppc_branch: np.ndarray) -> np.ndarray:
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
    return Branches.joined([*(_of_kind(work, kind) for kind in _KINDS), _switch_impedances(work)])


def _of_kind(work: Net, kind: str) -> Branches:
    from pandapower.pypower.idx_bus import BS, GS

    table, blocks = work[kind], _two_ports(work, kind, work._ppc["branch"])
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
    for kind, sides in _METERED.items():
        row, terminal = np.divmod(np.arange(len(work[kind]) * len(sides)), len(sides))
        rating = np.column_stack([_rating_ka(work[kind], kind, side) for side in sides]).ravel()
        columns = {
            "side": np.array(sides, object)[terminal],
            "branch": _first_branch(work, kind) + row,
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
            carrier = _first_branch(work, kind) + element[chosen]
            found, side = np.nonzero(branches.points[carrier] == bus[chosen, None])
            branch[chosen[found]], terminal[chosen[found]] = carrier[found], side
    has_impedance = _has_impedance(work)
    branch[has_impedance] = _first_branch(work, "switch") + np.arange(has_impedance.sum())
    columns = {
        "point": bus,
        "closed": work.switch["closed"].to_numpy(bool),
        "other": np.where(code == "b", element, NONE),
        "branch": branch,
        "terminal": terminal,
    }
    return table_of(SWITCHES, labels(net, "switch") | columns)


# Tap changers


def read_taps(net: Net, work: Net, branches: Branches) -> tuple[pd.DataFrame, Branches]:
    """The taps, and `branches` with the two-ports of every tabulated tap."""
    parts = []
    for kind in ("trafo", "trafo3w"):
        table = work[kind]
        part = {
            "branch": _first_branch(work, kind) + np.arange(len(table)),
            "saved": numbers(table, "tap_pos"),
            "lowest": numbers(table, "tap_min"),
            "highest": numbers(table, "tap_max"),
        }
        taps = table_of(TAPS, labels(net, kind) | part | _formula(table, kind))
        # pandapower takes a tap changer without a position to be at its neutral one.
        moves = taps[["step", "angle", "chord"]].any(axis=1)
        taps["saved"] = taps["saved"].fillna(taps["neutral"].where(moves))
        by_curve = flags(table, "tap_dependent_impedance") & ("tap_dependency_table" not in table)
        tabulated = (flags(table, "tap_dependency_table") | by_curve) & np.isfinite(taps["saved"])
        if tabulated.any():
            branches = _tabulate(work, kind, taps, np.flatnonzero(tabulated), branches)
        parts.append(dict(taps[np.isfinite(taps["saved"])].items()))
    return table_of(TAPS, *parts), branches


def _formula(table: pd.DataFrame, kind: str) -> dict[str, Any]:
    side = pd.Index(SIDES[kind]).get_indexer(table["tap_side"].astype(object))
    neutral, degrees = numbers(table, "tap_neutral"), numbers(table, "tap_step_degree")
    size, angle = numbers(table, "tap_step_percent", 0) / 100, np.radians(np.nan_to_num(degrees))
    if "tap_changer_type" in table:
        ideal = table["tap_changer_type"].isin(["Ideal"]).to_numpy()
        adds = table["tap_changer_type"].isin(["Ratio", "Symmetrical"]).to_numpy()
    else:
        ideal = flags(table, "tap_phase_shifter")
        adds = ~ideal & ("tap_phase_shifter" in table)
    at_star = flags(table, "tap_at_star_point") & (kind == "trafo3w")
    # At a star point, pandapower ignores a tap changer that has no `tap_step_degree`.
    works = (side >= 0) & np.isfinite(neutral) & ~(at_star & np.isnan(degrees))
    side = np.maximum(side, 0)
    return {
        "winding": side if kind == "trafo3w" else 0,
        "end": at_star if kind == "trafo3w" else side,
        "neutral": np.nan_to_num(neutral),
        "step": np.where(works & adds, size * np.exp(1j * angle), 0),
        "angle": np.where(works & ideal, angle, 0),
        "chord": np.where(works & ideal & (angle == 0), size, 0),
        "exponent": np.where(at_star, -1, 1),
    }


def _tabulate(
    work: Net, kind: str, taps: pd.DataFrame, rows: np.ndarray, branches: Branches
) -> Branches:
    """Has pandapower work out these transformers at each of their taps, and points `taps` there."""
    from pandapower import build_branch

    saved = taps["saved"].to_numpy()[rows]
    low, high = np.full((2, len(rows)), np.nan)
    if "tap_dependency_table" in work[kind]:
        numbered = work[kind]["id_characteristic_table"].iloc[rows]
        low, high = stated_range(work.trafo_characteristic_table, numbered, saved)
    below = np.fmin(saved - np.fmax(low, taps["lowest"].to_numpy()[rows]), _MOST_STEPS)
    above = np.fmin(np.fmin(high, taps["highest"].to_numpy()[rows]) - saved, _MOST_STEPS)
    below, above = (np.maximum(steps, 0).astype(int) for steps in (below, above))

    trial, ppc = copy.copy(work), work._ppc | {"branch": work._ppc["branch"].copy()}
    trial[kind] = work[kind].assign(tap_pos=numbers(work[kind], "tap_pos"))
    found = []
    for step in range((below + above).max() + 1):
        trial[kind].loc[rows, "tap_pos"] = saved + np.minimum(step - below, above)
        getattr(build_branch, f"_calc_{kind}_parameter")(trial, ppc)
        found.append(_two_ports(work, kind, ppc["branch"])[rows])
    blocks = np.stack(found, axis=1)
    _, steps, width = blocks.shape[:3]
    first = len(branches.two_ports) + width * (steps * np.arange(len(rows)) + below)
    windings = branches.windings.copy()
    windings[taps["branch"].to_numpy()[rows], :width] = first[:, None] + np.arange(width)
    taps.loc[rows, ["step", "angle", "chord"]] = 0
    taps.loc[rows, STRIDES[:width]] = width
    taps.loc[rows, ["lowest", "highest"]] = np.column_stack([saved - below, saved + above])
    all_blocks = np.concatenate([branches.two_ports, blocks.reshape(-1, 2, 2)])
    return branches._replace(two_ports=all_blocks, windings=windings)
