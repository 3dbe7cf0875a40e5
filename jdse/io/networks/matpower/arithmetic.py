"""The arithmetic with which MATPOWER cases convert their units.

An expression is rewritten in Python's notation only to be parsed. Nothing is executed: the few
kinds of node below are worked out on arrays, and any other is refused.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

Variables = dict[str, np.ndarray]

FUNCTIONS = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power,
}  # fmt: skip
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


def evaluate(expression: str, variables: Variables) -> np.ndarray:
    with _parsed(expression) as tree:
        return _value(tree, variables)


def assign_part(target: str, value: np.ndarray, variables: Variables) -> None:
    """Carries out `name(rows, columns) = value`."""
    with _parsed(target) as tree:
        whole, part = _selection(tree, variables)
        if value.size != 1 and value.shape != whole[part].shape:
            raise UnreadableError
        whole[part] = value


@contextmanager
def _parsed(expression: str) -> Iterator[ast.expr]:
    if len(expression) > 1000:
        raise UnreadableError
    for pattern, replacement in TO_PYTHON.items():
        expression = re.sub(pattern, replacement, expression)  # type: ignore[call-overload]
    try:
        # What is not finite is refused later, with the row in which it ends up.
        with np.errstate(all="ignore"):
            yield ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, ValueError, LookupError, OverflowError, RecursionError):
        raise UnreadableError from None


def _value(node: ast.expr, variables: Variables) -> np.ndarray:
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
            positions = np.concatenate([_index(part, size, variables) for part in parts]) + 1
        case _:
            positions = _value(node, variables).ravel()
    if len(positions) > size or not np.isin(positions, np.arange(1, size + 1)).all():
        raise UnreadableError
    return positions.astype(int) - 1
