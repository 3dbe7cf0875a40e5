"""Spreading independent tasks over cores, GPUs and processes."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so its threads can be limited)
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from jdse.errors import ComputationError, InputError, unknown
from jdse.filters.compiling import COMPILER_OPTIONS as COMPILER_OPTIONS
from jdse.runtime.programs import StoredJit

_AXIS = "tasks"
_GPU_MEMORY_SHARE = 0.5


@dataclass(frozen=True)
class Machine:
    """The devices that a job runs on. `chunk` overrides how many tasks each takes at once."""

    devices: tuple[Any, ...]
    chunk: int | None = None

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    def memory(self) -> int:
        """The bytes free for each device."""
        local = [device for device in self.devices if device.process_index == jax.process_index()]
        if self.platform == "cpu":
            return free_host_memory() // len(local)
        return min(device.memory_stats()["bytes_limit"] for device in local)

    def width(self, tasks: int, bytes_per_task: int) -> int:
        """How many tasks a device runs side by side. Refuses if they do not fit in memory.

        On a CPU a wide `vmap` makes every task wait for the slowest and falls out of cache. On a
        GPU it is what fills the device.
        """
        share = -(-tasks // len(self.devices))
        fitting = int(_GPU_MEMORY_SHARE * self.memory() / bytes_per_task)
        widest = min(self.chunk or (1 if self.platform == "cpu" else max(fitting, 1)), share)
        require_memory(widest * bytes_per_task, self.memory(), "on each device")
        # Chunks of equal width leave the least padding.
        return -(-share // -(-share // widest))


def free_host_memory() -> int:
    """What is free on the machine, or the container's limit if that is less."""
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as limit:  # noqa: PTH123
        return min(free, int(limit.read()))
    return free


def require_memory(needed: int, free: int, where: str) -> None:
    if needed > free:
        raise InputError(
            f"this job needs about {needed / 1e9:,.1f} GB of memory {where}, and "
            f"{free / 1e9:,.1f} GB is free; use a smaller grid, fewer steps or a larger machine"
        )


def use_every_core() -> None:
    """Ask JAX for a CPU device per core, unless it has started or was told otherwise."""
    told = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not told and jax.config.values["jax_num_cpu_devices"] < 0:
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", len(cores) if cores else os.cpu_count() or 1)


@contextlib.contextmanager
def computing(
    precision: int = 64, device: str | None = None, chunk: int | None = None
) -> Iterator[Machine]:
    """Set the precision and the devices for the length of a job."""
    if precision not in (32, 64):
        raise unknown("precision", precision, ("64", "32"))
    if device not in (None, "cpu", "gpu", "cuda"):
        raise unknown("device", device, ("cpu", "gpu"))
    if chunk is not None and chunk < 1:
        raise InputError(f"chunk must be 1 or more, not {chunk}")
    use_every_core()
    try:
        devices, local = jax.devices(device), jax.local_devices(backend=device)
    except RuntimeError as error:
        raise InputError(f"JAX finds no {device} device; for a GPU install jdse[cuda]") from error
    if devices[0].platform == "cpu" and (chunk or 1) > 1:
        # Batched LAPACK calls wait for the shared threads, and from several devices can deadlock.
        devices = list({each.process_index: each for each in reversed(devices)}.values())[::-1]
    # Each core has its own task, so threads inside LAPACK would only get in the way.
    with (
        jax.enable_x64(precision == 64),
        jax.default_device(local[0]),
        _thread_pools().limit(limits=1, user_api="blas"),
    ):
        yield Machine(tuple(devices), chunk)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def over_tasks(
    work: Callable[[Any, Any], Any],
    devices: tuple[Any, ...],
    width: int,
    shared: Any,
    tasks: Any,
) -> Any:
    """`work(shared, task)` for each task, in an order that `collect` undoes."""
    count = len(jax.tree.leaves(tasks)[0])
    chunks = -(-count // (len(devices) * width))
    # Tasks are dealt in turn, so that slow neighbours are shared out. The last fills any gap.
    dealt = np.arange(chunks * width * len(devices)).reshape(-1, len(devices)).T.ravel()
    padded = jax.tree.map(lambda leaf: jnp.asarray(leaf)[np.minimum(dealt, count - 1)], tasks)

    def on_device(shared: Any, tasks: Any) -> Any:
        return jax.lax.map(partial(work, shared), tasks, batch_size=width if width > 1 else None)

    everywhere, split = PartitionSpec(), PartitionSpec(_AXIS)
    mesh = Mesh(np.array(devices), (_AXIS,))
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False
    )(shared, padded)


_over_tasks = StoredJit(over_tasks, static_argnums=(0, 1, 2))


class Program:
    """`work` for one shape of input. It compiles in the background, and never twice."""

    def __init__(
        self, work: Callable[[Any, Any], Any], machine: Machine, width: int, shared: Any, tasks: Any
    ) -> None:
        self._devices = len(machine.devices)
        inputs = jax.device_get((shared, tasks))
        self._compiled = _over_tasks.prepare(work, machine.devices, width, *inputs)

    def wait(self) -> None:
        """Until it is compiled."""
        self._compiled.result()

    def __call__(self, shared: Any, tasks: Any) -> Any:
        """Every task's result, in order, as NumPy arrays on every process."""
        results = jax.block_until_ready(self._compiled.result()(*jax.device_get((shared, tasks))))
        return collect(results, self._devices, len(jax.tree.leaves(tasks)[0]))


@contextlib.contextmanager
def reaching_other_processes() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ComputationError(f"lost touch with another process ({error})") from error


def collect(results: Any, devices: int, count: int) -> Any:
    def in_order(leaf: Any) -> np.ndarray:
        if not leaf.is_fully_addressable:
            with reaching_other_processes():
                leaf = multihost_utils.process_allgather(leaf, tiled=True)
        by_device = np.asarray(leaf).reshape(devices, -1, *leaf.shape[1:])
        return by_device.swapaxes(0, 1).reshape(leaf.shape)[:count]

    return jax.tree.map(in_order, results)
