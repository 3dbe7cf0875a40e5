"""The table of meters, which says what each tag measures."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.io.readings import columns
from jdse.io.readings.meters import NO_METER, Meter, check_std, describe_rows
from jdse.io.tables import ReadOptions, Table, TableSource, read_table
from jdse.io.tables.cells import keyword, quoted, text_of

_FACTORS = ("factor", "gain", "multiplier", "offset", "scale", "scaling")


@dataclass(frozen=True, eq=False)
class Tags:
    """`std` has an entry per meter, in the meter's own unit."""

    source: str
    meters: list[Meter]
    std: np.ndarray

    def match(self, names: Iterable[str]) -> np.ndarray:
        """Each name's meter, or `NO_METER`. Case counts only between tags that need it to."""
        exact = {meter.tag: number for number, meter in enumerate(self.meters)}
        alike = Counter(tag.casefold() for tag in exact)
        loose = {tag.casefold(): exact[tag] for tag in exact if alike[tag.casefold()] == 1}
        return np.array([exact.get(n, loose.get(n.casefold(), NO_METER)) for n in names], np.int32)


def read_tags(source: TableSource, grid: Grid, options: ReadOptions) -> Tags:
    table = _read_meter_table(source, options)
    tag, *_, std_dev = columns.require(
        table, "tag", "measurement_type", "element_type", "element", "std_dev"
    )
    if factors := [name for name in table.header if keyword(name) in _FACTORS]:
        warn(f"{table.source}: column {columns.shown(factors)} is not applied; use unit and sign")
    std = table.numbers([std_dev])[:, 0]
    meter, meters = describe_rows(table, grid)
    check_std(table, std, meter != NO_METER)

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
    tagged = [meters[meter[row]]._replace(tag=name) for name, row in rows.items()]
    return Tags(table.source, tagged, std[list(rows.values())])


def _read_meter_table(source: TableSource, options: ReadOptions) -> Table:
    # --sheet is meant for the readings, unless the meters cannot be found without it.
    try:
        return read_table(source, "meters", columns.NAMES, replace(options, sheet=None))
    except InputError:
        if options.sheet is None:
            raise
        return read_table(source, "meters", columns.NAMES, options)
