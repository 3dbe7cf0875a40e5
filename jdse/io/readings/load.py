"""From tables of readings and positions to a recording."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jdse.errors import InputError, warn, warning_of
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.io.readings import columns
from jdse.io.readings.entries import Entries, is_long, read_long, read_tagged
from jdse.io.readings.layout import gather, lay_out, warn_if_staggered, without_copies
from jdse.io.readings.meters import Tags, read_side_table, read_tags
from jdse.io.readings.positions import (
    Told,
    read_positions,
    require_comparable_times,
    require_positions_alone,
    warn_if_idle,
    warn_of_repeated_hour,
)
from jdse.io.readings.times import NUMBERS, Frames
from jdse.io.tables import ReadOptions, Table, TableSource, read_table

_NO_OPTIONS = ReadOptions()


@warning_of("readings_file")
def load_recording(
    source: TableSource,
    grid: Grid,
    *,
    meters: TableSource | Tags | None = None,
    positions: TableSource | None = None,
    options: ReadOptions = _NO_OPTIONS,
    allow_empty: bool = False,
) -> Recording:
    """Read a table of readings, and match them to `grid`.

    Args:
        source: A path or DataFrame with a row per reading or, with `meters`, a column per tag.
            Positions may stand among the readings.
        meters: A path or DataFrame that says what each tag measures.
        positions: A path or DataFrame of positions alone, in either form.
        options: Settles what the files leave open.
        allow_empty: Accept a table with no usable reading, as one frame of a stream may be.
    """
    tags = meters if isinstance(meters, Tags | None) else read_tags(meters, grid, options)
    known = columns.KEYWORDS | tags.keywords if tags else columns.KEYWORDS
    table = read_table(source, "readings", known, options)
    own = None if positions is None else read_side_table(positions, "positions", known, options)
    if tags and is_long(table) and (own is None or is_long(own)):
        warn(f"{table.source} describes its own meters, so {tags.source} is not used")

    frames, readings, frameless = _read(table, grid, tags, options, False, own is None)
    told = []
    if readings.meters["is_position"].any():
        is_position = readings.of_meters("is_position")
        told.append(Told(table, frames, readings.only(is_position)))
        frames, readings = frames.without(frameless), readings.only(~is_position)
    if own is not None and len(own):
        told.append(_own_positions(own, grid, tags, frames, options))
        skipped = Counter(readings.skipped) + Counter(told[-1].entries.skipped)
        readings = replace(readings, skipped=dict(skipped))
    if own is not None and not allow_empty:
        warn_if_idle(own, told[-1] if len(own) else None, frames)

    readings, frame_ends = without_copies(frames, readings), frames.seconds
    if options.every_seconds:
        frames, readings, frame_ends = gather(frames, readings, options.every_seconds)
    recording = lay_out(table.source, frames, readings)
    if not recording.values.size and not allow_empty:
        reasons = "".join(f"; skipped {n:,}: {why}" for why, n in recording.skipped.items())
        raise InputError(f"{table.source}: there is no usable reading{reasons}")
    if frames.notation:
        warn_if_staggered(recording, dated=frames.notation.kind != NUMBERS)
    return replace(recording, positions=read_positions(told, grid, frame_ends))


def _own_positions(
    table: Table, grid: Grid, tags: Tags | None, frames: Frames, options: ReadOptions
) -> Told:
    # A few events seldom show which is the day, so they follow the readings.
    if frames.notation and not options.date_order:
        options = replace(options, date_order=frames.notation.date_order)
    told = Told(table, *_read(table, grid, tags, options, True, False)[:2])
    require_positions_alone(told)
    require_comparable_times(told, frames, options)
    if options.zone:
        warn_of_repeated_hour(told, options.zone)
    return told


def _read(
    table: Table,
    grid: Grid,
    tags: Tags | None,
    options: ReadOptions,
    only_positions: bool,
    every_tag: bool,
) -> tuple[Frames, Entries, np.ndarray]:
    if is_long(table):
        return read_long(table, grid, options, only_positions)
    if tags:
        expected = every_tag | (tags.meters["is_position"].to_numpy() == only_positions)
        return read_tagged(table, tags, options, expected)
    wanted = "element and value" if only_positions else "element, side, value and std_dev"
    raise InputError(
        f"{table.source}: its columns are {columns.shown(table.header)}; if values go by tags, "
        "describe those with --meters, or else give the columns time, measurement_type, "
        f"element_type, {wanted}"
    )
