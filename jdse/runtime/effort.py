"""How hard XLA works on a program. Optimising takes seconds, which a tiny job never wins back."""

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

_IS_ONLY_JOB = ContextVar("is_only_job", default=False)
_IS_QUICK = ContextVar("is_quick", default=False)


def expect_one_job() -> None:
    """A command ends with its job. A Python session may go on to use a program many times."""
    _IS_ONLY_JOB.set(True)


@contextmanager
def compiling_for(is_tiny: bool) -> Iterator[None]:
    token = _IS_QUICK.set(is_tiny and _IS_ONLY_JOB.get())
    try:
        yield
    finally:
        _IS_QUICK.reset(token)


def effort_options() -> dict[str, Any]:
    """What to add to the options of a program that is compiled now."""
    import jax

    return QUICK_OPTIONS.get(jax.__version_info__[:2], {}) if _IS_QUICK.get() else {}
