"""What the phases of a three-phase system are called."""

import re
from enum import IntEnum

from jdse.errors import InputError
from jdse.io.tables.cells import is_empty, keyword, quoted


class Phase(IntEnum):
    ALL = 0
    A = 1
    B = 2
    C = 3
    NEUTRAL = 4


_ALL = {"total", "tot", "sum", "all", "abc", "rst", "l123", "l1l2l3", "3ph", "3p", "avg", "average"}
_LETTERS = dict(zip("abcrst123", [Phase.A, Phase.B, Phase.C] * 3, strict=True))
_ONE_OR_TWO = re.compile(r"l?([abcrst123])(?:[neg]|l?([abcrst123]))?")


def parse_phase(text: str, quantity: str) -> tuple[Phase, bool]:
    """The phase, and whether a voltage of it is to neutral. L1-L2 counts as the first phase."""
    word = keyword(text).removeprefix("phase")
    if is_empty(text) or word in _ALL:
        return Phase.ALL, False
    if word in ("n", "neutral"):
        return Phase.NEUTRAL, False
    match = _ONE_OR_TWO.fullmatch(word)
    phases = [_LETTERS[letter] for letter in match.groups() if letter] if match else []
    if len(phases) == 1:
        return phases[0], True
    if len(set(phases)) == 2 and quantity == "v":
        first, second = phases
        return first if second == first % 3 + 1 else second, False
    raise InputError(
        f"{quoted(text)} is not a phase of '{quantity}'; give a, b, c or L1, L2, L3, or leave it "
        "empty for all three"
    )
