"""What each reading measures, where, of which phase and in which unit.

A long table says so in each of its rows. For a table whose values go by tags, as a SCADA
historian's do, a table of meters says what each tag measures.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jdse.errors import InputError, unknown, warn, warning_of
from jdse.grid.network import Grid
from jdse.grid.recording import ANGLES, MEASUREMENT_TYPES, METER_COLUMNS, POSITION_TYPES, direction
from jdse.io.readings import columns
from jdse.io.readings.places import Identifier, Place, PlaceFinder
from jdse.io.readings.values import check_std, of_rows
from jdse.io.tables import ReadOptions, Table, TableSource, read_table
from jdse.io.tables.cells import is_empty, keyword, quoted, text_of, whole_number

NO_METER = -1
_TYPES = MEASUREMENT_TYPES + POSITION_TYPES

_FACTORS = ("factor", "gain", "multiplier", "offset", "scale", "scaling")

_QUANTITY_SYNONYMS = {"u": "v", "vm": "v", "voltage": "v", "angle": "va", "current": "i"} | {
    "tappos": "tap",
    "tapposition": "tap",
}
_ANGLES = dict.fromkeys(["degree", "degrees", "deg", "°"], 1.0) | dict.fromkeys(
    ["rad", "radian", "radians"], math.degrees(1)
)
# Multiples of kV, degrees, MW, Mvar and kA.
_UNITS = {
    "v": {"kV": 1.0, "V": 1e-3},
    "va": _ANGLES,
    "p": {"MW": 1.0, "kW": 1e-3, "W": 1e-6, "GW": 1e3},
    "q": {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "Gvar": 1e3},
    "i": {"kA": 1.0, "A": 1e-3},
    "ia": _ANGLES,
}
_SIGNS = {"+": 1, "positive": 1, "-": -1, "−": -1, "–": -1, "negative": -1}

_ALL_PHASES = {
    "total",
    "tot",
    "sum",
    "all",
    "abc",
    "rst",
    "l123",
    "l1l2l3",
    "3ph",
    "3p",
    "avg",
    "average",
}
_ONE_OR_TWO_PHASES = re.compile(r"l?([abcrst123])(?:[neg]|l?([abcrst123]))?")


class Phase(IntEnum):
    ALL = 0
    A = 1
    B = 2
    C = 3
    NEUTRAL = 4


_PHASE_LETTERS = dict(zip("abcrst123", [Phase.A, Phase.B, Phase.C] * 3, strict=True))


class MeterDescription(NamedTuple):
    """What gives a reading or a position. The first fields are as in `Recording.meters`.

    Attributes:
        gain: Turns the user's readings into per unit.
        per_cent: What a cell that shows 1 % is in the user's unit.
        key: Equal for meters of one quantity at one place, and the order of a recording's columns.
    """

    measurement_type: str
    element_type: str
    element: Identifier
    side: str
    row: int
    scale: float
    gain: float
    per_cent: float
    phase: int
    key: int
    is_position: bool
    side_is_named: bool
    unit: str = ""


_NUMERIC = {
    name: kind
    for name, kind in MeterDescription.__annotations__.items()
    if kind in (int, float, bool)
}
# A stream names the same meters on the same grid in every frame.
_known: WeakKeyDictionary[
    Grid, tuple[PlaceFinder, dict[str | None, dict[tuple[str, ...], MeterDescription]]]
]
_known = WeakKeyDictionary()


def describe_rows(table: Table, grid: Grid) -> tuple[np.ndarray, pd.DataFrame]:
    """The meters in a table, and which one each row names, or `NO_METER` if it is blank."""
    columns.require(table, "measurement_type", "element_type", "element")
    names = [*METER_COLUMNS, "unit", "sign", "phase"]
    parts = [table.distinct(columns.find(table, name)) for name in names]
    kind = _combinations(parts, len(table))
    rows = np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))
    texts = [np.array([text_of(c) for c in cells], object)[codes[rows]] for codes, cells in parts]

    if grid not in _known:
        _known[grid] = PlaceFinder(grid), {}
    places, described = _known[grid][0], _known[grid][1].setdefault(table.decimal, {})
    written = list(zip(*(text.tolist() for text in texts), strict=True))
    meters = list(map(described.get, written))
    for index in [index for index, meter in enumerate(meters) if meter is None]:
        cells = written[index]
        try:
            if not all(map(is_empty, cells[:3])):
                meters[index] = described[cells] = _describe(cells, places, grid, table.decimal)
        except InputError as error:
            raise table.error(rows[index], str(error)) from None
    found = np.array([meter is not None for meter in meters], bool)
    numbers = np.where(found, np.cumsum(found) - 1, NO_METER).astype(np.int32)
    listing = pd.DataFrame.from_records(
        list(filter(None, meters)), columns=MeterDescription._fields
    )
    return numbers[kind], (listing if len(listing) else listing.astype(_NUMERIC)).assign(tag="")


def series_of(meters: pd.DataFrame) -> np.ndarray:
    """Numbers in canonical order, equal for meters that differ only in spelling or unit."""
    tag, tags = pd.factorize(meters["tag"].to_numpy(), sort=True)
    key = (meters["key"].to_numpy() * len(Phase) + meters["phase"].to_numpy()) * len(tags) + tag
    return np.unique(key, return_inverse=True)[1].astype(np.int32)


def _combinations(parts: list[tuple[np.ndarray, list[object]]], rows: int) -> np.ndarray:
    """A number for each combination of cells, counting up in order of appearance."""
    kind, count = np.zeros(rows, np.int64), 1
    for codes, cells in parts:
        if count * len(cells) >= 2**63:
            kind, count = pd.factorize(kind)[0], rows
        if len(cells) > 1:
            kind, count = kind * len(cells) + codes, count * len(cells)
    return pd.factorize(kind)[0]


def _describe(
    cells: tuple[str, ...], places: PlaceFinder, grid: Grid, mark: str | None
) -> MeterDescription:
    measurement_type, element_type, element, side, unit, sign, phase = cells
    quantity = _parse_quantity(measurement_type)
    direction = _parse_sign(sign, quantity)
    if quantity in POSITION_TYPES:
        return _meter(quantity, places.find_position(quantity, element_type, element, mark))
    place = places.find(element_type, element, side, mark)
    which, to_neutral = _parse_phase(phase, quantity)
    scale = _scale_of(quantity, place, grid.base_mva)
    gain = direction * _unit_size(unit, quantity, place, grid.base_mva, to_neutral) / scale
    if not place.side or keyword(side).startswith(place.side):
        side = place.side
    elif whole_number(side, mark) == place.bus:
        side = str(place.bus)
    meter = _meter(quantity, place, side, scale, gain, _one_per_cent(unit, quantity), which)
    return meter._replace(unit="" if is_empty(unit) else unit)


def _meter(
    quantity: str,
    place: Place,
    side: str = "",
    scale: float = 1.0,
    gain: float = 1.0,
    per_cent: float = np.nan,
    phase: Phase = Phase.ALL,
) -> MeterDescription:
    key = place.order * len(_TYPES) + _TYPES.index(quantity)
    where = place.element_type, place.element, side, place.row
    flags = quantity in POSITION_TYPES, side == place.side
    return MeterDescription(quantity, *where, scale, gain, per_cent, int(phase), key, *flags)


# The table of meters


@dataclass(frozen=True, eq=False)
class Tags:
    """`meters` has a row per `Meter`, with its `tag`. `std` is in each meter's own unit."""

    source: str
    meters: pd.DataFrame
    std: np.ndarray

    def match(self, names: Iterable[str]) -> np.ndarray:
        """Each name's meter, or `NO_METER`. Case counts only between tags that need it to."""
        exact, loose = self._numbers
        found = [exact[n] if n in exact else loose.get(n.casefold(), NO_METER) for n in names]
        return np.array(found, np.int32)

    @cached_property
    def keywords(self) -> set[str]:
        return {keyword(tag) for tag in self.meters["tag"]}

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], dict[str, int]]:
        exact = {tag: number for number, tag in enumerate(self.meters["tag"])}
        alike = Counter(tag.casefold() for tag in exact)
        return exact, {tag.casefold(): exact[tag] for tag in exact if alike[tag.casefold()] == 1}


@warning_of("readings_file")
def read_tags(source: TableSource, grid: Grid, options: ReadOptions) -> Tags:
    """Read a table of meters, which `load_recording` can then take any number of times."""
    table = read_side_table(source, "meters", columns.KEYWORDS, options)
    tag, *_ = columns.require(table, "tag", "measurement_type", "element_type", "element")
    if factors := [name for name in table.header if keyword(name) in _FACTORS]:
        warn(f"{table.source}: column {columns.shown(factors)} is not applied; use unit and sign")
    meter, meters = describe_rows(table, grid)
    is_position = of_rows(meters, "is_position", meter)
    std = np.full(len(table), np.nan)
    if np.any(is_reading := (meter != NO_METER) & ~is_position):
        per_cent = of_rows(meters, "per_cent", meter)[:, None]
        std = table.numbers(columns.require(table, "std_dev"), per_cent, is_position[:, None])[:, 0]
        check_std(table, std, is_reading)

    codes, cells = table.distinct(tag)
    rows: dict[str, int] = {}
    for row in np.flatnonzero(meter != NO_METER).tolist():
        name = text_of(cells[codes[row]])
        if not name:
            raise table.error(row, "the tag is empty; give the name of the meter's column")
        if name in rows:
            other = table.row_labels[rows[name]]
            raise table.error(row, f"tag {quoted(name)} is also in row {other}; keep one")
        rows[name] = row
    if not rows:
        raise InputError(f"{table.source}: there are no meters; add a row for each tag")
    kept = list(rows.values())
    tagged = meters.iloc[meter[kept]].reset_index(drop=True).assign(tag=list(rows))
    return Tags(table.source, tagged, std[kept])


def read_side_table(source: TableSource, what: str, known: set[str], options: ReadOptions) -> Table:
    """--sheet is meant for the readings, unless this table cannot be found without it."""
    try:
        return read_table(source, what, known, replace(options, sheet=None))
    except InputError:
        if options.sheet is None:
            raise
        return read_table(source, what, known, options)


# Quantities, their signs, units and phases


def _parse_quantity(text: str) -> str:
    quantity = _QUANTITY_SYNONYMS.get(keyword(text), keyword(text))
    if quantity not in (known := MEASUREMENT_TYPES + POSITION_TYPES):
        raise unknown("measurement_type", quoted(text)[1:-1], known)
    return quantity


def _parse_sign(text: str, quantity: str) -> int:
    sign = _SIGNS.get(text.lower(), 1 if is_empty(text) else None)
    if sign is None and whole_number(text[1:] if text[0] in _SIGNS else text, None) == 1:
        sign = _SIGNS.get(text[0], 1)
    if sign is None:
        raise InputError(f"the sign is {quoted(text)}; give 1, or -1 to reverse the readings")
    if sign < 0 and quantity in ("v", "i", *POSITION_TYPES):
        what = "position" if quantity in POSITION_TYPES else "magnitude"
        raise InputError(f"'{quantity}' is a {what} and cannot be reversed; give it sign 1")
    return sign


def _scale_of(quantity: str, place: Place, base_mva: float) -> float:
    """One per unit (or radian) in pandapower's unit and sign."""
    if quantity == "v":
        return 1.0
    if quantity in ANGLES:
        return math.degrees(1)
    if quantity == "i":
        return base_mva / (math.sqrt(3) * _base_kv(place, "a current"))
    return direction(place.element_type) * base_mva


def _unit_size(unit: str, quantity: str, place: Place, base_mva: float, to_neutral: bool) -> float:
    """One `unit` in pandapower's unit."""
    if is_empty(unit):
        return 1.0
    word = _word(unit)
    if word == "pu" and quantity not in ANGLES:
        return abs(_scale_of(quantity, place, base_mva))
    if word == "%" and quantity == "v":
        return 0.01
    for name, size in _UNITS[quantity].items():
        if word == name.lower() and quantity == "v":
            return (
                size * math.sqrt(3 if to_neutral else 1) / _base_kv(place, f"a voltage in {name}")
            )
        if word == name.lower():
            return size
    choices = ", ".join([*_UNITS[quantity], *(["pu"] if quantity not in ANGLES else [])])
    raise InputError(f"{quoted(unit)} is not a unit of '{quantity}'; choose from {choices}")


def _one_per_cent(unit: str, quantity: str) -> float:
    """What a cell that shows 1 % is in `unit`, or NaN if it could be a share of anything."""
    word = "pu" if is_empty(unit) and quantity == "v" else _word(unit)
    return {"%": 1.0, "pu": 0.01}.get(word, math.nan)


def _word(unit: str) -> str:
    word = keyword(unit).strip("[]()")
    return {"perunit": "pu", "percent": "%"}.get(word, word)


def _base_kv(place: Place, purpose: str) -> float:
    if not place.base_kv > 0:
        raise InputError(
            f"{purpose} at {place} needs the base kV of bus {place.bus}, which the network "
            "lacks; add it to the network"
        )
    return place.base_kv


def _parse_phase(text: str, quantity: str) -> tuple[Phase, bool]:
    """The phase, and whether a voltage of it is to neutral. L1-L2 counts as the first phase."""
    word = keyword(text).removeprefix("phase")
    if is_empty(text) or word in _ALL_PHASES:
        return Phase.ALL, False
    if word in ("n", "neutral"):
        return Phase.NEUTRAL, False
    match = _ONE_OR_TWO_PHASES.fullmatch(word)
    phases = [_PHASE_LETTERS[letter] for letter in match.groups() if letter] if match else []
    if len(phases) == 1:
        return phases[0], True
    if len(set(phases)) == 2 and quantity == "v":
        first, second = phases
        return first if second == first % 3 + 1 else second, False
    raise InputError(
        f"{quoted(text)} is not a phase of '{quantity}'; give a, b, c or L1, L2, L3, or leave it "
        "empty for all three"
    )
