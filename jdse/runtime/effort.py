"""How hard XLA works on a program. Optimising takes seconds, which a short job never wins back."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# By JAX's version, since XLA refuses an option that it does not know.
QUICK_OPTIONS: dict[tuple[int, ...], dict[str, Any]] = {
    (0, 10): _UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False},
    (0, 12): _UNOPTIMISED,
}

# In place of their level 0. That halves the compiling, and slows a dense filter by about a sixth.
_LIGHT_OPTIONS = {"xla_backend_optimization_level": 1}

_IS_ONLY_JOB = ContextVar("is_only_job", default=False)
_IS_TINY_OR_SHORT = ContextVar("is_tiny_or_short", default=(False, False))


def expect_one_job() -> None:
    """A command ends with its job. A Python session may go on to use a program many times."""
    _IS_ONLY_JOB.set(True)


def is_only_job() -> bool:
    return _IS_ONLY_JOB.get()


@contextmanager
def compiling_for(is_tiny: bool = False, is_short: bool = False) -> Iterator[None]:
    """In a command, a tiny job's programs are not optimised, and a short one's only lightly."""
    token = _IS_TINY_OR_SHORT.set((is_tiny, is_short))
    try:
        yield
    finally:
        _IS_TINY_OR_SHORT.reset(token)


def effort_options() -> dict[str, Any]:
    """What to add to the options of a program that is compiled now."""
    import jax

    (is_tiny, is_short), version = _IS_TINY_OR_SHORT.get(), jax.__version_info__[:2]
    if not is_only_job() or version not in QUICK_OPTIONS:
        return {}
    quick = QUICK_OPTIONS[version]
    return quick if is_tiny else quick | _LIGHT_OPTIONS if is_short else {}
