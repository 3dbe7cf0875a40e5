"""From a table of readings to a recording."""

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.io.readings import columns
from jdse.io.readings.layout import lay_out
from jdse.io.readings.long import is_long, read_long
from jdse.io.readings.tags import read_tags
from jdse.io.readings.wide import read_tagged
from jdse.io.tables import ReadOptions, TableSource, read_table

_NO_OPTIONS = ReadOptions()


def load_recording(
    source: TableSource,
    grid: Grid,
    *,
    meters: TableSource | None = None,
    options: ReadOptions = _NO_OPTIONS,
    allow_empty: bool = False,
) -> Recording:
    """Read a table of readings, and match them to `grid`.

    Args:
        source: A path or DataFrame with a row per reading or, with `meters`, a column per tag.
        meters: A path or DataFrame that says what each tag measures.
        options: Settles what the files leave open.
        allow_empty: Accept a table with no usable reading, as one frame of a stream may be.
    """
    tags = None if meters is None else read_tags(meters, grid, options)
    names = columns.NAMES + ([meter.tag for meter in tags.meters] if tags else [])
    table = read_table(source, "readings", names, options)
    if is_long(table):
        frames, readings = read_long(table, grid, options)
        if tags:
            warn(f"{table.source} describes its own meters, so {tags.source} is not used")
    elif tags:
        frames, readings = read_tagged(table, tags, options)
    else:
        raise InputError(
            f"{table.source}: its columns are {columns.shown(table.header)}; if readings go by "
            "tags, describe those with --meters, or else give the columns time, "
            "measurement_type, element_type, element, side, value and std_dev"
        )
    recording = lay_out(table, frames, readings)
    if not recording.values.size and not allow_empty:
        reasons = "".join(f"; {count:,} {reason}" for reason, count in recording.skipped.items())
        raise InputError(f"{table.source}: there is no usable reading{reasons}")
    return recording
