"""The arithmetic with which MATPOWER cases convert their units.

An expression is rewritten in Python's notation only to be parsed. Nothing is executed: the few
kinds of node below are worked out on arrays, and any other is refused.
"""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from jdse import limits
from jdse.errors import InputError

FUNCTIONS = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power,
}  # fmt: skip
COMPARISONS = {
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
LOGIC_TO_PYTHON = {"~=": "!=", "!(?!=)": "~", "&&?": " and ", r"\|\|?": " or "}
TO_PYTHON = {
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


def holds(condition: str, variables: Variables) -> bool:
    """Whether `if condition` would be taken."""
    for pattern, replacement in LOGIC_TO_PYTHON.items():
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
            return bool(COMPARISONS[type(comparison)](*sides))
    return bool(_value(node, variables).item())


def evaluate(expression: str, variables: Variables) -> np.ndarray:
    with _parsed(expression) as tree:
        return _value(tree, variables)


def assign_part(target: str, value: np.ndarray, variables: Variables) -> None:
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
    for pattern, replacement in TO_PYTHON.items():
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
        case ast.Call(func=ast.Name(id=function), args=[argument]) if function in FUNCTIONS:
            return FUNCTIONS[function](_value(argument, variables))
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
    return OPERATORS[type(operator)](left, right)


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
