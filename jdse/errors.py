"""The ways in which jdse says that something is wrong."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, option or argument is wrong. The message is one line, with the cause and place."""


class ComputationError(RuntimeError):
    """The input was sound, but the computation gave no usable result."""


class JdseWarning(UserWarning):
    """The work went on, but something was skipped or looks wrong."""


def warn(message: str) -> None:
    warnings.warn(message, JdseWarning, stacklevel=3)


def unknown(what: str, name: object, known: Iterable[str], place: str = "") -> InputError:
    """The error for a name that is none of `known`."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean '{close[0]}'?)" if close else ""
    prefix = f"{place}: " if place else ""
    return InputError(f"{prefix}unknown {what} '{name}'{hint}; choose from {', '.join(choices)}")


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message that must stay one line."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
