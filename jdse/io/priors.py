"""The table of priors, which says how well the network's impedances and ratios are known."""

import numpy as np

from jdse.errors import InputError, listed, unknown
from jdse.grid.network import Grid
from jdse.grid.parameters import NAMES, Stated, quantities
from jdse.io.readings import columns
from jdse.io.readings.meters import read_side_table
from jdse.io.readings.places import Elements
from jdse.io.tables import ReadOptions, Table, TableSource
from jdse.io.tables.cells import is_empty, keyword, quoted, text_of

_COLUMNS = "element_type", "element", "parameter", "std_percent"
_QUANTITIES = {name: short for short, long in NAMES.items() for name in (short, long)}
# Beyond this the linearisation in the parameter's logarithm means little.
_MOST_PERCENT = 100


def read_priors(source: TableSource | None, grid: Grid, options: ReadOptions) -> list[Stated]:
    """A row without an element is for every element of its type."""
    if source is None:
        return []
    table = read_side_table(source, "priors", {keyword(name) for name in _COLUMNS}, options)
    places = {name: table.find([name]) for name in _COLUMNS}
    if missing := [f"'{name}'" for name in _COLUMNS if places[name] is None and name != "element"]:
        raise InputError(
            f"{table.source}: no column {listed(missing)} among {columns.shown(table.header)}; "
            "add or rename columns to match"
        )
    one = np.ones((1, 1))
    percent = table.numbers([places["std_percent"] or 0], one, one == 0)[:, 0]
    texts = (_texts(table, places[name]) for name in _COLUMNS[:3])
    reader = _PriorReader(grid, table.decimal)
    rows: dict[tuple[object, ...], tuple[int, Stated]] = {}
    for row, (kind, element, parameter, std) in enumerate(zip(*texts, percent, strict=True)):
        if not (kind or element or parameter) and np.isnan(std):
            continue
        try:
            stated = reader.stated(kind, element, parameter, std)
        except InputError as error:
            raise table.error(row, str(error)) from None
        first, earlier = rows.setdefault(stated[:3], (row, stated))
        if earlier != stated:
            raise table.error(row, f"row {table.row_labels[first]} says otherwise; keep one")
    if not rows:
        raise InputError(f"{table.source}: there are no priors; add a row for each")
    return [stated for _, stated in rows.values()]


def _texts(table: Table, column: int | None) -> list[str]:
    codes, cells = table.distinct(column)
    return ["" if is_empty(text_of(cells[code])) else text_of(cells[code]) for code in codes]


class _PriorReader:
    def __init__(self, grid: Grid, decimal: str | None) -> None:
        equipment = grid.switchgear.equipment
        self._ends, self._quantity, self._decimal = equipment.ends, quantities(equipment), decimal
        self._elements = Elements(equipment.ends, equipment.aliases)

    def stated(self, kind: str, element: str, parameter: str, percent: float) -> Stated:
        if keyword(parameter) not in _QUANTITIES:
            raise unknown("parameter", quoted(parameter)[1:-1], NAMES.values())
        if not 0 <= percent <= _MOST_PERCENT:
            raise InputError(f"std_percent must be a number from 0 to {_MOST_PERCENT}")
        kind, found = self._elements.kind(kind), None
        if element:
            row = self._elements.find(kind, element, self._decimal)[0]
            (found,) = self._ends["element"].iloc[[row]].tolist()
        stated = Stated(kind, found, _QUANTITIES[keyword(parameter)], float(percent) / 100)
        has = [
            name
            for short, name in NAMES.items()
            if stated._replace(quantity=short).applies_to(self._ends, self._quantity).any()
        ]
        if NAMES[stated.quantity] not in has:
            what = f"{kind} {found}" if element else f"a {kind}"
            choice = f"; it has {listed(has)}" if has else ""
            raise InputError(f"{what} has no uncertain {NAMES[stated.quantity]}{choice}")
        return stated
