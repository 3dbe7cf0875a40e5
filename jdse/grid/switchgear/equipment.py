"""A whole network as it was saved, in per unit, and the list of its positions.

Every reader of networks makes an `Equipment`. A point is a bus, or after the buses, the source
inside an equivalent. A branch has three terminals, of which a line or a two-winding transformer
uses the first two. A position is a status, a tap or a shunt's step.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int

DEAD = -1
"""The node of a bus or branch end that is out of service, or cut off from every slack."""

NONE = -1
"""Stands for an index where there is nothing to refer to."""

_LABEL = {"element_type": "", "element": 0, "name": ""}
# The columns of each table, with the value that a reader need not give.
BUSES = {
    "name": "", "base_kv": np.nan, "min_vm_pu": np.nan, "max_vm_pu": np.nan, "x": np.nan,
    "y": np.nan,
}  # fmt: skip
ENDS = {
    "element_type": "", "element": 0, "side": "", "name": "", "branch": 0, "terminal": 0,
    "rating_ka": np.nan, "rating_mva": np.nan,
}  # fmt: skip
APPLIANCES = _LABEL | {
    "point": 0, "in_service": True, "sign": 1, "has_power": True, "role": 0, "power": 0j,
    "admittance": 0j,
}  # fmt: skip
SWITCHES = _LABEL | {"point": 0, "closed": True, "other": NONE, "branch": NONE, "terminal": NONE}
_RANGE = {"saved": 0.0, "lowest": np.nan, "highest": np.nan}
STRIDES = ["stride_0", "stride_1", "stride_2"]
TAPS = _LABEL | _RANGE | dict.fromkeys(STRIDES, 0) | {
    "branch": 0, "winding": 0, "end": 0, "neutral": 0.0, "step": 0j, "angle": 0.0, "chord": 0.0,
    "exponent": 1,
}  # fmt: skip
STEPS = _RANGE | {"appliance": 0, "per_step": 0j, "entry": NONE}

SWITCHED_APPLIANCES = ("shunt", "load", "sgen", "gen")
WHOLE = 3
"""In place of a terminal, for a position that takes a whole branch out of service."""

_LABELS = {"measurement_type": "status"} | _LABEL | _RANGE | {"branch_type": "", "note": ""}
_TARGETS = dict.fromkeys(("at_branch", "terminal", "switch", "appliance", "tap", "step"), NONE)


class Role(IntEnum):
    """What a power flow holds fixed at a node."""

    LOAD = 0  # P and Q
    GENERATOR = 1  # P and |V|
    SLACK = 2  # |V| and angle


def table_of(columns: dict[str, Any], *parts: dict[str, Any]) -> pd.DataFrame:
    """The rows of `parts`, one after the other. Each part has at least one array."""
    frames = [pd.DataFrame(columns | part) for part in parts]
    types = {key: object if isinstance(v, str) else type(v) for key, v in columns.items()}
    types.pop("element", None)  # Numbers or text, as the file has them.
    filled = [frame for frame in frames if len(frame)] or [pd.DataFrame([columns])[:0]]
    return pd.concat(filled, ignore_index=True).astype(types)


class Points(NamedTuple):
    """`voltage` is NaN where unknown. `role` holds whichever appliances are in service."""

    voltage: Complex[np.ndarray, " points"]
    role: Int[np.ndarray, " points"]
    in_service: Bool[np.ndarray, " points"]


class Branches(NamedTuple):
    """Lines, transformers and whatever else joins points through an impedance.

    A three-winding transformer is three two-ports, each from a terminal to the star point. Any
    other branch is the first two-port alone.

    Attributes:
        two_ports: Each gives the currents into its ends from the voltages there.
        windings: Which of `two_ports` a branch has at its saved taps. Those of its other tabulated
            taps lie around them.
        star_shunt: The admittance from the star point to earth.
        hangs: Whether a branch stays charged when a bus at one of its ends is out of service.
    """

    points: Int[np.ndarray, "branches 3"]
    in_service: Bool[np.ndarray, " branches"]
    two_ports: Complex[np.ndarray, "two_ports 2 2"]
    windings: Int[np.ndarray, "branches 3"]
    star_shunt: Complex[np.ndarray, " branches"]
    hangs: Bool[np.ndarray, " branches"]

    @classmethod
    def two_ended(
        cls, points: np.ndarray, in_service: np.ndarray, two_ports: np.ndarray
    ) -> "Branches":
        count = len(points)
        windings = np.full((count, 3), NONE)
        windings[:, 0] = np.arange(count)
        points = np.column_stack([points, np.full(count, NONE)])
        nothing = np.zeros(count, complex)
        return cls(points, in_service, two_ports, windings, nothing, np.zeros(count, bool))

    @classmethod
    def joined(cls, parts: list["Branches"]) -> "Branches":
        firsts = np.cumsum([0, *(len(part.two_ports) for part in parts[:-1])])
        moved = [
            part._replace(windings=np.where(part.windings == NONE, NONE, part.windings + first))
            for part, first in zip(parts, firsts, strict=True)
        ]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))


@dataclass(frozen=True, eq=False)
class Equipment:
    """The tables have the columns that the constants above list.

    Attributes:
        ends: The terminals that can be metered.
        appliances: What stands at one bus. `power` is what it injects when in service, and `role`
            what it makes of its node.
        switches: Each leads from its `point` to an `other` point, or to a branch's `terminal`. One
            that has an impedance has an `other` point, and is a `branch` itself.
        taps: A step of a tabulated tap changer moves each winding by its stride in `two_ports`.
            Any other multiplies the turns at one `end` of one `winding`: see `branches.turns`.
        steps: A shunt's admittance is `per_step` times its step, unless its saved step has an
            `entry` in `step_admittances`, around which the other steps lie.
        locked: Why a position cannot move, by its measurement type, element type and element.
        aliases: The element that another label stands for, by element type and that label.
        busbars: The buses whose appliances stand in bays, at buses of their own. The P and Q of a
            node's busbars are those of the whole node.
        lists_loads: False for a bare topology, which says nothing of where power is drawn.
        solved: Whether the voltages are those of a power flow.
        open_branches_hang: Whether a branch with an open switch stays charged from its other end.
    """

    name: str
    base_mva: float
    buses: pd.DataFrame
    points: Points
    branches: Branches
    ends: pd.DataFrame
    appliances: pd.DataFrame
    switches: pd.DataFrame = field(default_factory=lambda: table_of(SWITCHES))
    taps: pd.DataFrame = field(default_factory=lambda: table_of(TAPS))
    steps: pd.DataFrame = field(default_factory=lambda: table_of(STEPS))
    step_admittances: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    locked: dict[tuple[str, str, Any], str] = field(default_factory=dict)
    aliases: dict[tuple[str, str], Any] = field(default_factory=dict)
    busbars: Int[np.ndarray, " busbars"] = field(default_factory=lambda: np.zeros(0, int))
    lists_loads: bool = True
    solved: bool = True
    open_branches_hang: bool = True


# The positions, and what each of them acts on


class Targets(NamedTuple):
    """For each position, the row that it acts on in each of the equipment's tables, or `NONE`."""

    branch: Int[np.ndarray, " positions"]
    terminal: Int[np.ndarray, " positions"]
    switch: Int[np.ndarray, " positions"]
    appliance: Int[np.ndarray, " positions"]
    tap: Int[np.ndarray, " positions"]
    step: Int[np.ndarray, " positions"]


def list_positions(equipment: Equipment) -> tuple[pd.DataFrame, Targets]:
    """`Switchgear.table`, and what its rows act on."""
    switches, taps, steps = equipment.switches, equipment.taps, equipment.steps
    branches = equipment.ends.drop_duplicates("branch")
    appliances = equipment.appliances
    switched = appliances[appliances["element_type"].isin(SWITCHED_APPLIANCES)]
    status = {"lowest": 0.0, "highest": 1.0}
    table = table_of(
        _LABELS | _TARGETS,
        _columns(switches, *_LABEL) | status | {
            "saved": switches["closed"].to_numpy(),
            "at_branch": switches["branch"].to_numpy(),
            "terminal": np.where(switches["other"] == NONE, switches["terminal"], WHOLE),
            "switch": switches.index,
        },
        _columns(branches, *_LABEL) | status | {
            "saved": equipment.branches.in_service[branches["branch"]],
            "at_branch": branches["branch"].to_numpy(),
            "terminal": WHOLE,
        },
        _columns(switched, *_LABEL) | status | {
            "saved": switched["in_service"].to_numpy(), "appliance": switched.index,
        },
        _columns(taps, *_LABEL, *_RANGE) | {
            "measurement_type": "tap", "at_branch": taps["branch"].to_numpy(), "tap": taps.index,
        },
        _columns(appliances.loc[steps["appliance"]], *_LABEL) | _columns(steps, *_RANGE) | {
            "measurement_type": "step",
            "appliance": steps["appliance"].to_numpy(),
            "step": steps.index,
        },
    )  # fmt: skip
    targets = Targets(*(table[column].to_numpy() for column in _TARGETS))
    table = table[list(_LABELS)].copy()

    carrier = pd.Index(branches["branch"]).get_indexer(targets.branch)
    carrier[targets.switch == NONE] = NONE
    table["branch_type"] = np.append(branches["element_type"].to_numpy(), "")[carrier]
    table.insert(8, "branch", np.append(branches["element"].to_numpy(object), "")[carrier])

    # A saved position is taken to be possible, whatever limits the network states.
    table["lowest"] = np.minimum(table["lowest"], table["saved"])
    table["highest"] = np.maximum(table["highest"], table["saved"])
    if equipment.locked:
        keys = zip(table["measurement_type"], table["element_type"], table["element"], strict=True)
        table["note"] = [equipment.locked.get(key, "") for key in keys]
        for limit in ("lowest", "highest"):
            table[limit] = table[limit].where(table["note"] == "", table["saved"])
    return table, targets


def _columns(table: pd.DataFrame, *names: str) -> dict[str, np.ndarray]:
    return {name: table[name].to_numpy() for name in names}


def statuses(
    saved: pd.Series, target: Int[np.ndarray, " positions"], positions: np.ndarray
) -> Bool[np.ndarray, " elements"]:
    """The `saved` statuses of a table's rows, with those that have a position at that position."""
    status = saved.to_numpy(bool, copy=True)
    status[target[target != NONE]] = positions[target != NONE] != 0
    return status


def shunt_admittance(
    equipment: Equipment, step: Int[np.ndarray, " k"], value: Float[np.ndarray, " k"]
) -> Complex[np.ndarray, " k"]:
    """That of the shunts in rows `step` of `Equipment.steps`, each at its `value`."""
    steps = equipment.steps
    admittance = steps["per_step"].to_numpy()[step] * value
    entry = steps["entry"].to_numpy()[step]
    moved = steps_between(steps["saved"].to_numpy()[step], value)
    admittance[entry != NONE] = equipment.step_admittances[(entry + moved)[entry != NONE]]
    return admittance


def steps_between(saved: np.ndarray, value: np.ndarray) -> Int[np.ndarray, " k"]:
    """From a saved position that lies between two steps, the part of one counts as a whole."""
    return (np.sign(value - saved) * np.ceil(np.abs(value - saved))).astype(int)
