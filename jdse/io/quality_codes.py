"""The quality codes of SCADA and PMU protocols.

Protocols give one code opposite meanings: 192 is good in OPC DA, and invalid in IEC 60870-5-104.
The command line's help lists them, so this file imports nothing that is slow.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

# Quality and substatus, without the limit bits.
_DA_CODES = {*range(9), 16, 17, 20, 21, 22, 48, 54}
# Local override, entry replaced, and edited.
_UA_EDITED, _UA_NO_DATA = {0x96, 0xA3, 0xDC}, 0xA5
_UA_GOOD = {0, *range(0x2D, 0x31), 0xA2, *range(0xA6, 0xAB), 0xBA, 0xD9, 0xDD, 0xE0}


class Quality(IntEnum):
    """A substituted value is no measurement, but a position that was entered by hand counts."""

    GOOD, SUBSTITUTED, BAD = range(3)


def _by_flags(code: int, bad: int, substituted: int) -> Quality:
    return Quality.BAD if code & bad else Quality(bool(code & substituted))


def _opc_da(code: int) -> Quality:
    """The low byte is QQSSSSLL. A quality QQ of 3 is good, and its substatus 6 a local override."""
    return Quality.BAD if ~code & 0xC0 else Quality(code & 0x3C == 0x18)


def _opc_hda(code: int) -> Quality:
    """DA's quality, under flags. Bits 20 to 23 are no bound, no data, data lost and conversion."""
    return Quality.BAD if code & 0xF00000 else _opc_da(code)


def _opc_ua(code: int) -> Quality:
    """Two bits of severity, then a subcode, and 16 bits that do not change the meaning."""
    subcode = code >> 16
    return Quality.BAD if code >> 30 or subcode == _UA_NO_DATA else Quality(subcode in _UA_EDITED)


def _iec104(code: int) -> Quality:
    """From bit 4 up: blocked, substituted, not topical and invalid. Bit 0 is an overflow.

    An operator blocks a point in order to enter its value.
    """
    return _by_flags(code, 0x81 if code & 0x20 else 0xD1, 0x20)


def _iec61850(code: int) -> Quality:
    """From bit 0: validity (two), the details (eight), substituted, test, and operator blocked."""
    return _by_flags(code, 0xBFF if code & 0x400 else 0x1BFF, 0x400)


def _dnp3(code: int) -> Quality:
    """From bit 0: online, restart, link lost, forced (two), over range, reference error."""
    return _by_flags(code ^ 1, 0x67, 0x18)


def _c37118(code: int) -> Quality:
    """STAT, from bit 15 down: data error (two), sync lost, sorted by arrival. Bit 9 is modified."""
    return _by_flags(code, 0xF000, 0x200)


def _is_ua(code: int) -> bool:
    subcode, has_info = code >> 16, code & 0xC00 == 0x400
    is_named = code >> 30 in (1, 2) or subcode in {*_UA_GOOD, *_UA_EDITED, _UA_NO_DATA}
    return is_named and not code & (0x3860 if has_info else 0x3FFF)


class Convention(NamedTuple):
    """`bits` is how long its codes are.

    Attributes:
        defines: Whether its specification gives a code a meaning.
        is_plain: Whether a code is one that it has for an ordinary sound value.
        is_distinctive: False where home-made codes, such as 0, 1 and 2, look just like its own.
    """

    quality: Callable[[int], Quality]
    bits: int
    defines: Callable[[int], bool]
    is_plain: Callable[[int], bool] = lambda code: code == 0
    is_distinctive: bool = False


CONVENTIONS = {
    "opc-da": Convention(_opc_da, 16, lambda c: c >> 2 in _DA_CODES, lambda c: c >> 2 == 48, True),
    "opc-ua": Convention(_opc_ua, 32, _is_ua, lambda c: c >> 30 == 0, True),
    "opc-hda": Convention(
        _opc_hda,
        32,
        lambda c: 0 < c >> 16 < 0x200 and (c & 0xFFFF) >> 2 in _DA_CODES,
        lambda c: c & 0xFC == 0xC0,
        True,
    ),
    "iec104": Convention(_iec104, 8, lambda c: not c & 0x0E),
    "iec61850": Convention(_iec61850, 14, lambda c: c & 3 > 0 or not c & 0x3FC),
    "dnp3": Convention(_dnp3, 8, lambda c: True, lambda c: c & 0x7F == 1),
    "c37.118": Convention(_c37118, 16, lambda c: c & 0x800 > 0 or not c & 0xF),
}
