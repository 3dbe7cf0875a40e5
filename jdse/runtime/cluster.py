"""Joining processes on several machines, so that a job spreads over all of their devices."""

import hashlib
import inspect
import re
import socket
import time
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jdse.errors import ComputationError, InputError, listed, warn
from jdse.limits import require_count
from jdse.runtime.devices import reaching_other_processes, use_every_core

_LONGEST_WAIT = 86_400
_SECONDS_BETWEEN_ATTEMPTS = 0.2

_FORM = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


class _Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, what: str) -> "_Address":
        match = _FORM.fullmatch(str(text))
        if not match or not 0 < int(match[3]) < 2**16:
            raise InputError(f"{what} must be HOST:PORT, with a port from 1 to 65535, not {text!r}")
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reached_from(self) -> str:
        """This machine's own address on the way there. Connecting a UDP socket sends nothing."""
        try:
            with socket.socket(self._family(), socket.SOCK_DGRAM) as probe:
                probe.connect(self)
                return probe.getsockname()[0]
        except (OSError, UnicodeError) as error:
            raise InputError(f"{self}: this machine finds no way there ({error})") from error

    def require_free(self) -> None:
        try:
            socket.create_server(self, family=self._family()).close()
        except (OSError, UnicodeError) as error:
            raise InputError(f"{self}: process 0 cannot listen here ({error})") from error

    def _family(self) -> socket.AddressFamily:
        """IPv4, if the host has both kinds of address."""
        return min(family for family, *_ in socket.getaddrinfo(*self))


def join_cluster(
    coordinator: str,
    processes: int,
    process_id: int,
    *,
    bind: str | None = None,
    join_timeout: int = 300,
    heartbeat_timeout: int = 100,
) -> None:
    """Spread every later `simulate` and `tune` over several processes.

    Call it in each process before anything else uses JAX, then make the same calls in all of them.
    Each gets the whole result. Nothing is detected from the environment.

    Args:
        coordinator: `HOST:PORT` of process 0, the same for all.
        processes: How many there are.
        process_id: Which this is, from 0.
        bind: `HOST:PORT` where process 0 listens, if not at `coordinator` itself.
        join_timeout: Seconds to wait for the others to start, and to finish.
        heartbeat_timeout: Seconds of silence after which a process counts as lost, ending all.
    """
    address = _Address.parse(coordinator, "the coordinator")
    listening = address if bind is None else _Address.parse(bind, "the bind address")
    require_count(processes, "the number of processes", 1, 2**31 - 1)
    require_count(process_id, "the process id", 0, processes - 1)
    require_count(join_timeout, "the join timeout", 1, _LONGEST_WAIT)
    require_count(heartbeat_timeout, "the heartbeat timeout", 1, _LONGEST_WAIT)
    if jax.distributed.is_initialized():
        raise InputError("this process has already joined a cluster")
    own_host = address.reached_from()
    # JAX answers both of these mistakes by aborting the process.
    if process_id == 0:
        listening.require_free()
    else:
        _await_coordinator(address, join_timeout)

    use_every_core()
    # JAX would swallow SIGTERM, which is how a scheduler asks a job to end.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            str(address),
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=str(listening),
            initialization_timeout=join_timeout,
            shutdown_timeout_seconds=join_timeout,
            heartbeat_timeout_seconds=heartbeat_timeout,
        )
    except RuntimeError as error:
        raise ComputationError(f"could not join the cluster at {address}: {error}") from error
    _exchange_results_at(own_host)
    _require_equal_shares()


def require_same_job(description: str, otherwise: str = "was given other arguments") -> None:
    """Processes with different jobs would otherwise pool their runs without a word."""
    digest = np.frombuffer(hashlib.sha256(description.encode()).digest(), np.uint8)
    with reaching_other_processes():
        digests = process_allgather(digest)
    if len(odd := np.flatnonzero((digests != digests[0]).any(axis=1))):
        raise InputError(f"process {listed(odd)} {otherwise} than process 0")


def _await_coordinator(address: _Address, seconds: int) -> None:
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        try:
            return socket.create_connection(address, left).close()
        except OSError:
            time.sleep(_SECONDS_BETWEEN_ATTEMPTS)
    raise ComputationError(f"no coordinator answered at {address} in {seconds} s; start process 0")


def _exchange_results_at(host: str) -> None:
    """Keep the CPUs' traffic on the network that leads to the coordinator.

    JAX would listen wherever the machine's name resolves to, and has no public setting for this.
    If the private way has gone, the job runs as JAX would run it.
    """
    if jax.config.values.get("jax_cpu_collectives_implementation") != "gloo":
        return
    try:
        from jax._src.distributed import global_state
        from jax._src.lib import _jax
        from jax._src.xla_bridge import make_cpu_client
        from jax.extend.backend import register_backend_factory

        client: Any = global_state.client
        collectives = _jax.make_gloo_tcp_collectives(client, hostname=host)
        # JAX makes its client later, when it would be too late to fall back.
        inspect.signature(make_cpu_client).bind(collectives=collectives)
        cpu_client = partial(make_cpu_client, collectives=collectives)
        register_backend_factory("cpu", cpu_client, priority=0, fail_quietly=False)
    except (ImportError, AttributeError, TypeError):
        warn(
            f"JAX {jax.__version__} cannot be told to exchange results at {host}, so this process "
            "listens at the address that the machine's name resolves to"
        )


def _require_equal_shares() -> None:
    counts = set(Counter(device.process_index for device in jax.devices()).values())
    if len(counts) > 1:
        raise InputError(
            f"the processes have from {min(counts)} to {max(counts)} devices, and need the same "
            f"number; on CPUs, set JAX_NUM_CPU_DEVICES={min(counts)} for all"
        )
