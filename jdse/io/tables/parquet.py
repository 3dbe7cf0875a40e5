"""Tables in Parquet files."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from jdse import limits
from jdse.io.tables.table import holds_data


def read_parquet(data: bytes, path: str) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(pa.BufferReader(data))
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    stored = sum(group.total_byte_size for group in groups)
    cells = sum(g.column(c).num_values for g in groups for c in range(g.num_columns))
    limits.require_at_most(max(stored, 8 * cells), limits.UNPACKED_BYTES, "bytes unpacked", path)
    # Text stays a dictionary, however often it is repeated.
    file = parquet.ParquetFile(
        pa.BufferReader(data), read_dictionary=about.schema.names, page_checksum_verification=True
    )
    table = file.read(use_threads=False)
    table.validate(full=True)
    frame = table.to_pandas(use_threads=False)
    if not holds_data(frame.index):
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    def uniform(column: pd.Series) -> pd.Series:
        mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
        return column.astype("string") if mixed else column

    pd.DataFrame({name: uniform(table[name]) for name in table}).to_parquet(path, index=False)
