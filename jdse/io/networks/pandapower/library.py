"""Calling on pandapower, and finding one's way in its tables.

It is called quietly, with its failures as input errors. The constants say which tables a network
has, and how they refer to buses.
"""

import difflib
import inspect
import logging
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError, warn
from jdse.io.networks.builtin import BUILT_IN

Net = Any
"""A `pandapowerNet`, which cannot be named without importing pandapower."""

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
INJECTORS = (
    "load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "asymmetric_load",
    "asymmetric_sgen",
)  # fmt: skip
BUS_COLUMNS = {
    **{kind: [f"{side}_bus" for side in sides] for kind, sides in SIDES.items()},
    **{kind: ["from_bus", "to_bus"] for kind in ("impedance", "dcline")},
    **{kind: ["bus"] for kind in (*INJECTORS, "shunt", "switch")},
}
# Their admittance follows their controls, or they belong to a DC grid.
UNMODELLED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip


@contextmanager
def quietly(library: str = "pandapower") -> Iterator[None]:
    """Holds back a library's advice on its optional parts, and its own deprecations."""
    logger, handler = logging.getLogger(library), logging.NullHandler()
    logger.addHandler(handler)
    propagated, logger.propagate = logger.propagate, False
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.propagate = propagated
        logger.removeHandler(handler)


@contextmanager
def as_input_error(place: str, problem: str) -> Iterator[None]:
    """pandapower has no error of its own for bad data, so any that it raises is taken for one."""
    try:
        with quietly():
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(f"{place}: {problem} ({cause}); mend it in pandapower") from error


def named_net(name: str) -> Net:
    """The network that a function of `pandapower.networks` makes."""
    makers = _makers()
    if name not in makers:
        close = difflib.get_close_matches(name, [*BUILT_IN, *makers], n=1)
        hint = f" (did you mean '{close[0]}'?)" if close else ""
        choices = f"a file, {', '.join(BUILT_IN)}, or a name in pandapower.networks"
        raise InputError(f"unknown network '{name}'{hint}; give {choices}")
    before = random.getstate()
    with as_input_error(name, "pandapower cannot make this network"):
        net = makers[name]()
    if random.getstate() != before:
        warn(f"{name}: pandapower draws parts of it at random; to keep one, save it with to_json")
    return net


def _makers() -> dict[str, Callable[[], Net]]:
    with quietly():
        import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith(("_", "get_"))
        and not _needs_arguments(function)
    }


def _needs_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    return False


# Columns of its tables


def numbers(table: pd.DataFrame, column: str, missing: float = np.nan) -> np.ndarray:
    """A column as floats, with `missing` for what is absent or no number."""
    if column not in table:
        return np.full(len(table), float(missing))
    return pd.to_numeric(table[column], errors="coerce").astype(float).fillna(missing).to_numpy()


def flags(table: pd.DataFrame, column: str) -> np.ndarray:
    return numbers(table, column, 0) != 0


def labels(net: Net, kind: str, rows: np.ndarray | slice = slice(None)) -> dict[str, Any]:
    """The user's numbers and names for `rows` of a working copy's table."""
    table = net[kind].sort_index()
    names = table["name"].astype(object) if "name" in table else pd.Series("", table.index)
    names = np.array(list(map(str, names.where(names.notna(), ""))), object)
    return {"element_type": kind, "element": table.index.to_numpy(int)[rows], "name": names[rows]}


def stated_range(table: pd.DataFrame, ids: pd.Series, saved: np.ndarray) -> np.ndarray:
    """For each of `ids`, the ends of the unbroken run of steps that it has around `saved`."""
    stated = set(zip(table["id_characteristic"], table["step"], strict=True))
    ends = np.array([saved, saved])
    for column, number in enumerate(ids):
        for row, way in enumerate((-1, 1)):
            while (number, ends[row, column] + way) in stated and abs(ends[row, column]) < 1e15:
                ends[row, column] += way
    return ends
