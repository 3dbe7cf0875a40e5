"""Running the inner loops as C, where a CPU has a compiler for them.

XLA's own loop over 2×2 blocks takes three times as long as a C compiler's. So `native.c` is built
once in each process that needs it. JAX's twin of each routine remains the definition: it serves
GPUs, float32, derivatives, and machines without a compiler.
"""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

PREFIX = "jdse_native_"
_SOURCE = Path(__file__).with_suffix(".c")
_KERNELS = (
    *("eliminate", "descend", "forward", "backward"),
    *("product", "transposed_product", "gain", "half_covariances"),
)
_FLAGS = ("-O2", "-ftree-vectorize", "-fno-math-errno", "-shared", "-fPIC", "-w")
# XLA takes each name once, so a process has at most one library.
_LOADED: dict[bytes, ctypes.CDLL] = {}
_LOADING = threading.Lock()


def compiler() -> list[str]:
    """The command that `CC` names, or else `cc`. Empty if there is none, or if JDSE_NATIVE is 0."""
    command = shlex.split(os.environ.get("CC") or "cc")
    is_wanted = os.environ.get("JDSE_NATIVE") != "0" and os.name == "posix"
    return command if is_wanted and shutil.which(command[0]) else []


@cache
def binary() -> bytes | None:
    """The kernels as a shared library, which XLA has been told of. None if they cannot be had."""
    if not (command := compiler()):
        return None
    processor = ["-march=native"] if platform.machine() == "x86_64" else []
    command += [*_FLAGS, *processor, "-I", jax.ffi.include_dir(), str(_SOURCE), "-lm"]
    try:
        if not _LOADED:
            with tempfile.TemporaryDirectory() as folder:
                built = Path(folder, "native.so")
                subprocess.run([*command, "-o", built], check=True, capture_output=True)
                load(built.read_bytes())
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode(errors="replace").strip()[-300:] or error
        warnings.warn(
            f"{command[0]} could not build jdse's sparse kernels, so large grids are estimated more"
            f" slowly. Set CC to another compiler, or JDSE_NATIVE=0 to try none. It said: {cause}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return next(iter(_LOADED))


def load(built: bytes) -> None:
    """Take the kernels that `binary` gave, perhaps in an earlier process."""
    with _LOADING, tempfile.TemporaryDirectory() as folder:
        if _LOADED:
            return
        (path := Path(folder, "native.so")).write_bytes(built)
        library = ctypes.CDLL(str(path))
        for name in (PREFIX + kernel for kernel in _KERNELS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
        _LOADED[built] = library


def call(kernel: str, shape: tuple[int, ...] | None, *arrays: Any, scratch: int = 0) -> Array:
    """A kernel whose result has this shape. With none, it works in place on its first array.

    It also gets room for `scratch` integers.
    """
    given = [
        jnp.asarray(each, float if jnp.issubdtype(each.dtype, jnp.floating) else jnp.int32)
        for each in arrays
    ]
    results = [jax.ShapeDtypeStruct(shape or given[0].shape, jnp.float64)]
    results += [jax.ShapeDtypeStruct((scratch,), jnp.int32)] if scratch else []
    in_place = None if shape else {0: 0}
    return jax.ffi.ffi_call(
        PREFIX + kernel, results, vmap_method="sequential", input_output_aliases=in_place
    )(*given)[0]


def is_at_hand() -> bool:
    """Whether what is computed now, and not differentiated, goes to the kernels."""
    device = jax.default_device.value or jax.default_backend()
    is_cpu = getattr(device, "platform", device) == "cpu"
    return is_cpu and jax.enable_x64.value and binary() is not None


def either(in_c: Callable[..., Array], in_jax: Callable[..., Array], *arguments: Any) -> Array:
    """Call whichever twin suits the device, the precision and the transformation."""
    is_double = jax.enable_x64.value and jnp.result_type(*jax.tree.leaves(arguments)) == "float64"
    if not (is_double and binary()):
        return in_jax(*arguments)
    chosen = jax.custom_jvp(partial(_by_platform, in_c, in_jax))
    chosen.defjvp(partial(jax.jvp, in_jax))
    return chosen(*arguments)


def _by_platform(
    in_c: Callable[..., Array], in_jax: Callable[..., Array], *arguments: Any
) -> Array:
    return lax.platform_dependent(*arguments, cpu=in_c, default=in_jax)
