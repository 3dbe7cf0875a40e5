"""Tables in text files, with commas, semicolons, tabs or bars between the cells."""

import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from jdse import limits
from jdse.errors import InputError, warn
from jdse.io.tables.header import SEARCHED_ROWS, find_header, header_names
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.rows import split_line, split_rows
from jdse.io.tables.table import Table
from jdse.io.text import decode, detect_encoding

_DELIMITERS = ",;\t|"
_CELL_BYTES = 4  # even for an empty one
_DECLARATION = re.compile(r'"?sep=(.)', re.IGNORECASE)


def as_utf8(data: bytes, source: str, options: ReadOptions) -> bytes:
    """The same text in UTF-8, with `\\n` for every line end."""
    if data.isascii() and not any(mark in data for mark in (b"\r", b"\0", b"\x1a")):
        return data
    encoding = detect_encoding(data)
    if not encoding.startswith("utf"):
        if options.encoding is None:
            warn(f"{source}: not Unicode, so read as {encoding}; if that is wrong, give --encoding")
        encoding = options.encoding or encoding
    return decode(data, encoding, source).encode()


def read_delimited(text: bytes, source: str, known: Collection[str], options: ReadOptions) -> Table:
    lines = list(islice(io.BytesIO(text), SEARCHED_ROWS))
    declared = _DECLARATION.match(lines[0].decode()) if lines else None
    present = [mark for mark in _DELIMITERS if any(mark.encode() in line for line in lines)]
    delimiters = [declared[1]] if declared and declared[1] in present else present or [","]
    headers = {mark: find_header(_split(lines, mark), known) for mark in delimiters}
    delimiter = max(headers, key=lambda mark: headers[mark][:2])
    header = headers[delimiter]
    if not header.width:
        raise InputError(f"{source}: the file is empty")

    rows = list(_split(lines[header.row :][:20], delimiter))
    names = header_names(rows[0])
    # Some programs end every row with a delimiter.
    widths = Counter(map(len, rows))
    width = max(widths.most_common(1)[0][0], len(names))
    size = (text.count(b"\n") + 1) * width * _CELL_BYTES
    limits.require_at_most(size, limits.UNPACKED_BYTES, "bytes unpacked", source)
    start = sum(map(len, lines[: header.row + 1]))
    cells = split_rows(text, start, delimiter, len(names), width, header.row + 2, source)

    # Commas between cells go with decimal points, unless some cells are quoted.
    plain = delimiter == "," and not re.search(rb'"[-+ ]*\d+,\d', text)
    return Table(source, names, cells, cells.index, options.decimal or ("." if plain else None))


def _split(lines: list[bytes], delimiter: str) -> Iterator[list[str]]:
    return (split_line(line.decode(), delimiter) for line in lines)
