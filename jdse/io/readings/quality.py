"""The quality that a historian gives each reading, in words or in OPC's codes."""

import re
from collections.abc import Sequence

import numpy as np

from jdse.errors import listed
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import keyword, quoted, text_of, whole_number

BAD_QUALITY = "their quality is marked as bad or uncertain"

_GOOD = re.compile(r"(good|gut).*|ok|okay|valid|gültig|normal|g|nan?|none|null|")
_BAD = re.compile(
    r"(bad|uncertain|invalid|questionable|suspect|doubtful|fail|fault|error|schlecht|ungültig).*"
    r"|not(good|ok|valid|topical|connected|renewed)|nok|b|u|stale|old(data)?|outdated|frozen"
    r"|blocked|overflow|outofrange|outofservice|offline|offscan|missing|nodata|timeout|iotimeout"
    r"|comm(unication)?s?(fail(ure|ed)?|lost|loss|error)|substituted|manual|estimated|gestört"
)
# OPC DA has two bits of quality, four of substatus and two of limit. UA has its quality on top.
_DA_GOOD = {*range(192, 196), *range(216, 220)}
_DA_BAD = {*range(4, 36), *range(64, 72), *range(80, 92)}
_UA_NOT_GOOD = range(2**30, 3 * 2**30)
_UA_GOOD = range(2**16, 2**30, 2**16)


def marked_bad(table: Table, columns: Sequence[int], options: ReadOptions) -> np.ndarray:
    """A row per row and a column per column of qualities. An empty cell counts as good."""
    parts = [table.distinct(column) for column in columns]
    texts = [[text_of(cell) for cell in cells] for _, cells in parts]
    verdicts = _verdicts({text for column in texts for text in column}, options)
    bad = np.zeros((len(table), len(parts)), bool)
    for index, ((codes, _), column) in enumerate(zip(parts, texts, strict=True)):
        if unclear := [code for code, text in enumerate(column) if verdicts[text] is None]:
            raise table.error(
                int(np.argmax(codes == unclear[0])),
                f"the quality {listed(quoted(column[code]) for code in unclear)} may be good or "
                "bad; say which with --good-quality or --bad-quality",
            )
        bad[:, index] = np.array([not verdicts[text] for text in column], bool)[codes]
    return bad


def _verdicts(texts: set[str], options: ReadOptions) -> dict[str, bool | None]:
    """Whether each text means good, or None if that is not known."""
    told = {
        _code(text.strip()): is_good
        for is_good, given in ((True, options.good_quality), (False, options.bad_quality))
        for text in (given.split(",") if given else ())
    }
    codes = {text: _code(text) for text in texts}
    numbers = {code for code in codes.values() if isinstance(code, int)} - told.keys()
    # 0 is bad in OPC DA and good in OPC UA, so the other codes must show which is meant.
    is_da = bool(numbers & _DA_GOOD)
    is_ua = any(number in _UA_NOT_GOOD or number in _UA_GOOD for number in numbers)

    def verdict(code: int | str) -> bool | None:
        if isinstance(code, str):
            return True if _GOOD.fullmatch(code) else False if _BAD.fullmatch(code) else None
        if code in _DA_GOOD or code in _UA_GOOD or (code == 0 and is_ua and not is_da):
            return True
        if code in _UA_NOT_GOOD or (is_da and not is_ua and (code < 4 or code in _DA_BAD)):
            return False
        return None

    return {text: told.get(code, verdict(code)) for text, code in codes.items()}


def _code(text: str) -> int | str:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text, re.IGNORECASE):
        return int(text, 16)
    number = whole_number(text.removeprefix("-"), None)
    if number is None:
        return keyword(text)
    if text.startswith("-"):
        # Some exports write UA's 32 bits as a signed number.
        return 2**32 - number if 2**30 < number <= 2**31 else text
    return number
