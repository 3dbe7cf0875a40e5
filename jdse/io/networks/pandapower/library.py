"""Calling on pandapower: quietly, with its failures as input errors, and for its own networks."""

import difflib
import inspect
import logging
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jdse.errors import InputError, warn
from jdse.io.networks.builtin.stored import BUILT_IN

Net = Any
"""A `pandapowerNet`, which cannot be named without importing pandapower."""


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
