"""MATPOWER's `.m` case files, which are MATLAB functions. They are read, and never run."""

import re

import numpy as np

from jdse import limits
from jdse.errors import InputError
from jdse.grid.network import Grid
from jdse.io.networks.matpower.arithmetic import UnreadableError, Variables, assign_part, evaluate
from jdse.io.networks.matpower.matrices import FIELDS, matpower_grid
from jdse.io.networks.matpower.syntax import matrix, statements, strings


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), 1)}


# The first of the values that each of MATPOWER's index functions returns, in order.
CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
    "idx_cost": {},
}
HEADER = re.compile(r"function\s*(?:\[?\s*(\w+)\s*\]?|\[[\w\s,]*\])\s*=\s*[\w.-]+\s*(\(\s*\))?")
ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*([({][^=]*[)}])?\s*=(?!=)\s*(.*)", re.DOTALL)
INDEX_CALL = re.compile(rf"\[([\w\s,~]*)\]\s*=\s*({'|'.join(CONSTANTS)})(\(\))?")
HARMLESS = re.compile(r"end|endfunction|clc|\w+\s*=\s*struct(\(\s*\))?")


def read_matpower_m(name: str, text: str) -> Grid:
    variables: Variables = {"pi": np.full((1, 1), np.pi)}
    bus_names: list[str] = []
    prefix = "mpc."
    for position, (line, code) in enumerate(statements(name, text)):
        if code == "return":
            break
        if position == 0 and (header := HEADER.fullmatch(code)):
            # Version 1 of the format returns its tables one by one, in no struct.
            prefix = f"{header[1]}." if header[1] else ""
        elif re.match(rf"{prefix}bus_name\s*=", code):
            bus_names = strings(code)
        elif not HARMLESS.fullmatch(code):
            try:
                _take_in(name, line, code, prefix, variables)
            except UnreadableError:
                raise InputError(
                    f"{name}, line {line}: {' '.join(code.split())[:60]!r} is more than data, and"
                    " jdse runs no code; mend it, or write the case out with MATPOWER's savecase"
                ) from None
    case = {field: variables[prefix + field] for field in FIELDS if prefix + field in variables}
    return matpower_grid(name, case, bus_names)


def _take_in(name: str, line: int, code: str, prefix: str, variables: Variables) -> None:
    if code == "define_constants":
        for constants in CONSTANTS.values():
            variables.update({key: np.full((1, 1), float(n)) for key, n in constants.items()})
    elif call := INDEX_CALL.fullmatch(code):
        pairs = zip(re.findall(r"[\w~]+", call[1]), CONSTANTS[call[2]].values(), strict=False)
        variables.update({key: np.full((1, 1), float(number)) for key, number in pairs})
    elif (assignment := ASSIGNMENT.fullmatch(code)) and f"{assignment[1]}." != prefix:
        target, part, expression = assignment.groups()
        if prefix and target.startswith(prefix) and target.removeprefix(prefix) not in FIELDS:
            return  # Costs, areas and the like have no bearing on estimation.
        if re.fullmatch(r"\[[^][]*\]", expression):
            value = matrix(name, line, expression[1:-1], variables)
        else:
            value = evaluate(expression, variables)
        if part:
            assign_part(target + part, value, variables)
        else:
            variables[target] = value
            held = sum(array.nbytes for array in variables.values()) if value.size > 1 else 0
            limits.require_at_most(held, limits.UNPACKED_BYTES, "bytes of matrices", name)
    else:
        raise UnreadableError
