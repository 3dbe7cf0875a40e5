"""`if` on a constant, with which a MATPOWER case keeps a variant of itself switched off."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto

from jdse.errors import InputError

KEYWORD = re.compile(r"([a-z]++)\b\s*+(.*)", re.DOTALL)
OPENING = {"if", "for", "parfor", "while", "switch", "try"}
CLOSING = {"end", "endif", "endfor", "endwhile", "endswitch"}


class Block(Enum):
    TAKEN = auto()
    WAITING = auto()  # No condition has held yet.
    PASSED = auto()


def reached(
    name: str, statements: Iterable[tuple[int, str]], holds: Callable[[int, str], bool]
) -> Iterator[tuple[int, str]]:
    """The statements that MATLAB would come to. The others may hold anything."""
    blocks: list[tuple[int, Block]] = []
    for line, code in statements:
        word, rest = _split(code)
        if blocks and word in ("else", "elseif"):
            start, block = blocks.pop()
            if block is not Block.WAITING:
                block = Block.PASSED
            elif word == "else" or holds(line, rest):
                block = Block.TAKEN
            blocks.append((start, block))
            if word == "elseif" or not rest:
                continue
            code, (word, rest) = rest, _split(rest)
        if blocks and word in CLOSING and not rest:
            blocks.pop()
        elif blocks and blocks[-1][1] is not Block.TAKEN:
            blocks += [(line, Block.PASSED)] * (word in OPENING)
        elif word == "if":
            blocks.append((line, Block.TAKEN if holds(line, rest) else Block.WAITING))
        else:
            yield line, code
    if blocks:
        raise InputError(f"{name}, line {blocks[-1][0]}: no end closes this; is the file whole?")


def _split(code: str) -> tuple[str, str]:
    match = KEYWORD.fullmatch(code)
    return (match[1], match[2]) if match else ("", code)
