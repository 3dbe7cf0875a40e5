"""Cuts MATLAB source into statements, and reads the matrices and texts written out in them."""

import re
from collections.abc import Iterator

import numpy as np

from jdse.errors import InputError
from jdse.io.networks.matpower.arithmetic import UnreadableError, Variables, evaluate

# A quote straight after a value transposes it, and starts no string.
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
# Stands for a line end that `...` cancels: it is blank space, but can still be counted.
CONTINUED = "\f"


def statements(name: str, source: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the number of the line on which it starts."""
    code = _without_comments(source) + "\n"
    depth, start, line = 0, 0, 1
    for token in re.finditer(rf"{STRING}|[][(){{}};,\n]", code):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0 and token[0] in ";,\n":
            if statement := code[start : token.start()].strip():
                yield line, statement
            line += _line_ends(code[start : token.end()])
            start = token.end()
    if code[start:].strip():
        raise InputError(f"{name}, line {line}: a bracket is never closed; is the file whole?")


def matrix(name: str, line: int, body: str, variables: Variables) -> np.ndarray:
    """The matrix between a pair of square brackets that open on `line`."""
    rows: list[list[float]] = []
    for text in re.findall(r"[^;\n]*[;\n]", body + ";"):
        place = f"{name}, line {line}"
        if re.search(r",\s*,", text):
            raise InputError(f"{place}: a value is missing between two commas; fill it in")
        if cells := text[:-1].replace(",", " ").split():
            rows.append([_cell(place, cell, variables) for cell in cells])
            if len(cells) != len(rows[0]):
                problem = f"this row has {len(cells)} values, but the first has {len(rows[0])}"
                raise InputError(f"{place}: {problem}; mend the one that is wrong")
        line += _line_ends(text)
    return np.array(rows, ndmin=2)


def strings(text: str) -> list[str]:
    return [quoted[1:-1].replace("''", "'").strip() for quoted in re.findall(STRING, text)]


def _cell(place: str, text: str, variables: Variables) -> float:
    try:
        return float(text.replace("_", "?"))  # Python alone reads 1_0 as 10.
    except ValueError:
        try:
            return evaluate(text, variables).item()
        except (UnreadableError, ValueError):
            raise InputError(f"{place}: {text[:30]!r} is not a number; correct it") from None


def _without_comments(source: str) -> str:
    lines, depth = [], 0
    for line in source.replace(CONTINUED, " ").split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return re.sub(
        rf"({STRING})|[%#].*|(\.\.\..*\n)",
        lambda match: match[1] or (CONTINUED if match[2] else ""),
        "\n".join([*lines, ""]),
    )


def _line_ends(code: str) -> int:
    return code.count("\n") + code.count(CONTINUED)
