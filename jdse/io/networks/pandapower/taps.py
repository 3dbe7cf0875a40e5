"""The tap changers of a pandapower network. A second changer, `tap2`, stays as it was saved."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.switchgear.equipment import STRIDES, TAPS, Branches, table_of
from jdse.io.networks.pandapower.branches import first_branch, two_ports
from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import SIDES, flags, labels, numbers, stated_range

# How far from its saved tap a transformer's curves are followed.
MOST_STEPS = 64


def read_taps(net: Net, work: Net, branches: Branches) -> tuple[pd.DataFrame, Branches]:
    """The taps, and `branches` with the two-ports of every tabulated tap."""
    parts = []
    for kind in ("trafo", "trafo3w"):
        table = work[kind]
        part = {
            "branch": first_branch(work, kind) + np.arange(len(table)),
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
    below = np.fmin(saved - np.fmax(low, taps["lowest"].to_numpy()[rows]), MOST_STEPS)
    above = np.fmin(np.fmin(high, taps["highest"].to_numpy()[rows]) - saved, MOST_STEPS)
    below, above = (np.maximum(steps, 0).astype(int) for steps in (below, above))

    trial, ppc = copy.copy(work), work._ppc | {"branch": work._ppc["branch"].copy()}
    trial[kind] = work[kind].assign(tap_pos=numbers(work[kind], "tap_pos"))
    found = []
    for step in range((below + above).max() + 1):
        trial[kind].loc[rows, "tap_pos"] = saved + np.minimum(step - below, above)
        getattr(build_branch, f"_calc_{kind}_parameter")(trial, ppc)
        found.append(two_ports(work, kind, ppc["branch"])[rows])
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
