"""Which tables a pandapower network has, how they refer to buses, and their columns."""

from typing import Any

import numpy as np
import pandas as pd

from jdse.io.networks.pandapower.library import Net

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
INJECTORS = (
    "load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "asymmetric_load",
    "asymmetric_sgen",
)  # fmt: skip
BUS_COLUMNS = {
    **{kind: [f"{side}_bus" for side in sides] for kind, sides in SIDES.items()},
    **{kind: ["from_bus", "to_bus"] for kind in ("impedance", "dcline")},
    **{kind: ["bus"] for kind in (*INJECTORS, "shunt", "switch")},
}
# Their admittance follows their controls, or they belong to a DC grid.
UNMODELLED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip


def numbers(table: pd.DataFrame, column: str, missing: float = np.nan) -> np.ndarray:
    """A column as floats, with `missing` for what is absent or no number."""
    if column not in table:
        return np.full(len(table), float(missing))
    return pd.to_numeric(table[column], errors="coerce").astype(float).fillna(missing).to_numpy()


def flags(table: pd.DataFrame, column: str) -> np.ndarray:
    return numbers(table, column, 0) != 0


def labels(net: Net, kind: str, rows: np.ndarray | slice = slice(None)) -> dict[str, Any]:
    """The user's numbers and names for `rows` of a working copy's table."""
    table = net[kind].sort_index()
    names = table["name"].astype(object) if "name" in table else pd.Series("", table.index)
    names = np.array(list(map(str, names.where(names.notna(), ""))), object)
    return {"element_type": kind, "element": table.index.to_numpy(int)[rows], "name": names[rows]}


def stated_range(table: pd.DataFrame, ids: pd.Series, saved: np.ndarray) -> np.ndarray:
    """For each of `ids`, the ends of the unbroken run of steps that it has around `saved`."""
    stated = set(zip(table["id_characteristic"], table["step"], strict=True))
    ends = np.array([saved, saved])
    for column, number in enumerate(ids):
        for row, way in enumerate((-1, 1)):
            while (number, ends[row, column] + way) in stated and abs(ends[row, column]) < 1e15:
                ends[row, column] += way
    return ends
