"""One reader for every table, whichever program saved it."""

from jdse.io.tables.files import TableSource, read_table
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.table import Table

__all__ = ["ReadOptions", "Table", "TableSource", "read_table"]
