"""Switching in a made-up day: choosing what moves, and moving it in pandapower."""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.networks.pandapower.library import Net, quietly
from jdse.io.networks.pandapower.tables import numbers

KINDS = ("tap", "trip", "shunt", "coupler")
_COLUMNS = {"status": "in_service", "tap": "tap_pos", "step": "step"}


class Change(NamedTuple):
    """A row of a table of positions, which holds from `frame` on."""

    frame: int
    measurement_type: str
    element_type: str
    element: int
    value: float


def apply(net: Net, change: Change) -> None:
    _, quantity, kind, element, value = change
    column = "closed" if (quantity, kind) == ("status", "switch") else _COLUMNS.get(quantity)
    if kind not in net or column not in net[kind] or element not in net[kind].index:
        raise InputError(f"the network has no {quantity} of {kind} {element} to change")
    net[kind].loc[element, column] = bool(value) if quantity == "status" else value


def planned(
    net: Net, wanted: Sequence[str | Change], frames: int, rng: np.random.Generator
) -> list[Change]:
    """In order of time. Those given by kind are spread over the day, and cut off no bus."""
    changes = [change for change in wanted if isinstance(change, Change)]
    if late := [change for change in changes if not 0 <= change.frame < frames]:
        raise InputError(f"there is no frame {late[0].frame} to switch in")
    kinds = [kind for kind in wanted if not isinstance(kind, Change)]
    work = copy.deepcopy(net) if kinds else net
    for number, kind in enumerate(kinds, 1):
        if kind not in KINDS:
            raise InputError(f"unknown switching '{kind}'; give {', '.join(KINDS)} or a Change")
        moved = {change[2:4] for change in changes}
        with quietly():
            move = next((m for m in _moves(work, kind, rng) if m[1:3] not in moved), None)
        if move is None:
            raise InputError(f"the network has nothing left for a '{kind}' to move")
        changes.append(Change(number * frames // (len(kinds) + 1), *move))
        apply(work, changes[-1])
    return sorted(changes, key=lambda change: change.frame)


def _moves(net: Net, kind: str, rng: np.random.Generator) -> Iterator[tuple[str, str, int, float]]:
    """The moves of a kind that keep every bus supplied, in random order."""
    from pandapower.topology import unsupplied_buses

    name = {"tap": "trafo", "trip": "line", "shunt": "shunt", "coupler": "switch"}[kind]
    table, dead = net[name], unsupplied_buses(net)
    for element in map(int, rng.permutation(table.index[_can_move(net, kind, table)])):
        row = table.loc[element]
        if kind == "tap":
            yield (
                "tap",
                name,
                element,
                row["tap_pos"] + (-1 if row["tap_pos"] >= row["tap_max"] else 1),
            )
        elif kind == "shunt":
            yield "step", name, element, row["step"] - 1
        elif kind == "coupler" and not row["closed"]:
            yield "status", name, element, 1
        else:
            apply(net, Change(0, "status", name, element, 0))
            is_harmless = unsupplied_buses(net) == dead
            apply(net, Change(0, "status", name, element, 1))
            if is_harmless:
                yield "status", name, element, 0


def _can_move(net: Net, kind: str, table: pd.DataFrame) -> np.ndarray:
    if kind == "coupler":
        return (table["et"] == "b").to_numpy()
    in_service = table["in_service"].to_numpy(bool)
    if kind == "tap":
        has_steps = numbers(table, "tap_step_percent", 0) != 0
        return in_service & has_steps & np.isfinite(numbers(table, "tap_pos"))
    if kind == "shunt":
        return in_service & (numbers(table, "step", 0) >= 1)
    opened = net.switch.loc[(net.switch["et"] == "l") & ~net.switch["closed"], "element"]
    return in_service & ~table.index.isin(opened)


def positions_table(changes: Sequence[Change], times: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(changes, columns=Change._fields)
    table.insert(0, "time", times[table.pop("frame").to_numpy(int)])
    return table
