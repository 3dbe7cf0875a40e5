"""A table's values, each with its row and its meter, from any of three forms.

A long table has a row per reading or position, which describes its own meter. In the other two,
values go by tags, which a table of meters describes: a wide table has a column per tag, and a
stacked one has a row per value.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.io.readings import columns
from jdse.io.readings.meters import NO_METER, Tags, describe_rows, series_of
from jdse.io.readings.times import Frames, read_frames, single_frame
from jdse.io.readings.values import (
    BAD_QUALITY,
    COLUMN_WORDS,
    check_std,
    is_unusable,
    of_rows,
    overall_columns,
    position_values,
    read_qualities,
    row_values,
    skipped_rows,
)
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import quoted, text_of

_WORD = f"({'|'.join(COLUMN_WORDS)})"
_QUALITY_OF_TAG = re.compile(
    rf"(.*[^\W_].*?)[ _.:/-]{{1,3}}[(\[]?{_WORD}[)\]]?|{_WORD}[ _.:/-]{{1,3}}(.+)", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Entries:
    """An entry per reading or position, in the user's units.

    Attributes:
        meters: A row per `Meter`.
        row: The entry's row in the table.
        meter: Its row in `meters`.
        names: The table's column of names, if any, as `Table.distinct` gives it.
        skipped: How many entries were left out, by reason.
        names_are_tags: False for pandapower's `name`, which tells meters apart but is no tag.
    """

    meters: pd.DataFrame
    row: np.ndarray
    meter: np.ndarray
    value: np.ndarray
    std: np.ndarray
    names: tuple[np.ndarray, list[Any]] | None = None
    skipped: dict[str, int] = field(default_factory=dict)
    names_are_tags: bool = False

    def only(self, kept: np.ndarray) -> "Entries":
        parts = {name: getattr(self, name)[kept] for name in ("row", "meter", "value", "std")}
        return replace(self, **parts)

    def skipping(self, unused: np.ndarray, reason: str) -> "Entries":
        if not unused.any():
            return self
        return replace(self.only(~unused), skipped=self.skipped | {reason: int(unused.sum())})

    def of_meters(self, column: str) -> np.ndarray:
        return self.meters[column].to_numpy()[self.meter]

    def series(self) -> np.ndarray:
        return series_of(self.meters)[self.meter]

    def name_codes(self) -> np.ndarray | None:
        """A number for each entry's name, in alphabetical order."""
        if self.names is None:
            return None
        codes, cells = self.names
        texts = np.array([text_of(cell) for cell in cells], object)
        return pd.factorize(texts, sort=True)[0][codes[self.row]]


# Long tables


def is_long(table: Table) -> bool:
    described = ("measurement_type", "element_type", "element", "std_dev")
    return sum(columns.find(table, name) is not None for name in described) > 1


def read_long(
    table: Table, grid: Grid, options: ReadOptions, only_positions: bool
) -> tuple[Frames, Entries, np.ndarray]:
    """The frames, the entries, and the rows that make no frame, being of positions alone."""
    *_, column = columns.require(table, "measurement_type", "element_type", "element", "value")
    meter, meters = describe_rows(table, grid)
    is_position = of_rows(meters, "is_position", meter)
    needs_std = not (only_positions or meters["is_position"].all())
    wanted = [column, *columns.require(table, "std_dev")] if needs_std else [column]
    values, bad = row_values(table, wanted, meters, meter, options)
    value, std = values[:, 0], values[:, -1]
    read = ~np.isnan(value)
    for row in np.flatnonzero(read & (meter == NO_METER))[:1]:
        raise table.error(row, "a value with no measurement_type or element; fill them in")
    if needs_std:
        check_std(table, std, np.isfinite(value) & ~is_position)

    series = np.append(series_of(meters), NO_METER)[meter]
    frames = read_frames(table, columns.find(table, "time"), series, read, options)
    if frames is None:
        _check_single_frame(table, series[read & ~is_position])
        frames = single_frame(table)
    tag = columns.find(table, "tag")
    names = None if tag is None else table.distinct(tag)
    are_tags = tag is not None and table.keywords[tag] != "name"
    rows = np.flatnonzero(read).astype(np.int32)
    skipped = skipped_rows(meters, meter, value, bad)
    entries = Entries(meters, rows, meter[rows], value[rows], std[rows], names, skipped, are_tags)
    return frames, entries, np.flatnonzero(is_position)


def _check_single_frame(table: Table, series: np.ndarray) -> None:
    """Many readings of each quantity suggest a time column under some other name."""
    if len(series) <= 1.5 * len(np.unique(series)):
        return
    problem = f"{table.source}: most quantities are read more than once, with no 'time' column"
    if others := columns.unrecognised(table):
        raise InputError(f"{problem}; add one, or rename it if it is among {columns.shown(others)}")
    warn(f"{problem}; all are taken as one frame")


# Wide and stacked tables


def read_tagged(
    table: Table, tags: Tags, options: ReadOptions, expected: np.ndarray
) -> tuple[Frames, Entries, np.ndarray]:
    """As `read_long`. `expected` marks the meters whose absence calls for a warning."""
    meter = tags.match(table.header)
    stacked = all(columns.find(table, name) is not None for name in ("tag", "value"))
    if stacked and (meter == NO_METER).all():
        return _read_stacked(table, tags, options, expected)
    return _read_wide(table, tags, meter, options, expected)


def _read_wide(
    table: Table, tags: Tags, meter: np.ndarray, options: ReadOptions, expected: np.ndarray
) -> tuple[Frames, Entries, np.ndarray]:
    """A row per time and a column per tag. `meter` is that of each column."""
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
    meter = meter[tagged]
    qualities = _quality_columns(table, tags, others, meter)
    unmatched = [table.header[c] or _unnamed(table, c) for c in others if c not in qualities]
    _report_unmatched(table, tags, "column", unmatched, meter, expected)

    worst = np.zeros((len(table), len(tagged)), np.int8)
    words = {column: word for column, (word, _) in qualities.items()}
    marks = read_qualities(table, words, options).T
    for marked, (_, covered) in zip(marks, qualities.values(), strict=True):
        worst[:, covered] = np.maximum(worst[:, covered], marked[:, None])
    is_position = of_rows(tags.meters, "is_position", meter)
    bad = is_unusable(worst, is_position)
    values = _wide_values(table, tags, tagged, meter, bad)
    read = ~np.isnan(values)
    frames = read_frames(table, time, np.zeros(len(table), int), read.any(axis=1), options)
    if frames is None and read.any(axis=1).sum() > 1:
        columns.require(table, "time")
    rows, cell = np.nonzero(read)
    skipped = {BAD_QUALITY: int(bad.sum())}
    entries = Entries(
        tags.meters, rows, meter[cell], values[read], tags.std[meter[cell]], None, skipped
    )
    frameless = read[:, is_position].any(axis=1) & ~(read | bad)[:, ~is_position].any(axis=1)
    return frames or single_frame(table), entries, np.flatnonzero(frameless)


def _wide_values(
    table: Table, tags: Tags, tagged: np.ndarray, meter: np.ndarray, bad: np.ndarray
) -> np.ndarray:
    is_reading = ~of_rows(tags.meters, "is_position", meter)
    per_cent = of_rows(tags.meters, "per_cent", meter[is_reading])
    readings = table.numbers(tagged[is_reading].tolist(), per_cent, bad[:, is_reading])
    if is_reading.all():
        return readings
    values = np.full(bad.shape, np.nan)
    values[:, is_reading] = readings
    is_status = (tags.meters["measurement_type"] == "status").to_numpy()[meter]
    for cell in np.flatnonzero(~is_reading):
        rows = np.flatnonzero(~bad[:, cell])
        sound = table if len(rows) == len(table) else table.take(rows, [tagged[cell]])
        column = tagged[cell] if sound is table else 0
        values[rows, cell] = position_values(sound, column, is_status[cell])
    return values


def _quality_columns(
    table: Table, tags: Tags, others: list[int], meter: np.ndarray
) -> dict[int, tuple[str, slice]]:
    """The columns of qualities, each with its word and the tagged columns that it speaks for."""
    found = {c: (word, slice(None)) for c, word in overall_columns(table).items() if c in others}
    matches = {column: _QUALITY_OF_TAG.fullmatch(table.header[column][:200]) for column in others}
    named = {column: (m[1] or m[4], m[2] or m[3]) for column, m in matches.items() if m}
    place = {number: cell for cell, number in enumerate(meter.tolist())} if named else {}
    numbers = tags.match(tag.rstrip(" _.:/-") for tag, _ in named.values()).tolist()
    for (column, (_, word)), number in zip(named.items(), numbers, strict=True):
        if number in place:
            found[column] = word, slice(place[number], place[number] + 1)
    return found


def _read_stacked(
    table: Table, tags: Tags, options: ReadOptions, expected: np.ndarray
) -> tuple[Frames, Entries, np.ndarray]:
    """A row per value, with its time and tag."""
    tag, value = columns.require(table, "tag", "value")
    codes, cells = table.distinct(tag)
    names = [text_of(cell) for cell in cells]
    matched = tags.match(names)
    unmatched = [name for name, meter in zip(names, matched, strict=True) if meter == NO_METER]
    _report_unmatched(table, tags, "tag", unmatched, matched, expected)
    if any(columns.find(table, name) is not None for name in ("unit", "sign", "std_dev", "phase")):
        warn(f"{table.source}: units, signs, phases and std_dev are taken from {tags.source} alone")

    meter = matched[codes]
    untagged = np.array([not name for name in names], bool)[codes]
    values, bad = row_values(table, [value], tags.meters, meter, options, (meter < 0) & ~untagged)
    read = ~np.isnan(values[:, 0])
    for row in np.flatnonzero(untagged & read)[:1]:
        raise table.error(row, "a value with no tag; fill it in")
    frames = read_frames(table, columns.find(table, "time"), meter, read, options)
    if frames is None and len(np.unique(meter[read])) < read.sum():
        columns.require(table, "time")
    rows = np.flatnonzero(read)
    skipped = skipped_rows(tags.meters, meter, values[:, 0], bad)
    entries = Entries(
        tags.meters, rows, meter[rows], values[rows, 0], tags.std[meter[rows]], None, skipped
    )
    frameless = np.flatnonzero(of_rows(tags.meters, "is_position", meter))
    return frames or single_frame(table), entries, frameless


def _starts_with_times(table: Table, meter: np.ndarray) -> bool:
    return list(meter[:1]) == [NO_METER] and (len(table) > 1 or not table.header[0])


def _unnamed(table: Table, column: int) -> str:
    """What to call a column with no name, or nothing if it is empty or pandas's row numbers."""
    filled = column > 0 and any(map(text_of, table.distinct(column)[1]))
    return f"number {column + 1}" if filled else ""


def _report_unmatched(
    table: Table,
    tags: Tags,
    what: str,
    unmatched: list[str],
    matched: np.ndarray,
    expected: np.ndarray,
) -> None:
    unmatched = [name for name in unmatched if name]
    absent = ~np.isin(np.arange(len(tags.meters)), matched)
    if unmatched and absent.all():
        some = tags.meters["tag"][:3].tolist()
        raise InputError(
            f"{table.source}: no {what} is a tag of {tags.source}; "
            f"make {columns.shown(unmatched[:3])} agree with {columns.shown(some)}"
        )
    if unmatched:
        warn(
            f"{table.source}: ignored {what} {columns.shown(unmatched)}, "
            f"for which {tags.source} has no meter"
        )
    if unused := tags.meters["tag"][absent & expected].tolist():
        warn(
            f"{table.source}: no {what} for meter {columns.shown(unused)} of {tags.source}",
            f"absent_{what}",
        )
