"""MATPOWER's `.m` case files, which are MATLAB functions. They are read, and never run.

Beside matrices and texts, a case may hold the arithmetic with which it converts its units, and an
`if` on a constant, with which it keeps a variant of itself switched off. An expression is rewritten
in Python's notation only to be parsed. A few kinds of node are worked out on arrays, and any other
is refused.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto

import numpy as np

from jdse import limits
from jdse.errors import InputError
from jdse.grid.network import Grid
from jdse.io.networks.matpower.matrices import FIELDS, matpower_grid, warn_of_unread

_HEADER = re.compile(
    r"function\s*+(?:\[?\s*+(\w++)\s*+\]?|\[[\w\s,]*\])\s*=\s*[\w.-]+\s*(\(\s*\))?"
)
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+([({][^=]*[)}])?\s*+=(?!=)\s*+(.*)", re.DOTALL)
_HARMLESS = re.compile(r"end|endfunction|clc|\w+\s*=\s*struct(\(\s*\))?")

# A quote straight after a value transposes it, and starts no string.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
# Stands for a line end that `...` cancels: it is blank space, but can still be counted.
_CONTINUED = "\f"

_KEYWORD = re.compile(r"([a-z]++)\b\s*+(.*)", re.DOTALL)
_OPENING = {"if", "for", "parfor", "while", "switch", "try"}
_CLOSING = {"end", "endif", "endfor", "endwhile", "endswitch"}

_FUNCTIONS = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power,
}  # fmt: skip
_COMPARISONS = {
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_LOGIC_TO_PYTHON = {"~=": "!=", "!(?!=)": "~", "&&?": " and ", r"\|\|?": " or "}
_TO_PYTHON = {
    r"\s+": " ",
    r"\.(?=[*/^])": "",
    r"\^": "**",
    r"(?<=[(,]) ?: ?(?=[,)])": "...",
    r"(?<=[(,[]) ?(\w+) ?: ?(\w+) ?(?=[]),])": r"range(\1, \2)",
    r"\[[\w ]*\]": lambda match: re.sub(r"(?<=\w) (?=\w)", ",", match[0]),
}


class UnreadableError(Exception):
    """The code is more than plain arithmetic on known values."""


class Variables(dict[str, np.ndarray]):
    """A file's variables. What is worked out from them is counted, which bounds time and memory."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.spent = name, 0
        self.define({"pi": np.pi, "true": 1, "false": 0})

    def define(self, constants: Mapping[str, float]) -> None:
        self.update({key: np.full((1, 1), float(number)) for key, number in constants.items()})

    def spend(self, numbers: int) -> None:
        self.spent += 8 * numbers
        limits.require_at_most(self.spent, limits.UNPACKED_BYTES, "bytes of arithmetic", self.name)


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), 1)}


# The first of the values that each of MATPOWER's index functions returns, in order.
_CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
    "idx_cost": {},
}
_INDEX_CALL = re.compile(rf"\[([\w\s,~]*)\]\s*=\s*({'|'.join(_CONSTANTS)})(\(\))?")


def read_matpower_m(name: str, text: str) -> Grid:
    variables = Variables(name)

    def is_taken(line: int, condition: str) -> bool:
        with _refusing(name, line, f"if {condition}"):
            return _holds(condition, variables)

    bus_names: list[str] = []
    prefix = "mpc."
    for position, (line, code) in enumerate(_reached(name, _statements(name, text), is_taken)):
        if code == "return":
            break
        if position == 0 and (header := _HEADER.fullmatch(code)):
            # Version 1 of the format returns its tables one by one, in no struct.
            prefix = f"{header[1]}." if header[1] else ""
        elif code.startswith(prefix) and re.match(r"bus_name\s*=", code[len(prefix) :]):
            bus_names = _strings(code)
        elif not _HARMLESS.fullmatch(code):
            with _refusing(name, line, code):
                _take_in(name, line, code, prefix, variables)
    case = {field: variables[prefix + field] for field in FIELDS if prefix + field in variables}
    return matpower_grid(name, case, bus_names)


@contextmanager
def _refusing(name: str, line: int, code: str) -> Iterator[None]:
    try:
        yield
    except UnreadableError:
        raise InputError(
            f"{name}, line {line}: {' '.join(code.split())[:60]!r} is more than data, and"
            " jdse runs no code; mend it, or write the case out with MATPOWER's savecase"
        ) from None


def _take_in(name: str, line: int, code: str, prefix: str, variables: Variables) -> None:
    if code == "define_constants":
        for constants in _CONSTANTS.values():
            variables.define(constants)
    elif call := _INDEX_CALL.fullmatch(code):
        pairs = zip(re.findall(r"[\w~]+", call[1]), _CONSTANTS[call[2]].values(), strict=False)
        variables.define(dict(pairs))
    elif (assignment := _ASSIGNMENT.fullmatch(code)) and f"{assignment[1]}." != prefix:
        target, part, expression = assignment.groups()
        if prefix and target.startswith(prefix) and target.removeprefix(prefix) not in FIELDS:
            if re.match(r"\[[\s;]*+[-+.\d]", expression):
                warn_of_unread(name, [target.removeprefix(prefix)])
            return
        if re.fullmatch(r"\[[^][]*\]", expression):
            value = _matrix(name, line, expression[1:-1], variables)
        else:
            value = _evaluate(expression, variables)
        if part:
            _assign_part(target + part, value, variables)
        else:
            variables[target] = value
    else:
        raise UnreadableError


# Statements, and the matrices and texts written out in them


def _statements(name: str, source: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the number of the line on which it starts."""
    code = _without_comments(source) + "\n"
    depth, start, line = 0, 0, 1
    for token in re.finditer(rf"{_STRING}|[][(){{}};,\n]", code):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0 and token[0] in ";,\n":
            if statement := code[start : token.start()].strip():
                yield line, statement
            line += _line_ends(code[start : token.end()])
            start = token.end()
    if code[start:].strip():
        raise InputError(f"{name}, line {line}: a bracket is never closed; is the file whole?")


def _matrix(name: str, line: int, body: str, variables: Variables) -> np.ndarray:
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


def _strings(text: str) -> list[str]:
    return [quoted[1:-1].replace("''", "'").strip() for quoted in re.findall(_STRING, text)]


def _cell(place: str, text: str, variables: Variables) -> float:
    try:
        return float(text.replace("_", "?"))  # Python alone reads 1_0 as 10.
    except ValueError:
        try:
            return _evaluate(text, variables).item()
        except (UnreadableError, ValueError):
            raise InputError(f"{place}: {text[:30]!r} is not a number; correct it") from None


def _without_comments(source: str) -> str:
    lines, depth = [], 0
    for line in source.replace(_CONTINUED, " ").split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return re.sub(
        rf"({_STRING})|[%#].*|(\.\.\..*\n)",
        lambda match: match[1] or (_CONTINUED if match[2] else ""),
        "\n".join([*lines, ""]),
    )


def _line_ends(code: str) -> int:
    return code.count("\n") + code.count(_CONTINUED)


# Conditions


class Block(Enum):
    TAKEN = auto()
    WAITING = auto()  # No condition has held yet.
    PASSED = auto()


def _reached(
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
        if blocks and word in _CLOSING and not rest:
            blocks.pop()
        elif blocks and blocks[-1][1] is not Block.TAKEN:
            blocks += [(line, Block.PASSED)] * (word in _OPENING)
        elif word == "if":
            blocks.append((line, Block.TAKEN if holds(line, rest) else Block.WAITING))
        else:
            yield line, code
    if blocks:
        raise InputError(f"{name}, line {blocks[-1][0]}: no end closes this; is the file whole?")


def _split(code: str) -> tuple[str, str]:
    match = _KEYWORD.fullmatch(code)
    return (match[1], match[2]) if match else ("", code)


def _holds(condition: str, variables: Variables) -> bool:
    """Whether `if condition` would be taken."""
    for pattern, replacement in _LOGIC_TO_PYTHON.items():
        condition = re.sub(pattern, replacement, condition)
    with _parsed(condition) as tree:
        return _truth(tree, variables)


def _truth(node: ast.expr, variables: Variables) -> bool:
    match node:
        case ast.BoolOp(op=operator, values=parts):
            combine = all if isinstance(operator, ast.And) else any
            return combine(_truth(part, variables) for part in parts)
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return not _truth(operand, variables)
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            sides = (_value(side, variables).item() for side in (left, right))
            return bool(_COMPARISONS[type(comparison)](*sides))
    return bool(_value(node, variables).item())


# Arithmetic


def _evaluate(expression: str, variables: Variables) -> np.ndarray:
    with _parsed(expression) as tree:
        return _value(tree, variables)


def _assign_part(target: str, value: np.ndarray, variables: Variables) -> None:
    """Carries out `name(rows, columns) = value`."""
    with _parsed(target) as tree:
        whole, part = _selection(tree, variables)
        if value.size != 1 and value.shape != whole[part].shape:
            raise UnreadableError
        variables.spend(whole[part].size)
        whole[part] = value


@contextmanager
def _parsed(expression: str) -> Iterator[ast.expr]:
    if len(expression) > 1000:
        raise UnreadableError
    for pattern, replacement in _TO_PYTHON.items():
        expression = re.sub(pattern, replacement, expression)  # type: ignore[call-overload]
    try:
        # What is not finite is refused later, with the row in which it ends up.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield ast.parse(expression.strip(), mode="eval").body
    except InputError:
        raise
    except (SyntaxError, ValueError, LookupError, OverflowError, RecursionError, MemoryError):
        raise UnreadableError from None


def _value(node: ast.expr, variables: Variables) -> np.ndarray:
    value = _worked_out(node, variables)
    variables.spend(value.size)
    return value


def _worked_out(node: ast.expr, variables: Variables) -> np.ndarray:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.full((1, 1), float(number))
        case ast.Name() | ast.Attribute():
            return variables[ast.unparse(node)].copy()
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _value(operand, variables) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
            raise UnreadableError  # MATLAB groups a^b^c the other way.
        case ast.BinOp(left=left, op=operator, right=right):
            return _combine(_value(left, variables), operator, _value(right, variables))
        case ast.Call(func=ast.Name(id=function), args=[argument]) if function in _FUNCTIONS:
            return _FUNCTIONS[function](_value(argument, variables))
    whole, part = _selection(node, variables)
    return whole[part]


def _combine(left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
    """Only where MATLAB's matrix operation is the same as the one element by element."""
    match operator:
        case ast.Pow():
            plain = left.size == right.size == 1
        case ast.Div():
            plain = right.size == 1
        case ast.Mult():
            plain = 1 in (left.size, right.size)
        case _:
            plain = 1 in (left.size, right.size) or left.shape == right.shape
    if not plain:
        raise UnreadableError
    return _OPERATORS[type(operator)](left, right)


def _selection(node: ast.expr, variables: Variables) -> tuple[np.ndarray, tuple]:
    match node:
        case ast.Call(func=name, args=[rows, columns]):
            whole = variables[ast.unparse(name)]
            height, width = whole.shape
            return whole, np.ix_(_index(rows, height, variables), _index(columns, width, variables))
    raise UnreadableError


def _index(node: ast.expr, size: int, variables: Variables) -> np.ndarray:
    """MATLAB's positions, which count from 1, as NumPy's."""
    match node:
        case ast.Constant(value=value) if value is ...:
            return np.arange(size)
        case ast.Name(id="end"):
            return np.array([size - 1])
        case ast.Call(func=ast.Name(id="range"), args=[first, last]):
            start, stop = (_index(edge, size, variables).item() for edge in (first, last))
            return np.arange(start, stop + 1)
        case ast.List(elts=parts):
            variables.spend(size * (len(parts) - 1))
            positions = np.concatenate([_index(part, size, variables) for part in parts]) + 1
        case _:
            positions = _value(node, variables).ravel()
    if len(positions) > size or not (np.clip(np.floor(positions), 1, size) == positions).all():
        raise UnreadableError
    return positions.astype(int) - 1
