"""What a cell says, whether it holds text, nothing, or a number with either decimal mark."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jdse.errors import InputError

_EMPTY = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "\\n"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "nil", "none", "null", "(null)"}
    # Spreadsheet errors
    | {"#n/a", "#na", "#nv", "#div/0!", "#null!", "#num!", "#ref!", "#value!"}
    # Historians' states
    | {"bad", "bad input", "comm fail", "i/o timeout", "missing", "no data", "shutdown"}
    | {"access denied", "arc off-line", "bad data", "bad output", "bad total", "bad_quality"}
    | {"calc failed", "calc off", "calc overflow", "calc timeout", "configure", "doubtful"}
    | {"equip fail", "error", "failed", "inp outrange", "intf shut", "invalid data", "no result"}
    | {"invalid float", "no lab data", "no sample", "not connect", "out of serv", "over range"}
    | {"overflow_st", "pt created", "scan off", "scan timeout", "set to bad", "snapfix"}
    | {"under range", "unit down", "wrong type", "[-11059] no good data for calculation"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_WHOLE = {
    ".": re.compile(r"\+?(\d{1,18}|[1-9]\d{0,2}(?:[, ']\d{3}){1,5})(?:\.0*|,00?)?"),
    ",": re.compile(r"\+?(\d{1,18}|[1-9]\d{0,2}(?:[. ']\d{3}){1,5})(?:,0*|\.00?)?"),
}
_NUMBER = re.compile(r"[-+−]?(\d*([.,]\d*)?|\d{1,3}([., ']\d{3})+([.,]\d*)?)(e[-+]?\d+)?", re.I)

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


class PerCent(float):
    """A number that its cell shows with a per cent sign: 99.5 for 99.5 %."""

    def __str__(self) -> str:
        return f"{self:g}%"


def text_of(cell: object) -> str:
    """The cell on one line, without stray spaces."""
    if isinstance(cell, str):
        return _tidy(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return _tidy(str(cell))


def is_empty(text: str) -> bool:
    return text.lower() in _EMPTY


def looks_numeric(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def keyword(cell: object) -> str:
    """The form in which `Std Dev`, `std_dev` and `STDDEV` are the same word."""
    return _keyword(text_of(cell))


def whole_number(text: str, decimal: str | None) -> int | None:
    match = _WHOLE[decimal or "."].fullmatch(text)
    return int(re.sub(r"\D", "", match[1])) if match else None


def quoted(cell: object) -> str:
    """The cell as a message shows it."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text_of(cell)[:61])
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = " ".join(text.split())
    # Quotes that follow a space after the delimiter are left in the cell.
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


@lru_cache(maxsize=4096)
def _keyword(text: str) -> str:
    return re.sub(r"[\s_.\-/'\"#]", "", unicodedata.normalize("NFKC", text).casefold())


# Whole columns of numbers that are written as text


def parse_numbers(
    cells: pa.ChunkedArray, decimal: str | None, complain: Complaint
) -> tuple[np.ndarray, str | None, np.ndarray]:
    """The cells' values, NaN where empty, their decimal mark, and which have a per cent sign.

    `decimal` counts only if every cell makes sense with either mark.
    """
    cells = pc.ascii_lower(pc.utf8_trim(cells, _PADDING))
    cells = pc.if_else(pc.is_in(cells, pa.array(_EMPTY)), None, cells)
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
