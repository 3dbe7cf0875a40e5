"""Independent calls of one compiled program, side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Result = TypeVar("Result")


def on_every_core(
    calls: Sequence[Callable[[], Result]], threads: int | None = None
) -> Iterator[Result]:
    """Their results in order, on so many threads, or else on one for each of JAX's devices.

    An error or Ctrl-C cancels the calls that have not begun.
    """
    if not calls:
        return
    # These settings belong to a thread.
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def finished(call: Callable[[], Result]) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(call())

    # The first call compiles. It returns at once after that, so the others still run beside it.
    first, pool = calls[0](), ThreadPoolExecutor(threads or jax.local_device_count(), "jdse")
    try:
        rest = pool.map(finished, calls[1:])
        yield first
        yield from rest
    finally:
        pool.shutdown(cancel_futures=True)
