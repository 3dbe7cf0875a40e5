"""Tables in Parquet files."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jdse import limits
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.table import Table, from_frame, holds_data


def read(data: bytes, source: str, known: Collection[str], options: ReadOptions) -> Table:
    """The file names its columns, so there is no header to find by `known` keywords."""
    from pyarrow import parquet

    about = parquet.read_metadata(pa.BufferReader(data))
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    stored = sum(group.total_byte_size for group in groups)
    cells = sum(g.column(c).num_values for g in groups for c in range(g.num_columns))
    limits.require_at_most(max(stored, 8 * cells), limits.UNPACKED_BYTES, "bytes unpacked", source)
    # Text stays a dictionary, however often it is repeated.
    file = parquet.ParquetFile(
        pa.BufferReader(data), read_dictionary=about.schema.names, page_checksum_verification=True
    )
    table = file.read(use_threads=False)
    table.validate(full=True)
    frame = table.to_pandas(use_threads=False)
    if not holds_data(frame.index):
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    return from_frame(frame, source, options)


def write(table: pd.DataFrame, path: Path) -> None:
    def uniform(column: pd.Series) -> pd.Series:
        mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
        return column.astype("string") if mixed else column

    pd.DataFrame({name: uniform(table[name]) for name in table}).to_parquet(path, index=False)
