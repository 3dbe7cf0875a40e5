"""Finds the records of a PSS/E case that pypowsybl passes over without a word."""

import json
import re
from collections.abc import Iterator
from itertools import islice

from jdse.errors import InputError, warn

# The sections in their order since version 34, by their names in a RAWX file.
SECTIONS = (
    "general", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area",
    "twotermdc", "vscdc", "impcor", "ntermdc", "msline", "zone", "iatransfer", "owner", "facts",
    "swshunt", "gne", "indmach",
)  # fmt: skip
SINCE_34 = ("general", "sysswd")
# What each is called, what can stand in for it, and the fields of which a 0 makes it harmless.
UNREAD = {
    "sysswd": ("system switching device", "a branch", (16,)),
    "ntermdc": ("multi-terminal DC line", "loads", ()),
    "facts": ("series FACTS device", "a branch or loads", (2, 3)),
    "gne": ("GNE device", "a load", ()),
    "indmach": ("induction machine", "a load", (2,)),
}
FIELD = re.compile(r"\s*('[^']*'|\"[^\"]*\"|[^\s,/]*)\s*,?")
END_OF_SECTION = re.compile(r"\s*0\s*(/.*)?")
HEADING_LINES, FIELDS_NEEDED = 3, 17


def require_all_read(name: str, text: str, is_json: bool) -> None:
    """For a case that pypowsybl has accepted."""
    has_corrections = False
    for section, fields in _json_records(text) if is_json else _records(text):
        has_corrections |= section == "impcor"
        if section in UNREAD:
            what, stand_in, switches = UNREAD[section]
            if not any(fields[at : at + 1] == ["0"] for at in switches):
                record = f"{what} {', '.join(fields[: 3 if section == 'sysswd' else 2])}"
                advice = f"replace it with {stand_in}"
                raise InputError(f"{name}, {record}: jdse cannot model this; {advice}")
    if has_corrections:
        warn(f"{name}: impedance correction tables are not applied to its transformers")


def _records(text: str) -> Iterator[tuple[str, list[str]]]:
    lines = [line for line in text.split("\n") if not line.startswith("@!")]
    is_old = _fields(lines[0])[2] < "34"
    sections = (section for section in SECTIONS if not (is_old and section in SINCE_34))
    section = next(sections)
    for line in lines[HEADING_LINES:]:
        if line.strip() == "Q":
            return
        if END_OF_SECTION.fullmatch(line):
            section = next(sections, "")
        elif line.strip() and section in (*UNREAD, "impcor"):
            yield section, _fields(line)


def _fields(line: str) -> list[str]:
    return [match[1] for match in islice(FIELD.finditer(line), FIELDS_NEEDED)]


def _json_records(text: str) -> Iterator[tuple[str, list[str]]]:
    network = json.loads(text)["network"]
    for section in (*UNREAD, "impcor"):
        for record in network.get(section, {}).get("data", []):
            yield section, [str(field) for field in record]
