"""Numbers written as text, with either decimal mark."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jdse.errors import InputError
from jdse.io.tables.cells import EMPTY

Complaint = Callable[[int, str], InputError]
"""Makes the error for the cell at a position, given what is wrong with it."""

_OTHER_MARK = {".": ",", ",": "."}
_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\"'"
_SPACERS = " '’\xa0\u202f\u2009"
_RESPELLINGS = {
    f"[{_SPACERS}]?%$": "",
    "[−–‑－]": "-",
    r"^\(([0-9].*)\)$": r"-\1",
    "^([0-9].*)-$": r"-\1",
    "([0-9])d([+-]?[0-9]+)$": r"\1e\2",
    "∞": "inf",
}


def parse_numbers(
    cells: pa.ChunkedArray, decimal: str | None, complain: Complaint
) -> tuple[np.ndarray, str | None, np.ndarray]:
    """The cells' values, NaN where empty, their decimal mark, and which have a per cent sign.

    `decimal` counts only if every cell makes sense with either mark.
    """
    cells = pc.ascii_lower(pc.utf8_trim(cells, _PADDING))
    cells = pc.if_else(pc.is_in(cells, pa.array(EMPTY)), None, cells)
    # Most tables show their mark early and need no respelling, which is several times faster.
    for mark, other in _OTHER_MARK.items():
        if _shows_mark(cells[:1000], mark) and _first(pc.match_substring(cells, other)) < 0:
            with suppress(pa.ArrowInvalid):
                return (
                    _floats(pc.replace_substring(cells, mark, ".")),
                    mark,
                    np.zeros(len(cells), bool),
                )
    per_cent = pc.fill_null(pc.ends_with(cells, "%"), False).to_numpy()
    for pattern, replacement in _RESPELLINGS.items():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return *_parse(cells, decimal, complain), per_cent


def _parse(
    cells: pa.ChunkedArray, decimal: str | None, complain: Complaint
) -> tuple[np.ndarray, str | None]:
    misfits = {mark: pc.invert(_fit(cells, mark)) for mark in _OTHER_MARK}
    marks = [mark for mark in misfits if _first(misfits[mark]) < 0]
    if not marks:
        if (position := _first(pc.and_(*misfits.values()))) >= 0:
            raise complain(position, "is not a number; correct it or leave it empty")
        rarer = min(misfits.values(), key=lambda misfit: pc.sum(misfit).as_py())
        raise complain(_first(rarer), "has another decimal mark than other rows; use one mark")
    if len(marks) == 1:
        decimal = marks[0]
    elif decimal is None and (position := _first(pc.match_substring_regex(cells, "[.,]"))) >= 0:
        raise complain(
            position, "may have a decimal mark or a thousands mark; give --decimal . or --decimal ,"
        )
    mark = decimal or "."
    cells = pc.replace_substring_regex(cells, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
    return _floats(pc.replace_substring(cells, mark, ".")), decimal


def _fit(cells: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Which cells are numbers if `mark` is the decimal mark."""
    spacer = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    # Groups of two are India's lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}({spacer}\d{{2,3}})*{spacer}\d{{3}}([{mark}]\d*)?"
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    return pc.match_substring_regex(cells, f"^[+-]?({plain}|{grouped}|inf|infinity)$")


def _shows_mark(cells: pa.ChunkedArray, mark: str) -> bool:
    return _first(pc.and_not(_fit(cells, mark), _fit(cells, _OTHER_MARK[mark]))) >= 0


def _first(flags: pa.ChunkedArray) -> int:
    return pc.index(flags, True).as_py()


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.cast(cells, pa.float64()).to_numpy()
