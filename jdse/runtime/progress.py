"""How a long job tells its caller where it stands."""

from collections.abc import Callable

Progress = Callable[[float, float, str], None]
"""Called with the work done, the work in all, and a few words on what is under way."""


def silent(done: float, total: float, note: str) -> None:
    """The default, which reports nothing."""
