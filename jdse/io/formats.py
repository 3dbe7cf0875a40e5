"""The formats of network files and of tables: a line for each.

These lines choose the reader for a file, and make the lists in messages and in the command line's
help. So that the help stays quick, a function is only named here, as `module:function`, and is
imported when a file needs it.
"""

from collections.abc import Callable, Iterable
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple


class NetworkFormat(NamedTuple):
    """A file is of this format if it has one of the `suffixes`, or its text matches the `mark`.

    Attributes:
        reader: In `jdse.io.networks`. It is given the file's name and what it `takes`, and returns
            a `Grid` or a pandapower net.
        mark: A regular expression. Only a format that takes text can have one.
    """

    name: str
    suffixes: tuple[str, ...]
    reader: str
    mark: str = ""
    takes: Literal["text", "bytes", "path"] = "text"

    @property
    def read(self) -> Callable[[str, Any], Any]:
        return resolve_name(f"jdse.io.networks.{self.reader}")


class TableFormat(NamedTuple):
    """A file is read as this format if it begins with the `magic`, and written so by its `suffix`.

    Attributes:
        module: In `jdse.io.tables`. It has `read(data, source, known, options)`, which returns a
            `Table`, and `write(frame, path)`.
    """

    name: str
    suffix: str
    module: str
    magic: bytes

    @property
    def read(self) -> Callable[..., Any]:
        return resolve_name(f"jdse.io.tables.{self.module}:read")

    @property
    def write(self) -> Callable[..., None]:
        return resolve_name(f"jdse.io.tables.{self.module}:write")


# One reader unpacks an archive or a folder, and only then sees which of three formats it holds.
ARCHIVED = "archives:read_archived"

# Of the formats that take text, the first that fits a file reads it.
NETWORK_FORMATS = (
    NetworkFormat("pandapower", (".json",), "pandapower.json_file:read_net", r"\A\s*\{"),
    NetworkFormat("MATPOWER", (".m",), "matpower.m_file:read_matpower_m", r"mpc\.bus\s*="),
    NetworkFormat("MATPOWER", (".mat",), "matpower.mat_file:read_matpower_mat", takes="bytes"),
    NetworkFormat("IEEE CDF", (), "cdf:read_cdf", r"(?i)(BUS|BRANCH)\s+DATA\s+FOLLOWS"),
    NetworkFormat("PSS/E RAW", (".raw", ".rawx"), ARCHIVED, takes="path"),
    NetworkFormat("CGMES", (".xml", ".rdf", ".zip", ".gz"), ARCHIVED, takes="path"),
    NetworkFormat("XIIDM", (".xiidm", ".iidm"), ARCHIVED, takes="path"),
)

# Whatever is of no other format is taken for delimited text.
CSV = TableFormat("CSV", ".csv", "delimited", b"")
TABLE_FORMATS = (
    CSV,
    TableFormat("Excel", ".xlsx", "workbook", b"PK\x03\x04"),
    TableFormat("Parquet", ".parquet", "parquet", b"PAR1"),
)


def format_to_read(data: bytes) -> TableFormat:
    fitting = (each for each in TABLE_FORMATS if each.magic and data.startswith(each.magic))
    return next(fitting, CSV)


def format_to_write(name: str) -> TableFormat:
    return next((each for each in TABLE_FORMATS if name.lower().endswith(each.suffix)), CSV)


def names_of(formats: Iterable[NetworkFormat | TableFormat]) -> str:
    """As a choice in a sentence, such as `CSV, Excel or Parquet`."""
    *others, last = dict.fromkeys(each.name for each in formats)
    return f"{', '.join(others)} or {last}"
