"""Calls of a compiled program on other threads, while the caller gets on with its own work."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")
Step = Callable[[Any], Any]
"""From a state to a tuple that begins with the next state."""

_STEPS_AHEAD = 8


def on_every_core(
    calls: Sequence[Callable[[], Result]], threads: int | None = None
) -> Iterator[Result]:
    """Their results in order, on so many threads, or else on one for each of JAX's devices.

    An error or Ctrl-C cancels the calls that have not begun.
    """
    if not calls:
        return
    finished = _as_here(lambda call: jax.block_until_ready(call()))
    # The first call compiles. It returns at once after that, so the others still run beside it.
    first, pool = calls[0](), ThreadPoolExecutor(threads or jax.local_device_count(), "jdse")
    try:
        rest = pool.map(finished, calls[1:])
        yield first
        yield from rest
    finally:
        pool.shutdown(cancel_futures=True)


class Lookahead:
    """Takes steps that each need the last one's state, ahead of a caller that may lag or stop.

    A caller that stops to look into something, and comes back with the very same state, loses none
    of the steps that were taken meanwhile. They are numbered from the last, which stays the last.
    """

    def __init__(self) -> None:
        self._pool, self._key = ThreadPoolExecutor(1, "jdse"), None
        self._taken: dict[int, Future[Any]] = {}

    def __enter__(self) -> "Lookahead":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def results(self, steps: Sequence[Step], state: Any, key: Any = None) -> Iterator[Any]:
        """In order. With the same `key` as before, the steps after the first are the same too."""
        # The first step compiles, which should heed Ctrl-C.
        last, first = len(steps) - 1, steps[0](state)
        before = self._taken.get(last) if key is self._key else None
        if before is None or not _is_same(before.result()[0], first[0]):
            for each in self._taken.values():
                each.cancel()
            self._key, self._taken = key, {last: Future()}
            self._taken[last].set_result(first)
        take = _as_here(_after)
        for number in reversed(range(len(steps))):
            self._taken = {n: each for n, each in self._taken.items() if n <= number}
            for n in reversed(range(max(number - _STEPS_AHEAD, 0), min(self._taken))):
                self._taken[n] = self._pool.submit(take, steps[last - n], self._taken[n + 1])
            yield first if number == last else self._taken[number].result()


def _after(step: Step, before: Future[Any]) -> Any:
    """A step returns at once. So the device has the next in hand, but no more than that."""
    state = before.result()[0]
    result = step(state)
    jax.block_until_ready(state)
    return result


def _is_same(one: Any, other: Any) -> bool:
    return jax.tree.all(jax.tree.map(lambda a, b: np.array_equal(a, b, equal_nan=True), one, other))


def _as_here(function: Callable[..., Result]) -> Callable[..., Result]:
    """For any thread, with the settings that belong to this one."""
    x64, device, context = jax.enable_x64.value, jax.default_device.value, copy_context()

    def call(*arguments: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return call
