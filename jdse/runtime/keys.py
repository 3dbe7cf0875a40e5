"""The name under which a program or a result is stored: a digest of all that it depends on."""

import hashlib
import io
import os
import pickle
import platform
import sys
import types
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import psutil
import scipy

from jdse.filters.plugins.fingerprint import is_library
from jdse.sparse import native

_PACKAGE = Path(__file__).parents[1]
# The key covers the source or the version of these, and so can vouch for no other code.
_COVERED = {"jdse", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}
# A process's start is known only to within this many seconds.
_CLOCK_SLACK = 2
_ENVIRONMENT = ("XLA_FLAGS", "NVIDIA_TF32_OVERRIDE")


def program_key(name: str, signature: Any) -> str | None:
    """None if the signature holds a closure, or code from elsewhere than jdse and its libraries."""
    client = jax.devices()[0].client
    settings = {key: repr(value) for key, value in jax.config.values.items() if "cache" not in key}
    environment = [os.environ.get(variable) for variable in _ENVIRONMENT] + native.compiler()
    stream = io.BytesIO()
    try:
        _Describer(stream).dump((name, signature, client.devices(), sorted(settings.items())))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    stream.write(repr((_installation(), client.platform_version, environment)).encode())
    return f"{name.rpartition('.')[2]}-{hashlib.sha256(stream.getvalue()).hexdigest()}"


def result_key(name: str, inputs: Any) -> str:
    """For plain data, whose `repr` says all."""
    return f"{name}-{hashlib.sha256(repr((inputs, _installation())).encode()).hexdigest()}"


class _Describer(pickle.Pickler):
    """Pickling names functions and classes as no `repr` does. The result is never loaded."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.fast = True  # Equal values then give equal bytes, whether or not they are one object.

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, jax.Device):
            return repr((value, value.device_kind))
        if isinstance(value, type | types.FunctionType) and not is_covered(value):
            raise pickle.PicklingError(f"{value} may change unseen")
        return None


def is_covered(code: Any) -> bool:
    """A user's module may have a library's name, so where it lies counts too."""
    file = getattr(sys.modules.get(code.__module__), "__file__", None)
    is_named = code.__module__.partition(".")[0] in _COVERED and "<" not in code.__qualname__
    return is_named and (file is None or is_library(file))


@cache
def _installation() -> tuple[str, ...]:
    source, started = hashlib.sha256(), psutil.Process().create_time()
    for path in sorted(
        path for kind in ("py", "c", "json") for path in _PACKAGE.rglob(f"*.{kind}")
    ):
        source.update(path.read_bytes())
        # A long session may still run the code that was there before an upgrade.
        if path.stat().st_mtime > started + _CLOCK_SLACK:
            source.update(repr(started).encode())
    versions = (module.__version__ for module in (jax, jaxlib, np, scipy))
    return source.hexdigest(), *versions, sys.version, _processor()


def _processor() -> str:
    """Machines may share a home folder, and code for one processor can crash another."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part")
        if lines := [line for line in first if line.startswith(wanted)]:
            return "".join(lines)
    return platform.machine() + platform.node()
