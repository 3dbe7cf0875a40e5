"""The cells that hold readings, positions and standard deviations, and their quality.

Quality comes in words, in columns of flags, or in the codes of a protocol. Protocols give one code
opposite meanings, so a column's codes are read by one convention, and never one by one.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jdse.errors import listed
from jdse.io.quality_codes import CONVENTIONS, Convention, Quality
from jdse.io.readings import columns
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import is_empty, keyword, quoted, text_of, whole_number

_EMPTY_POSITION = "they are positions with no value"

_STATUSES = dict.fromkeys(["closed", "close", "on", "true", "inservice", "ein", "wahr"], 1.0)
_STATUSES |= dict.fromkeys(["open", "opened", "off", "false", "outofservice", "aus", "falsch"], 0.0)
_POSITION = re.compile(r"[-+]?\d{1,9}(\.\d*)?(e[-+]?\d\d?)?", re.IGNORECASE)

BAD_QUALITY = "their quality is marked as bad, uncertain or substituted"

_GOOD = re.compile(r"(good|gut).*|ok|okay|valid|gültig|normal|g|nan?|none|null|")
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|doubtful|fail|fault|error|schlecht|ungültig).*"
    r"|not(good|ok|valid|topical|connected|renewed)|nok|b|u|stale|old(data)?|outdated|frozen|test"
    r"|blocked|overflow|outofrange|outofservice|offline|offscan|missing|nodata|timeout|iotimeout"
    r"|comm(unication)?s?(fail(ure|ed)?|lost|loss|error)|estimated|gestört"
)
_SUBSTITUTED = re.compile(r"substitut|manual|overrid|forced|edited|replaced|ersatz")
# What may follow "good", and take it back.
_BUT = re.compile(
    r"test|simulat|estimated|blocked|bad|invalid|questionable|uncertain|old|stale|nottopical"
    r"|overflow|outofrange|oscillat|inconsistent|inaccurate|fail|nodata"
)
# Columns of true and false, with what each of the two means.
_FLAGS = dict.fromkeys(["good", "isgood", "valid"], (Quality.GOOD, Quality.BAD))
_FLAGS |= dict.fromkeys(["substituted", "issubstituted"], (Quality.SUBSTITUTED, Quality.GOOD))
_FLAGS |= dict.fromkeys(
    ["questionable", "isquestionable", "suspect", "invalid", "bad", "nottopical", "blocked"],
    (Quality.BAD, Quality.GOOD),
)
_TRUTHS = dict.fromkeys(["true", "1", "-1", "yes", "y", "wahr"], 0)
_TRUTHS |= dict.fromkeys(["false", "0", "no", "n", "falsch"], 1)
COLUMN_WORDS = ("quality", "qualität", "qual", "status", *_FLAGS)
"""What a column of qualities may be called, beside the tag that it is for."""


def of_rows(meters: pd.DataFrame, column: str, meter: np.ndarray) -> np.ndarray:
    """A column of `meters` for each of these meters, with 0 or False for `NO_METER`."""
    values = meters[column].to_numpy()
    return np.append(values, np.zeros(1, values.dtype))[meter]


def row_values(
    table: Table,
    wanted: list[int],
    meters: pd.DataFrame,
    meter: np.ndarray,
    options: ReadOptions,
    ignored: np.ndarray | bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The value and any further numbers of each row, and which rows have a bad quality."""
    is_position = of_rows(meters, "is_position", meter)
    quality = read_qualities(table, overall_columns(table), options).max(axis=1, initial=0)
    bad = is_unusable(quality, is_position)
    per_cent = of_rows(meters, "per_cent", meter)
    values = table.numbers(wanted, per_cent[:, None], (bad | is_position | ignored)[:, None])
    if len(rows := np.flatnonzero(is_position & ~bad)):
        is_status = (meters["measurement_type"] == "status").to_numpy()[meter[rows]]
        values = values.copy()
        values[rows, 0] = position_values(table.take(rows, wanted[:1]), 0, is_status)
    return values, bad


def skipped_rows(
    meters: pd.DataFrame, meter: np.ndarray, value: np.ndarray, bad: np.ndarray
) -> dict[str, int]:
    """How many rows say nothing, by reason. An empty reading is only missing at that time."""
    is_blank = of_rows(meters, "is_position", meter) & np.isnan(value) & ~bad
    return {BAD_QUALITY: int(np.sum(bad & (meter >= 0))), _EMPTY_POSITION: int(is_blank.sum())}


def position_values(table: Table, column: int, is_status: np.ndarray | bool) -> np.ndarray:
    """NaN where a cell is empty."""
    codes, cells = table.distinct(column)
    texts = [text_of(cell).replace(",", ".").replace("−", "-") for cell in cells]
    numbers = np.array([float(text) if _POSITION.fullmatch(text) else np.nan for text in texts])
    words = np.array([_STATUSES.get(keyword(text), np.nan) for text in texts])
    values = np.where(is_status, np.fmax(numbers, words)[codes], numbers[codes])
    filled = np.array([not is_empty(text_of(cell)) for cell in cells], bool)[codes]
    for row in np.flatnonzero(filled & np.isnan(values))[:1]:
        status = np.broadcast_to(is_status, len(table))[row]
        advice = "1 or 0, closed or open, or on or off" if status else "a whole number"
        raise table.error(row, f"{quoted(cells[codes[row]])} is not a position; give {advice}")
    return values


def check_std(table: Table, std: np.ndarray, needed: np.ndarray) -> None:
    for row in np.flatnonzero(std < 0)[:1]:
        raise table.error(row, f"std_dev is {std[row]:g}; it cannot be negative")
    for row in np.flatnonzero(needed & np.isnan(std))[:1]:
        raise table.error(row, "std_dev is empty; give the meter's, or 0 for an exact reading")


# Quality


def overall_columns(table: Table) -> dict[int, str]:
    """The columns that speak for a whole row, each with its word."""
    found = {table.find([word]): word for word in _FLAGS} | {columns.find(table, "quality"): ""}
    return {column: word for column, word in found.items() if column is not None}


def read_qualities(table: Table, words: dict[int, str], options: ReadOptions) -> np.ndarray:
    """A row per row and a column per column of `words`. An empty cell counts as good."""
    parts = [table.distinct(column) for column in words]
    texts = [[text_of(cell) for cell in cells] for _, cells in parts]
    flags = [_FLAGS.get(keyword(word)) for word in words.values()]
    coded = {text for column, flag in zip(texts, flags, strict=True) if not flag for text in column}
    verdicts, advice = _verdicts(coded, options)
    qualities = np.zeros((len(table), len(parts)), np.int8)
    for index, (column, (codes, _), own) in enumerate(zip(words, parts, texts, strict=True)):
        found = [_flag(text, flag) if (flag := flags[index]) else verdicts[text] for text in own]
        if unclear := [code for code, quality in enumerate(found) if quality is None]:
            shown, name = (
                listed(quoted(own[code]) for code in unclear),
                quoted(table.header[column]),
            )
            problem = (
                "is neither true nor false" if flags[index] else f"may be good or bad; {advice}"
            )
            row = int(np.argmax(codes == unclear[0]))
            raise table.error(row, f"the quality {shown} under {name} {problem}")
        qualities[:, index] = np.array(found, np.int8)[codes]
    return qualities


def is_unusable(quality: np.ndarray, is_position: np.ndarray) -> np.ndarray:
    return quality > np.where(is_position, Quality.SUBSTITUTED, Quality.GOOD)


def _flag(text: str, meanings: Sequence[Quality]) -> Quality | None:
    truth = _TRUTHS.get(text.casefold())
    return meanings[truth] if truth is not None else None if text else Quality.GOOD


def _verdicts(texts: set[str], options: ReadOptions) -> tuple[dict[str, Quality | None], str]:
    """What each text means, and what to do about those for which that is not known."""
    told = {
        _code(text.strip()): quality
        for quality, given in {
            Quality.GOOD: options.good_quality,
            Quality.BAD: options.bad_quality,
        }.items()
        for text in (given.split(",") if given else ())
    }
    codes = {text: _code(text) for text in texts}
    numbers = {code for code in codes.values() if isinstance(code, int)}
    fitting = [name for name, each in CONVENTIONS.items() if _fits_codes(each, numbers, told)]
    is_settled = len(fitting) == 1 and CONVENTIONS[fitting[0]].is_distinctive
    convention = CONVENTIONS.get(options.quality or (fitting[0] if is_settled else ""))

    def verdict(code: int | str) -> Quality | None:
        if isinstance(code, str):
            return _of_word(code)
        return convention.quality(code) if convention and not code >> convention.bits else None

    advice = "say which with --good-quality or --bad-quality"
    if numbers - told.keys() and options.quality:
        advice = f"it is no code of {options.quality}, so {advice}"
    elif numbers - told.keys():
        likely = f" (these codes fit {listed(fitting)})" if fitting else ""
        advice = f"give --quality {'|'.join(CONVENTIONS)}{likely}, or {advice}"
    return {text: told.get(code, verdict(code)) for text, code in codes.items()}, advice


def _fits_codes(convention: Convention, numbers: set[int], told: dict[int | str, Quality]) -> bool:
    """It must define every code, find some readings plainly good, and agree with the user."""
    return (
        all(not code >> convention.bits and convention.defines(code) for code in numbers)
        and any(map(convention.is_plain, numbers))
        and all(bool(convention.quality(c)) == bool(told[c]) for c in numbers if c in told)
    )


def _of_word(word: str) -> Quality | None:
    if _BAD.fullmatch(word):
        return Quality.BAD
    if _SUBSTITUTED.search(word):
        return Quality.BAD if _BUT.search(word.replace("blocked", "")) else Quality.SUBSTITUTED
    if _GOOD.fullmatch(word):
        return Quality.BAD if _BUT.search(word) else Quality.GOOD
    return None


def _code(text: str) -> int | str:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text, re.IGNORECASE):
        return int(text, 16)
    if re.fullmatch(r"[01]{13,14}", text):
        return int(text[::-1], 2)  # IEC 61850 writes its bit 0 first.
    number = whole_number(text.removeprefix("-"), None)
    if number is None:
        return keyword(text)
    if text.startswith("-"):
        # Some exports write UA's 32 bits as a signed number.
        return 2**32 - number if 2**30 < number <= 2**31 else text
    return number
