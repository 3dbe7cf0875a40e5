"""The records of a RAW or RAWX file, as a table for each section.

Sections and fields go by their names in RAWX. Only the fields that bear on the model are kept.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jdse.errors import InputError, warn
from jdse.io.networks.node_breaker import unmodelled
from jdse.io.tables.cells import quoted

Record = dict[str, Any]
Case = dict[str, pd.DataFrame]
"""Each table is indexed by where a record stands in the file, for messages."""

_VERSIONS = range(29, 36)
_NEEDED, _UNSET = None, math.nan
_MOST_BLOCKS, _POINTS_PER_LINE = 8, 6


def _each(fields: Record, suffixes: Any) -> Record:
    return {key.format(suffix): value for suffix in suffixes for key, value in fields.items()}


# What a blank field stands for. `_UNSET` is where that depends on other fields.
_FIELDS: dict[str, Record] = {
    "caseid": {"ic": 0, "sbase": 100},
    "bus": {
        "ibus": _NEEDED, "name": "", "baskv": 0, "ide": 1, "gl": 0, "bl": 0, "vm": 1, "va": 0,
        "nvhi": _UNSET, "nvlo": _UNSET,
    },
    "load": {"ibus": _NEEDED, "loadid": "1", "stat": 1, "dgenm": 0}
    | dict.fromkeys(("pl", "ql", "ip", "iq", "yp", "yq", "dgenp", "dgenq"), 0),
    "fixshunt": {"ibus": _NEEDED, "shntid": "1", "stat": 1, "gl": 0, "bl": 0},
    "generator": {
        "ibus": _NEEDED, "machid": "1", "pg": 0, "qg": 0, "qt": 9999, "qb": -9999, "vs": 1,
        "ireg": 0, "stat": 1,
    },
    "acline": {"ibus": _NEEDED, "jbus": _NEEDED, "ckt": "1", "xpu": _NEEDED, "name": "", "stat": 1}
    | dict.fromkeys(("rpu", "bpu", "rate1", "gi", "bi", "gj", "bj"), 0),
    "sysswd": {"ibus": _NEEDED, "jbus": _NEEDED, "ckt": "1", "xpu": 1e-4, "stat": 1, "name": ""},
    "transformer": {
        "ibus": _NEEDED, "jbus": _NEEDED, "kbus": 0, "ckt": "1", "cw": 1, "cz": 1, "cm": 1,
        "mag1": 0, "mag2": 0, "name": "", "stat": 1, "zcod": 0,
    }
    | _each({"r{}": 0, "x{}": _UNSET, "sbase{}": _UNSET}, ("1_2", "2_3", "3_1"))
    | _each({"windv{}": _UNSET, "rma{}": _UNSET, "rmi{}": _UNSET, "ntp{}": 33}, "123")
    | _each({"nomv{}": 0, "ang{}": 0, "wdg{}rate1": 0, "cod{}": 0, "tab{}": 0}, "123"),
    "twotermdc": {"name": "", "mdc": 0, "rdc": 0, "setvl": 0, "vschd": 0}
    | _each({"ip{}": _NEEDED, "nb{}": 1, "anmn{}": 0, "ebas{}": 0, "tr{}": 1, "tap{}": 1}, "ri"),
    "vscdc": {"name": "", "mdc": 1}
    | _each({"ibus{}": _NEEDED, "type{}": 0, "mode{}": 1, "dcset{}": 0, "acset{}": 1}, "12"),
    "impcor": {"itable": _NEEDED, "tap": 0, "refact": 0, "imfact": 0},
    "ntermdc": {"name": "", "nconv": 0, "ndcbs": 0, "ndcln": 0, "mdc": 0},
    "facts": {"name": "", "ibus": _NEEDED, "jbus": 0, "mode": 1, "vset": 1},
    "swshunt": {"ibus": _NEEDED, "shntid": "1", "stat": 1, "binit": 0}
    | _each({"s{}": 1, "n{}": 0, "b{}": 0}, range(1, _MOST_BLOCKS + 1)),
    "gne": {"name": ""},
    "indmach": {"ibus": _NEEDED, "imid": "1", "stat": 1},
    "sub": {"isub": _NEEDED, "lati": 0, "long": 0},
    "subnode": {"isub": _NEEDED, "inode": _NEEDED, "name": "", "ibus": _NEEDED, "stat": 1},
    "subswd": {
        "isub": _NEEDED, "inode": _NEEDED, "jnode": _NEEDED, "swdid": "1", "name": "", "stat": 1,
    },
    "subterm": {
        "isub": _NEEDED, "inode": _NEEDED, "type": "", "eqid": "1", "ibus": _NEEDED, "jbus": 0,
        "kbus": 0,
    },
}  # fmt: skip

_FIELD = re.compile(
    r"""\s*+(?:'(.*?)'(?=[\s,/]|$)|"([^"]*+)"|(?=[^\s/])([^\s,/]*+))(?:\s*+,)?""",
)
_VERSION_IN_COMMENT = re.compile(r"(?:PSS\S{0,4}E|RAWD?)[- ]?(\d\d)", re.IGNORECASE)
# Some programs write the largest float, or infinity, where a limit is absent.
_LIMIT = re.compile(r"q[tb]|.*rate1|nv(hi|lo)")
_NO_LIMIT = re.compile(r"[-+]?(inf(inity)?|nan|[\d.]+e\+?([2-9]\d|\d{3}))", re.IGNORECASE)
_TITLES = {
    "LOAD": "load", "FIXED SHUNT": "fixshunt", "GENERATOR": "generator", "BRANCH": "acline",
    "TRANSFORMER": "transformer", "IMPEDANCE CORRECTION": "impcor", "SWITCHED SHUNT": "swshunt",
}  # fmt: skip
_ENDED = re.compile(rf"END OF ({'|'.join(_TITLES)}) DATA", re.IGNORECASE | re.ASCII)
_OLD_BUS_FIELDS, _LONGEST_LINE = 11, 2000


def read_case(name: str, text: str) -> Case:
    records = (
        _json_records(name, text) if text.lstrip()[:1] == "{" else _RecordReader(name, text).read()
    )
    case = {section: _table(name, section, records[section]) for section in _FIELDS}
    _refuse_unmodelled(name, case)
    return case


def _layouts(version: int) -> dict[str, list[str]]:
    """The sections in their order, with the fields on each line of a record. `_` is not used."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    more_rates, node = since(34, "_ " * 11, "_ _"), since(35, "_")
    winding = f"windv# nomv# ang# wdg#rate1 {more_rates} cod# _ {node} rma# rmi# _ _ ntp# tab#"
    blocks = " ".join(f"{since(35, f's{n}')} n{n} b{n}" for n in range(1, _MOST_BLOCKS + 1))
    control = f"{since(35, 'shntid')} _ {since(32, '_ stat')} _ _ _ {node} {since(30, '_')} _"
    layouts = {
        "bus": [f"ibus name baskv ide {since(31, '', 'gl bl')} _ _ {since(31, '_')} vm va "
                + since(31, "nvhi nvlo")],
        "load": ["ibus loadid stat _ _ pl ql ip iq yp yq _ _ _ dgenp dgenq dgenm"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [f"ibus machid pg qg qt qb vs ireg {node} _ _ _ _ _ _ stat"],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} rate1 {more_rates} "
                   "gi bi gj bj stat"],
        "sysswd": [f"ibus jbus ckt xpu _ {more_rates} stat _ _ _ name"],
        "transformer": [
            "ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat _ _ _ _ _ _ _ _ _ zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *(winding.replace("#", number) for number in "123"),
        ],
        "area": [""],
        "twotermdc": [
            "name mdc rdc setvl vschd",
            *("ip# nb# _ anmn# _ _ ebas# tr# tap#".replace("#", end) for end in "ri"),
        ],
        "vscdc": ["name mdc", *("ibus# type# mode# dcset# acset#".replace("#", n) for n in "12")],
        "impcor": ["itable"],
        "ntermdc": ["name nconv ndcbs ndcln mdc"],
        **{section: [""] for section in ("msline", "zone", "iatransfer", "owner")},
        "facts": ["name ibus jbus mode _ _ vset"],
        "swshunt": [f"ibus {control} binit {blocks}"],
        "gne": ["name"],
        "indmach": ["ibus imid stat"],
        "sub": ["isub _ lati long"],
    }  # fmt: skip
    begins = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}
    order = [section for section in layouts if version >= begins.get(section, 0)]
    if version < 31:
        order.insert(order.index("impcor"), order.pop(order.index("swshunt")))
    return {section: layouts[section] for section in order}


class _RecordReader:
    """Nothing but their order tells the sections apart. Each ends with a record that is 0."""

    def __init__(self, name: str, text: str) -> None:
        lines = enumerate(text.split("\n"), 1)
        self._lines = [(number, line) for number, line in lines if line.lstrip()[:2] != "@!"]
        self._name, self._next = name, 0
        self._records: dict[str, dict[str, Record]] = defaultdict(dict)

    def read(self) -> dict[str, dict[str, Record]]:
        while self._next < len(self._lines) and not self._lines[self._next][1].strip():
            self._next += 1
        if self._next + 3 >= len(self._lines):
            raise InputError(f"{self._name}: it is too short to be a RAW file; export it again")
        heading, fields = self._lines[self._next][1], self._line()
        self._records["caseid"][self._place] = _named("ic sbase", fields)
        self._next += 2
        self._version = self._version_of(heading, fields)
        if self._version >= 34 and not re.fullmatch(r"[1-9]\d*", "".join(self._peek()[:1])):
            list(self._section())  # The solver's options.
        layouts = _layouts(self._version)
        for number, (section, layout) in enumerate(layouts.items()):
            if not self._peek():
                self._stop_before(list(layouts)[number:])
                break
            for fields in self._section():
                self._take(section, layout, fields)
                if (
                    section == "gne"
                ):  # Its further lines cannot be told from records. It is refused.
                    return self._records
            self._check_comment(section)
        while fields := self._peek():
            self._line()
            if fields[0].upper() == "Q":
                break
            if fields[0] != "0":
                raise self._error(f"version {self._version} has no more sections; is it another?")
        return self._records

    @property
    def _place(self) -> str:
        return f"line {self._lines[self._next - 1][0]}"

    @property
    def _text(self) -> str:
        return self._lines[self._next - 1][1]

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._name}, {self._place}: {problem}")

    def _line(self) -> list[str]:
        if self._next == len(self._lines):
            raise self._error("the file ends in the middle of a section; export it again")
        line, self._next = self._lines[self._next][1], self._next + 1
        if len(line.rstrip()) > _LONGEST_LINE:
            raise self._error("the line is far too long; are line ends missing?")
        fields, start = [], 0
        while match := _FIELD.match(line, start):
            fields.append((match[1] or match[2] or match[3] or "").rstrip())
            start = match.end()
        return fields

    def _peek(self) -> list[str]:
        """The next record's fields, past empty lines and comments; none at the end of the file."""
        while self._next < len(self._lines):
            if fields := self._line():
                self._next -= 1
                return fields
        return []

    def _section(self) -> Iterator[list[str]]:
        while "".join(self._peek()[:1]).upper() != "Q" and (fields := self._line())[:1] != ["0"]:
            yield fields

    def _check_comment(self, section: str) -> None:
        """A section that is missing or extra shifts the rest, and only a comment may show it."""
        said = _ENDED.search(self._text)
        if said and self._records[section] and _TITLES[said[1].upper()] != section:
            warn(
                f"{self._name}, {self._place}: its comment ends the {said[1].lower()} data, but by "
                f"the order of version {self._version} that section is '{section}'; is one missing?"
            )

    def _stop_before(self, sections: list[str]) -> None:
        """Some programs leave out the last sections, and the Q that should stand for them."""
        if "transformer" in sections:
            raise self._error("the file ends before its transformers; export it again")
        if "swshunt" in sections:
            warn(f"{self._name}: it ends with no Q before its switched shunts; is it whole?")

    def _version_of(self, heading: str, fields: list[str]) -> int:
        """Up to version 30 the first line need not say."""
        stated = "".join(fields[2:3]).partition(".")[0]
        if stated in ("", "0") and (comment := _VERSION_IN_COMMENT.search(heading)):
            stated = comment[1]
        if stated in ("", "0") and len(self._peek()) == _OLD_BUS_FIELDS:
            stated = "30"
        if stated not in map(str, _VERSIONS):
            what = f"it is of version {quoted(stated)}" if stated else "line 1 gives no version"
            choice = f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
            raise InputError(f"{self._name}: {what}; export it again in a version from {choice}")
        return int(stated)

    def _take(self, section: str, layout: list[str], fields: list[str]) -> None:
        place, record = self._place, _named(layout[0], fields)
        if section == "impcor":
            return self._take_corrections(record, fields[1:])
        if section == "swshunt" and self._version == 30 and _has_text(self._text, 5):
            record = _named(_layouts(29)[section][0], fields)  # The two differ in nothing else.
        has_two_windings = section == "transformer" and not _number(fields[2:3], 0)
        for line in layout[1 : len(layout) - has_two_windings]:
            record |= _named(line, self._line())
        self._records[section][place] = record
        if section == "ntermdc":
            counts = _table(self._name, section, {place: record})[["nconv", "ndcbs", "ndcln"]]
            for _ in range(int(counts.to_numpy().sum())):
                self._line()
        if section == "sub":
            self._take_substation({"isub": fields[0]})
        return None

    def _take_corrections(self, table: Record, fields: list[str]) -> None:
        """Since version 34 the factors are complex, and a full line may be continued."""
        names = ["tap", "refact", "imfact"][: 2 + (self._version >= 34)]
        while True:
            for first in range(0, len(fields), len(names)):
                point = _named(" ".join(names), fields[first:])
                self._records["impcor"][f"{self._place}, point {first // len(names) + 1}"] = (
                    table | point
                )
            is_full = len(names) == 3 and len(fields) == 3 * _POINTS_PER_LINE
            if not (is_full and _number(fields[-2:-1], 0) and len(self._peek()) % 3 == 0):
                return
            fields = self._line()

    def _take_substation(self, station: Record) -> None:
        for section, layout in {
            "subnode": "inode name ibus stat",
            "subswd": "inode jnode swdid name _ stat",
            "subterm": "ibus inode type {} eqid",
        }.items():
            for fields in self._section():
                others = {"B": "jbus", "2": "jbus", "3": "jbus kbus"}.get("".join(fields[2:3]), "")
                self._records[section][self._place] = station | _named(
                    layout.format(others), fields
                )


def _refuse_unmodelled(name: str, case: Case) -> None:
    for records, what, stand_in in [
        (case["ntermdc"].query("mdc != 0"), "multi-terminal DC line", "loads"),
        (
            case["facts"].query("jbus != 0 and mode != 0"),
            "series FACTS device",
            "a branch or loads",
        ),
        (case["gne"], "GNE device", "a load"),
        (case["indmach"].query("stat != 0"), "induction machine", "a load"),
    ]:
        for place, record in records.iterrows():
            if "name" in record:
                label = quoted(record["name"])
            else:
                label = f"{record['ibus']:.15g}, {quoted(record['imid'])}"
            raise InputError(f"{name}, {place}: {unmodelled(f'{what} {label}', stand_in)}")


def _has_text(line: str, place: int) -> bool:
    """Whether the field at a place is in quotes."""
    return any(match[3] is None for match in list(_FIELD.finditer(line))[place : place + 1])


def _named(layout: str, fields: list[str]) -> Record:
    return dict(zip(layout.split(), fields, strict=False))


def _number(fields: list[Any], blank: Any) -> float:
    """Of the one field, if there is one. NaN if it is no number."""
    if not fields or fields[0] in ("", None):
        return blank
    try:
        number = float(str(fields[0]).upper().replace("D", "E"))
    except ValueError:
        return math.nan
    return number if abs(number) < 1e15 else math.nan


def _table(name: str, section: str, records: dict[str, Record]) -> pd.DataFrame:
    columns = {}
    for field, default in _FIELDS[section].items():
        cells = [record.get(field) for record in records.values()]
        if isinstance(default, str):
            texts = ["" if cell is None else str(cell).rstrip() for cell in cells]
            columns[field] = pd.Series([text or default for text in texts], dtype=object)
            continue
        if _LIMIT.fullmatch(field):
            cells = [None if _NO_LIMIT.fullmatch(str(cell)) else cell for cell in cells]
        numbers = [_number([cell], default) for cell in cells]
        for place, cell, number in zip(records, cells, numbers, strict=True):
            if number is _NEEDED or (math.isnan(number) and cell not in ("", None)):
                found = "missing" if number is _NEEDED else quoted(cell)
                problem = f"{field.upper()} is {found}, and must be a number; is the version right?"
                raise InputError(f"{name}, {place}: {problem}")
        columns[field] = pd.Series(numbers, dtype=float)
    return pd.DataFrame(columns).set_axis(list(records))


def _json_records(name: str, text: str) -> dict[str, dict[str, Record]]:
    records: dict[str, dict[str, Record]] = defaultdict(dict)
    try:
        network = json.loads(text)["network"]
        for section in set(_FIELDS) & set(network):
            fields, rows = network[section]["fields"], network[section]["data"]
            for row, values in enumerate([rows] if section == "caseid" else rows, 1):
                record = dict(zip(map(str.lower, fields), values, strict=False))
                records[section][f"{section} row {row}"] = record
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{name}: not a whole RAWX file; export it again") from None
    records["caseid"] = records["caseid"] or {"caseid": {}}
    return records
