"""`jax.jit` for big programs, which later processes load without tracing, lowering or compiling.

Even loading takes most of a second. XLA does it without the interpreter's lock, so a command has it
done on another core while Python imports: see `loading_ahead`.
"""

import gc
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakSet

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jdse.filters.compiling import COMPILER_OPTIONS
from jdse.runtime.cache import DiskCache, disk_cache, program_cache
from jdse.runtime.effort import effort_options
from jdse.runtime.keys import is_covered, program_key, result_key
from jdse.sparse import native

# XLA compiles without the interpreter's lock, so the next program can be traced meanwhile.
_COMPILERS = ThreadPoolExecutor(4, "compiler")
# The share of the memory maps that Linux allows a process, from which programs are let go.
_MOST_MAPS = 0.7
_ALL: "WeakSet[StoredJit]" = WeakSet()
_MOST_LOADED_AHEAD = 12

Executable = Callable[..., Any]
"""A compiled program, which takes the arguments that are not static."""


class _FlatProgram(NamedTuple):
    """A stored program, from leaves to leaves.

    Its pytrees are still pickled: opening them imports jdse's modules, which is the main thread's
    business.
    """

    flat: Compiled
    trees: bytes


class _Foresight(NamedTuple):
    """The programs that a command is expected to need, and the keys of those that it did."""

    expected: dict[str, Future[_FlatProgram | None]]
    needed: list[str]


_foresight: _Foresight | None = None


class StoredJit:
    """A function of positional pytrees, compiled once for each signature.

    It is stored only if it and all its static parts are named at the top level of jdse's modules.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: int | Sequence[int] = (),
        compiler_options: dict[str, Any] = COMPILER_OPTIONS,
    ) -> None:
        self._function, self._options = function, compiler_options
        self._static = [static_argnums] if isinstance(static_argnums, int) else list(static_argnums)
        self._jitted = jax.jit(function, static_argnums=static_argnums)
        self._programs: dict[Any, Future[Executable]] = {}
        _ALL.add(self)

    def __call__(self, *arguments: Any) -> Any:
        _, traced = self._split(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(traced)):
            return self._function(*arguments)
        return self.prepare(*arguments).result()(*traced)

    def prepare(self, *arguments: Any) -> Future[Executable]:
        """Load, or begin to compile in the background. An array may be a `ShapeDtypeStruct`."""
        static, traced = self._split(arguments)
        leaves, tree = jax.tree.flatten(traced)
        context = (jax.enable_x64.value, jax.default_device.value)
        options = tuple((self._options | effort_options()).items())
        signature = (static, tree, tuple(map(_kind, leaves)), (options, *context))
        if (program := self._programs.get(signature)) is None:
            _make_room()
            program = self._programs[signature] = self._begin(signature, arguments)
        return program

    def _split(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], list[Any]]:
        static = tuple(each for place, each in enumerate(arguments) if place in self._static)
        return static, [each for place, each in enumerate(arguments) if place not in self._static]

    def _begin(self, signature: tuple[Any, ...], arguments: tuple[Any, ...]) -> Future[Executable]:
        function, store, key = self._function, program_cache(), None
        # A program that spans processes holds their connections, which do not outlast them.
        if store and jax.process_count() == 1 and is_covered(function):
            name = f"{function.__module__}.{function.__qualname__}"
            key = program_key(name, signature)
        if store and key and (program := _stored(store, key)):
            loaded: Future[Executable] = Future()
            loaded.set_result(program)
            return loaded
        lowered = self._jitted.lower(*arguments)
        options, x64, device = signature[-1]
        return _COMPILERS.submit(_compile, lowered, options, x64, device, store, key)


def stored_jit(**options: Any) -> Callable[[Callable[..., Any]], StoredJit]:
    """`StoredJit` as a decorator."""
    return partial(StoredJit, **options)


@contextmanager
def loading_ahead(job: Any) -> Iterator[None]:
    """Meanwhile, load the programs that the last command with this plain description needed.

    It is only a guess: a program is used if its own key is asked for, and else is dropped.
    """
    global _foresight
    if (store := disk_cache()) is None:
        yield
        return
    note, loader = result_key("programs", job), ThreadPoolExecutor(1, "loader")
    last = (store.get(note) or b"").decode().split()
    _foresight = seen = _Foresight({key: loader.submit(_load, store, key) for key in last}, [])
    try:
        yield
    finally:
        _foresight = None
        loader.shutdown(wait=False, cancel_futures=True)
    if seen.needed and (needed := seen.needed[:_MOST_LOADED_AHEAD]) != last:
        store.put(note, " ".join(needed).encode())


def _make_room() -> None:
    """A program takes hundreds of memory maps, and XLA aborts the process when none is left.

    So a long session forgets its programs in time, and compiles again those that it still needs.
    """
    with suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS * allowed:
            for each in _ALL:
                each._programs.clear()
            jax.clear_caches()
            gc.collect()


def _kind(leaf: Any) -> tuple[Any, ...]:
    abstract = jax.typeof(leaf)
    placement = repr(leaf.sharding) if getattr(leaf, "committed", False) else None
    return abstract.shape, abstract.dtype, abstract.weak_type, placement


def _compile(
    lowered: Lowered, options: Any, x64: bool, device: Any, store: DiskCache | None, key: str | None
) -> Compiled:
    with jax.enable_x64(x64), jax.default_device(device):
        if not (store and key):
            return lowered.compile(dict(options))
        with _without_jaxs_cache():
            program = lowered.compile(dict(options))
    # Some programs cannot be written down, such as those that call back to Python.
    with suppress(ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        executable: Any = program.runtime_executable()
        devices = [device.id for device in executable.local_devices()]
        code, in_tree, out_tree = serialize(program)
        trees = in_tree, out_tree
        sizes, platform = [tree.num_leaves for tree in trees], executable.client.platform
        kernels = native.binary() if native.PREFIX.encode() in code else None
        entry = code, sizes, pickle.dumps(trees), x64, platform, devices, kernels
        store.put(key, pickle.dumps(entry))
    return program


def _without_jaxs_cache() -> AbstractContextManager[Any]:
    """It would keep a second copy. That is only a waste, so the private switch may go."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return nullcontext()
    return persistent_cache_min_compile_time_secs(float("inf"))


def _stored(store: DiskCache, key: str) -> Executable | None:
    expected = None
    if _foresight:
        _foresight.needed.append(key)
        expected = _foresight.expected.pop(key, None)
    # One that is still waiting for its turn is loaded here, beside the one under way.
    early = None if expected is None or expected.cancel() else expected.result()
    if (loaded := early or _load(store, key)) is None:
        return None
    _connect_lapack()
    try:
        in_tree, out_tree = pickle.loads(loaded.trees)
    except Exception:  # As in `_load`.
        return None
    return lambda *given: out_tree.unflatten(loaded.flat(*in_tree.flatten_up_to((given, {}))))


def _load(store: DiskCache, key: str) -> _FlatProgram | None:
    if (content := store.get(key)) is None:
        return None
    # Whatever keeps an entry from loading, compiling it again is the cure.
    with suppress(Exception):
        code, (inputs, outputs), trees, x64, platform, ids, kernels = pickle.loads(content)
        if kernels:
            native.load(kernels)
        by_id = {device.id: device for device in jax.devices(platform)}
        flat = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
        with jax.enable_x64(x64):
            program = deserialize_and_load(code, *flat, platform, [by_id[i] for i in ids])
        return _FlatProgram(program, trees)
    return None


@cache
def _connect_lapack() -> None:
    """JAX does so only when it lowers a call of LAPACK. A loaded program would crash without.

    A first lowering takes a tenth of a second, so where jaxlib's own way is known, that is taken.
    """
    if jax.__version_info__[:2] == (0, 10):
        with suppress(ImportError):
            from jaxlib.lapack import prepare_lapack_call

            prepare_lapack_call("potrf_ffi", np.float32)
            return
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(matrix)
