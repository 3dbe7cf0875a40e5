"""Finding the place that a reading or a position names."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES
from jdse.io.readings.meters.elements import Elements, Identifier
from jdse.io.tables.cells import is_empty, keyword, quoted


class Place(NamedTuple):
    """`row` is as in `Recording.meters`, and `order` sorts the places of a grid."""

    element_type: str
    element: Identifier
    side: str
    bus: Identifier
    row: int
    order: int
    base_kv: float

    def __str__(self) -> str:
        return f"{self.element_type} {self.element}"


class Places:
    """Every place in a grid where a meter can be, and everything that has a position."""

    def __init__(self, grid: Grid) -> None:
        buses = grid.buses.assign(element_type="bus", element=grid.buses.index)
        appliances = grid.appliances.assign(row=np.arange(len(grid.appliances)))
        tables = [
            buses.assign(bus=buses.index, row=np.arange(len(buses))),
            grid.ends.assign(row=np.arange(len(grid.ends))),
            appliances[appliances["element_type"].isin(APPLIANCE_TYPES)],
            grid.switches.assign(element_type="switch", row=np.arange(len(grid.switches))),
        ]
        wanted = ["element_type", "element", "side", "bus", "row", "name"]
        table = pd.concat(
            [part.reindex(columns=wanted, fill_value="").astype(object) for part in tables]
        )
        table["order"] = np.arange(len(table))
        table["base_kv"] = grid.buses["base_kv"].reindex(table["bus"].tolist()).to_numpy()
        self._places = list(map(Place, *(table[column].tolist() for column in Place._fields)))
        self._aliases = grid.switchgear.equipment.aliases
        self._elements, self._switchgear = Elements(table, self._aliases), grid.switchgear.table

    def find(self, element_type: str, element: str, side: str, decimal: str | None) -> Place:
        ends = [self._places[row] for row in self._elements.find(element_type, element, decimal)]
        if not ends[0].side and is_empty(side):
            return ends[0]
        word = keyword(side).removesuffix("bus").removesuffix("side")
        for end in ends:
            if word and end.side == word:
                return end
        buses = self._elements.matching("bus", side, decimal)
        found = [end for end in ends if end.bus in buses]
        if len(found) == 1:
            return found[0]
        if not ends[0].side:
            raise InputError(f"{ends[0]} has no side {quoted(side)}; leave the side empty")
        problem = "needs a side" if is_empty(side) else f"has no side {quoted(side)}"
        choices = " or ".join(f"{end.side} (bus {end.bus})" for end in ends)
        raise InputError(f"{ends[0]} {problem}; give {choices}")

    def find_position(
        self, quantity: str, element_type: str, element: str, decimal: str | None
    ) -> Place:
        elements, described = self._movable
        rows = elements.find(element_type, element, decimal)
        has = {described[row][0]: row for row in rows}
        _, kind, identifier = described[rows[0]]
        if quantity not in has:
            raise InputError(f"{kind} {identifier} has no {quantity}, only {' and '.join(has)}")
        return Place(kind, identifier, "", "", has[quantity], len(self._places) + rows[0], np.nan)

    @cached_property
    def _movable(self) -> tuple[Elements, list[list[str]]]:
        described = self._switchgear[["measurement_type", "element_type", "element"]]
        return Elements(self._switchgear, self._aliases), described.to_numpy().tolist()
