"""Finding the bus or branch end that a reading names."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from jdse.errors import InputError, listed, unknown
from jdse.grid.network import DEAD, Grid
from jdse.io.tables.cells import is_empty, keyword, quoted, text_of, whole_number

_SYNONYMS = {"node": "bus", "transformer": "trafo", "transformer3w": "trafo3w"}


class Place(NamedTuple):
    element_type: str
    element: int
    side: str
    bus: int
    node: int
    port: int
    base_kv: float

    def __str__(self) -> str:
        return f"{self.element_type} {self.element}"


class Places:
    """Every place in a grid where a meter can be."""

    def __init__(self, grid: Grid) -> None:
        self._elements: dict[str, dict[int, list[Place]]] = defaultdict(lambda: defaultdict(list))
        self._named: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
        self._active_buses: dict[int, set[int]] = defaultdict(set)
        buses = grid.buses[["node", "name", "base_kv", "passive"]]
        for bus, node, name, base_kv, passive in buses.itertuples():
            self._add(Place("bus", bus, "", bus, node, node, base_kv), name)
            if not passive:
                self._active_buses[node].add(bus)
        ends = grid.ends[["element_type", "element", "side", "bus", "node", "base_kv", "name"]]
        for row, (kind, element, side, bus, node, base_kv, name) in enumerate(ends.to_numpy()):
            port = DEAD if node == DEAD else grid.nodes + row
            self._add(Place(kind, element, side, bus, node, port, base_kv), name)

    def _add(self, place: Place, name: object) -> None:
        self._elements[place.element_type][place.element].append(place)
        self._named[place.element_type, text_of(name).casefold()][place.element] = text_of(name)

    def find(self, element_type: str, element: str, side: str, decimal: str | None) -> Place:
        kind = _SYNONYMS.get(keyword(element_type), keyword(element_type))
        if kind not in self._elements:
            raise unknown("element_type", quoted(element_type)[1:-1], self._elements)
        ends = self._elements[kind][self._number(kind, element, decimal)]
        if kind == "bus" and is_empty(side):
            return ends[0]
        return self._end(ends, side, decimal)

    def shares_injection(self, place: Place) -> bool:
        """Whether closed switches join the bus to another that draws or feeds power."""
        return bool(self._active_buses[place.node] - {place.bus})

    def _number(self, kind: str, element: str, decimal: str | None) -> int:
        number = whole_number(element, decimal)
        if number is not None and number in self._elements[kind]:
            return number
        named = self._called(kind, element)
        if len(named) > 1:
            raise InputError(f"{kind} {listed(named)} share the name {quoted(element)}; give one")
        # A number is never taken for a name: many networks name bus 0 "1", and so on.
        if named and number is None:
            return named[0]
        if is_empty(element):
            raise InputError(f"the element is empty; give the number or name of the {kind}")
        numbers = self._elements[kind]
        hint = f"; the one with that name is {kind} {named[0]}" if named else ""
        raise InputError(
            f"the network has no {kind} {quoted(element) if number is None else number}; "
            f"give a name, or a number from {min(numbers)} to {max(numbers)} that it has{hint}"
        )

    def _called(self, kind: str, name: str) -> list[int]:
        alike = self._named.get((kind, name.casefold()), {}) if name else {}
        return [number for number in alike if alike[number] == name] or list(alike)

    def _end(self, ends: Sequence[Place], side: str, decimal: str | None) -> Place:
        word = keyword(side).removesuffix("bus").removesuffix("side")
        for end in ends:
            if word and end.side == word:
                return end
        number = whole_number(side, decimal)
        buses = self._called("bus", side) if number is None else [number]
        found = [end for end in ends if end.bus in buses]
        if len(found) == 1:
            return found[0]
        if ends[0].element_type == "bus":
            raise InputError(f"{ends[0]} has no side {quoted(side)}; leave the side empty")
        problem = "needs a side" if is_empty(side) else f"has no side {quoted(side)}"
        choices = " or ".join(f"{end.side} (bus {end.bus})" for end in ends)
        raise InputError(f"{ends[0]} {problem}; give {choices}")


# Streaming reads one frame at a time against the same grid.
_known: WeakKeyDictionary[Grid, Places] = WeakKeyDictionary()


def places_of(grid: Grid) -> Places:
    if grid not in _known:
        _known[grid] = Places(grid)
    return _known[grid]
