"""Keeping compiled programs on disk between commands."""

import os
import tempfile

from platformdirs import user_cache_path

from jdse.errors import warn

_LEAST_SECONDS_WORTH_KEEPING = 0.05


def use_compile_cache(wanted: bool) -> None:
    import jax

    jax.config.update("jax_enable_compilation_cache", wanted)
    if not wanted or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    folder = user_cache_path("jdse") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn(f"{folder}: compiled programs cannot be kept here ({error.strerror})")
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS_WORTH_KEEPING)
