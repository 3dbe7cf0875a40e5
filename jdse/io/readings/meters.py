"""What each row of a table says it measures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.grid.network import DEAD, Grid
from jdse.grid.recording import METER_COLUMNS, QUANTITIES
from jdse.io.readings import columns
from jdse.io.readings.places import Place, Places, places_of
from jdse.io.readings.units import parse_quantity, parse_sign, scale_of, unit_size
from jdse.io.tables import Table
from jdse.io.tables.cells import is_empty, keyword, text_of, whole_number

NO_METER = -1


class Meter(NamedTuple):
    """`side` is as the user gave it, and `gain` turns their readings into per unit."""

    quantity: str
    place: Place
    side: str
    scale: float
    gain: float
    tag: str = ""

    @property
    def key(self) -> tuple[bool, str, int, int, int, str]:
        """Equal for meters of one quantity at one place, and the order of a recording's columns."""
        kind, element, side, _, _, port, _ = self.place
        return kind != "bus", kind, element, port, QUANTITIES.index(self.quantity), side

    @property
    def port(self) -> int:
        # The voltage at a branch's end is its node's.
        return self.place.node if self.quantity in ("v", "va") else self.place.port


def describe_rows(table: Table, grid: Grid) -> tuple[np.ndarray, list[Meter]]:
    """The meters in a table, and which one each row names, or `NO_METER` if it is blank."""
    columns.require(table, "measurement_type", "element_type", "element")
    parts = [table.distinct(columns.find(table, name)) for name in [*METER_COLUMNS, "unit", "sign"]]
    kind = np.zeros(len(table), np.int64)
    for codes, cells in parts:
        if len(cells) > 1:
            kind = pd.factorize(kind * len(cells) + codes)[0]
    rows = first_rows(kind)
    texts = [np.array([text_of(c) for c in cells], object)[codes[rows]] for codes, cells in parts]

    places = places_of(grid)
    meters: list[Meter] = []
    numbers = np.full(len(rows), NO_METER, np.int32)
    for index, written in enumerate(zip(*texts, strict=True)):
        if all(map(is_empty, written[:3])):
            continue
        numbers[index] = len(meters)
        try:
            meters.append(_describe(written, places, grid.base_mva, table.decimal))
        except InputError as error:
            raise table.error(rows[index], str(error)) from None
    return numbers[kind], meters


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first appears, for codes that count up in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def check_std(table: Table, std: np.ndarray, needed: np.ndarray) -> None:
    for row in np.flatnonzero(std < 0)[:1]:
        raise table.error(row, f"std_dev is {std[row]:g}; it cannot be negative")
    for row in np.flatnonzero(needed & np.isnan(std))[:1]:
        raise table.error(row, "std_dev is empty; give the meter's, or 0 for an exact reading")


def _describe(cells: tuple[str, ...], places: Places, base_mva: float, mark: str | None) -> Meter:
    measurement_type, element_type, element, side, unit, sign = cells
    quantity = parse_quantity(measurement_type)
    place = places.find(element_type, element, side, mark)
    if place.node == DEAD:
        return Meter(quantity, place, place.side, 1.0, 1.0)
    if quantity == "i" and place.element_type == "bus" and places.shares_injection(place):
        raise InputError(
            f"the current into {place} cannot be told from that into the buses switched to it; "
            "give p and q instead"
        )
    if not place.side or keyword(side).startswith(place.side):
        side = place.side
    elif whole_number(side, mark) is not None:
        side = str(place.bus)
    scale = scale_of(quantity, place, base_mva)
    gain = parse_sign(sign, quantity) * unit_size(unit, quantity, place, base_mva) / scale
    return Meter(quantity, place, side, scale, gain)
