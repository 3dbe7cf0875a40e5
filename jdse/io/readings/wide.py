"""Tables whose readings go by tags, which a table of meters describes."""

import numpy as np

from jdse.errors import InputError, warn
from jdse.io.readings import columns
from jdse.io.readings.frames import Frames, read_frames, single_frame
from jdse.io.readings.layout import Readings
from jdse.io.readings.meters import NO_METER
from jdse.io.readings.tags import Tags
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import quoted, text_of


def read_tagged(table: Table, tags: Tags, options: ReadOptions) -> tuple[Frames, Readings]:
    stacked = all(columns.find(table, name) is not None for name in ("tag", "value"))
    if stacked and (tags.match(table.header) == NO_METER).all():
        return _read_stacked(table, tags, options)
    return _read_wide(table, tags, options)


def _read_wide(table: Table, tags: Tags, options: ReadOptions) -> tuple[Frames, Readings]:
    """A row per time and a column per tag."""
    meter = tags.match(table.header)
    time, date = columns.find(table, "time"), columns.find(table, "date")
    if time is None and date is None and _starts_with_times(table, meter):
        time = 0
        if table.header[0]:
            warn(f"{table.source}: no 'time' column, so {quoted(table.header[0])} is taken for it")
    tagged = np.flatnonzero(meter != NO_METER)
    for column in tagged[np.bincount(meter[tagged])[meter[tagged]] > 1][:1]:
        name = quoted(table.header[column])
        raise InputError(f"{table.source}: two columns are called {name}; keep one")
    others = sorted(set(np.flatnonzero(meter == NO_METER).tolist()) - {time, date})
    strangers = [table.header[column] or _unnamed(table, column) for column in others]
    _report_unmatched(table, tags, "column", strangers, meter)

    values = table.numbers(tagged.tolist())
    read = ~np.isnan(values)
    frames = read_frames(table, time, np.zeros(len(table), int), read.any(axis=1), options)
    if frames is None and read.any(axis=1).sum() > 1:
        columns.require(table, "time")
    rows, positions = np.nonzero(read)
    meter = meter[tagged][positions]
    readings = Readings(tags.meters, rows, meter, values[read], tags.std[meter])
    return frames or single_frame(table), readings


def _read_stacked(table: Table, tags: Tags, options: ReadOptions) -> tuple[Frames, Readings]:
    """A row per reading, with its time, tag and value."""
    tag, value = columns.require(table, "tag", "value")
    codes, cells = table.distinct(tag)
    names = [text_of(cell) for cell in cells]
    matched = tags.match(names)
    strangers = [name for name, meter in zip(names, matched, strict=True) if meter == NO_METER]
    _report_unmatched(table, tags, "tag", strangers, matched)
    if any(columns.find(table, name) is not None for name in ("unit", "sign", "std_dev")):
        warn(f"{table.source}: units, signs and std_dev are taken from {tags.source} alone")

    meter, values = matched[codes], table.numbers([value])[:, 0]
    untagged = np.array([not name for name in names], bool)[codes]
    for row in np.flatnonzero(untagged & ~np.isnan(values))[:1]:
        raise table.error(row, "a value with no tag; fill it in")
    read = ~np.isnan(values) & (meter != NO_METER)
    frames = read_frames(table, columns.find(table, "time"), meter, read, options)
    if frames is None and len(np.unique(meter[read])) < read.sum():
        columns.require(table, "time")
    rows = np.flatnonzero(read)
    readings = Readings(tags.meters, rows, meter[rows], values[rows], tags.std[meter[rows]])
    return frames or single_frame(table), readings


def _starts_with_times(table: Table, meter: np.ndarray) -> bool:
    return list(meter[:1]) == [NO_METER] and (len(table) > 1 or not table.header[0])


def _unnamed(table: Table, column: int) -> str:
    """What to call a column with no name, or nothing if it is empty or pandas's row numbers."""
    filled = column > 0 and any(map(text_of, table.distinct(column)[1]))
    return f"number {column + 1}" if filled else ""


def _report_unmatched(
    table: Table, tags: Tags, what: str, strangers: list[str], matched: np.ndarray
) -> None:
    strangers = [name for name in strangers if name]
    found = set(matched.tolist())
    unused = [meter.tag for number, meter in enumerate(tags.meters) if number not in found]
    if strangers and len(unused) == len(tags.meters):
        raise InputError(
            f"{table.source}: no {what} is a tag of {tags.source}; "
            f"make {columns.shown(strangers[:3])} agree with {columns.shown(unused[:3])}"
        )
    if strangers:
        warn(
            f"{table.source}: ignored {what} {columns.shown(strangers)}, "
            f"for which {tags.source} has no meter"
        )
    if unused:
        warn(f"{table.source}: no {what} for meter {columns.shown(unused)} of {tags.source}")
