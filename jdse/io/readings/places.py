"""Finding the place that a reading or a position names, by an element's identifier or name."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed, unknown
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES
from jdse.io.tables.cells import is_empty, keyword, quoted, text_of, whole_number

Identifier: TypeAlias = int | str

_SYNONYMS = {"node": "bus", "transformer": "trafo", "transformer3w": "trafo3w"} | {
    "generator": "gen",
    "breaker": "switch",
}


class Elements:
    """The elements of a table with the columns `element_type`, `element` and `name`.

    `aliases` are further identifiers, as in `Equipment.aliases`.
    """

    def __init__(self, table: pd.DataFrame, aliases: dict[tuple[str, str], Identifier]) -> None:
        self._rows: dict[str, dict[Identifier, list[int]]] = defaultdict(lambda: defaultdict(list))
        self._texts: dict[tuple[str, str], Identifier] = {}
        self._named: dict[tuple[str, str], dict[Identifier, str]] = defaultdict(dict)
        described = (table[column].tolist() for column in ("element_type", "element", "name"))
        for row, (kind, element, name) in enumerate(zip(*described, strict=True)):
            self._rows[kind][element].append(row)
            self._texts[kind, text_of(element)] = element
            if name := text_of(name):
                self._named[kind, name.casefold()][element] = name
        for (kind, alias), element in aliases.items():
            # An element's number wins over another's name, but no other alias does.
            is_free = alias.isdecimal() or (kind, alias.casefold()) not in self._named
            if element in self._rows.get(kind, ()) and is_free:
                self._texts.setdefault((kind, alias), element)
        self._kinds = {keyword(kind): kind for kind in self._rows}

    def kind(self, element_type: str) -> str:
        """As the network spells it."""
        word = keyword(element_type)
        kind = self._kinds.get(word) or self._kinds.get(_SYNONYMS.get(word, ""))
        if kind is None:
            raise unknown("element_type", quoted(element_type)[1:-1], self._rows)
        return kind

    def find(self, element_type: str, element: str, decimal: str | None) -> list[int]:
        """The element's rows."""
        kind = self.kind(element_type)
        found = self.matching(kind, element, decimal)
        if len(found) > 1:
            raise InputError(f"{kind} {listed(found)} share the name {quoted(element)}; give one")
        if not found:
            raise self._absent(kind, element, decimal)
        return self._rows[kind][found[0]]

    def matching(self, kind: str, text: str, decimal: str | None) -> list[Identifier]:
        if (kind, text) in self._texts:
            return [self._texts[kind, text]]
        number = whole_number(text, decimal)
        if (kind, str(number)) in self._texts and number is not None:
            return [self._texts[kind, str(number)]]
        # Among numbers, a number is never taken for a name: many networks name bus 0 "1".
        return [] if number is not None and self._is_numbered(kind) else self._called(kind, text)

    def _is_numbered(self, kind: str) -> bool:
        return not isinstance(next(iter(self._rows[kind])), str)

    def _called(self, kind: str, name: str) -> list[Identifier]:
        alike = self._named.get((kind, name.casefold()), {})
        return [element for element in alike if alike[element] == name] or list(alike)

    def _absent(self, kind: str, element: str, decimal: str | None) -> InputError:
        if is_empty(element):
            return InputError(f"the element is empty; give the number or name of the {kind}")
        known, number = list(self._rows[kind]), whole_number(element, decimal)
        choice = f"an identifier such as {quoted(known[0])}"
        if self._is_numbered(kind):
            numbers = [each for each in known if isinstance(each, int)]
            choice = f"a number from {min(numbers)} to {max(numbers)}"
        named = self._called(kind, element)
        hint = f"; the one with that name is {kind} {named[0]}" if named else ""
        return InputError(
            f"the network has no {kind} {quoted(element) if number is None else number}; "
            f"give a name, or {choice} that it has{hint}"
        )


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


class PlaceFinder:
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
