"""What a command does first, so that it starts quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import click

from jdse.runtime.cache import use_compile_cache
from jdse.runtime.effort import is_only_job

# Commands that agree in these options most likely run the same programs.
_SHAPING = ("network", "filter", "filters", "smooth", "live", "precision", "device")


@contextmanager
def importing(cache: bool) -> Iterator[None]:
    """Around a command's imports. Its stored programs are loaded meanwhile, on another core."""
    # The libraries make a million lasting objects, and next to no garbage.
    gc.disable()
    try:
        use_compile_cache(cache)
        _load_ahead(click.get_current_context())
        yield
    finally:
        if is_only_job():
            gc.freeze()
        gc.enable()


def _load_ahead(context: click.Context) -> None:
    from jdse.runtime.devices import use_every_core
    from jdse.runtime.programs import loading_ahead

    # Loading starts JAX, which a cluster or a plugin may have to set up first.
    if not any(context.params.get(key) for key in ("coordinator", "plugins")):
        use_every_core()
        job = context.info_name, [context.params.get(key) for key in _SHAPING]
        context.with_resource(loading_ahead(job))
